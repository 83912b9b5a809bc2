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
    """A kernel with all that is fixed when it compiles: its precision, its sizes and its other constants."""

    signature: Signature
    dtype: torch.dtype
    constants: tuple[tuple[str, int | float], ...] = ()
    """The names, in capitals, and the values of its macros."""
    team: int = 0
    """The CUDA threads that share one problem: a power of two, or 0 if any number serves."""
    callees: tuple["Build", ...] = ()
    """The kernels that it calls, which CUDA must compile together with it."""

    @property
    def name(self) -> str:
        return self.signature.name

    def text(self, namespace: str, team: int = 1) -> str:
        """Return the kernel's C++ source in `namespace`, with its constants defined only around it."""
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
    """Return the C++ source that precedes every kernel: the precision, `defines`, and the common headers."""
    defines = {"SCALAR": "float" if dtype == torch.float32 else "double", **defines}
    lines = [f"#define {name} {value}" for name, value in defines.items()]
    return "\n".join([*lines, *[f'#include "{header}"' for header in COMMON_HEADERS], ""])


@functools.cache
def headers() -> dict[str, str]:
    """Return the text of each of our headers, by file name."""
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(SOURCE_FOLDER.glob("*.h"))}


def included_by(source: str) -> dict[str, str]:
    """Return the text of each of our headers that `source` includes, directly or through others."""
    found: dict[str, str] = {}
    unread = [source]
    while unread:
        included = set(re.findall(r"#include \W+(\w+\.h)", unread.pop()))
        for name in sorted(included):
            if name in headers() and name not in found:
                found[name] = headers()[name]
                unread.append(found[name])
    return found
