"""One build of a kernel, and the C++ text that makes it."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import torch

from zosga_torch.kernels.signature import Signature

SOURCE_FOLDER = Path(__file__).parent / "source"
COMMON_HEADERS = ("philox.h", "rows.h")


class Build(NamedTuple):
    signature: Signature
    dtype: torch.dtype
    constants: tuple[tuple[str, int | float], ...] = ()
    """Fixed when it compiles. The names are in capitals."""
    team: int = 0
    """The CUDA threads that share one problem: a power of two, or 0 if any number serves."""
    callees: tuple["Build", ...] = ()
    """The kernels that it calls, which CUDA must compile together with it."""

    @property
    def name(self) -> str:
        return self.signature.name

    def text(self, namespace: str, team: int = 1) -> str:
        constants = (*self.constants, ("OWN_TEAM", team))
        return "\n".join(
            [
                *[f"#define {name} {value}" for name, value in constants],
                f"namespace {namespace} {{",
                "typedef GroupOf<OWN_TEAM> Group;",
                self.signature.declaration(),
                f'#include "{self.name}.h"',
                "}",
                *[f"#undef {name}" for name, _ in constants],
                "",
            ]
        )


def preamble(dtype: torch.dtype, **defines: int | str) -> str:
    defines = {"SCALAR": "float" if dtype == torch.float32 else "double", **defines}
    lines = [f"#define {name} {value}" for name, value in defines.items()]
    return "\n".join([*lines, *[f'#include "{header}"' for header in COMMON_HEADERS], ""])


@functools.cache
def headers() -> dict[str, str]:
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(SOURCE_FOLDER.glob("*.h"))}


def included_by(source: str) -> dict[str, str]:
    """Our headers that it reaches, directly or through others."""
    found, unread = dict[str, str](), [source]
    while unread:
        for name in sorted(set(re.findall(r"#include \W+(\w+\.h)", unread.pop())) & headers().keys() - found.keys()):
            unread.append(found.setdefault(name, headers()[name]))
    return found
