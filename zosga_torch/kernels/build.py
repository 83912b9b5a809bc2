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
    """The CUDA threads that share one problem: a power of two for a solver, or 0 if any number serves."""
    callees: tuple["Build", ...] = ()
    """The kernels that it calls, which CUDA must compile together with it."""
    gpu_constants: tuple[tuple[str, int], ...] = ()
    """Those that differ on a GPU."""
    keeps_step: bool = False
    """Whether it is a solver whose teams in a warp all take the same branches. Most branch on their own problem."""

    @property
    def name(self) -> str:
        return self.signature.name

    def constants_on(self, is_gpu: bool) -> dict[str, int | float]:
        return dict(self.constants + self.gpu_constants if is_gpu else self.constants)

    def text(self, namespace: str, gpu_team: int | None = None) -> str:
        """Return the kernel's C++ source in `namespace`, with its constants defined only around it."""
        constants = (*self.constants_on(gpu_team is not None).items(), ("OWN_TEAM", gpu_team or 1))
        is_in_step = gpu_team is None or not self.team or self.keeps_step
        return "\n".join(
            [
                *[f"#define {name} {value}" for name, value in constants],
                f"namespace {namespace} {{",
                f"typedef GroupOf<OWN_TEAM, {int(is_in_step)}> Group;",
                self.signature.declaration(),
                f'#include "{self.name}.h"',
                "}",
                *[f"#undef {name}" for name, _ in constants],
                "",
            ]
        )


def preamble(dtype: torch.dtype, **defines: int | str) -> str:
    """Return the C++ source that precedes every kernel: the precision, `defines`, and the common headers."""
    defines = {"SCALAR": "float" if dtype == torch.float32 else "double", "SCALAR_BYTES": dtype.itemsize, **defines}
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
