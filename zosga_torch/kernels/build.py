"""One build of a kernel: its C++ text, and its place on disk, which processes and machines with one home share."""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch

from zosga_torch.atomic import atomic_write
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
    """The CUDA threads that share one problem: a power of two for a solver or a program, or 0 if any number serves."""
    callees: tuple["Build", ...] = ()
    """The kernels that it calls, which CUDA must compile together with it."""
    code: str = ""
    """Generated C++ that follows its header."""
    gpu_constants: tuple[tuple[str, int], ...] = ()
    """Those that differ on a GPU."""
    keeps_step: bool = False
    """Whether its teams in a warp all take the same branches. Most solvers branch on their own problem."""
    gathers: bool = False
    """Whether it is a program whose warps may wait for each other, and leave their solvers to one of them."""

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
                self.code + "}",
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


def cache_folder() -> Path:
    chosen = os.environ.get("ZOSGA_CACHE_DIR")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "zosga-torch"


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="zosga-torch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def writable_folder(name: str) -> Path:
    """Return a folder for a compiler's own cache: within ours if that is writable, or else a temporary one."""
    with contextlib.suppress(OSError):
        folder = cache_folder() / name
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder.absolute()
    return _temporary_folder() / name


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _is_whole(path: Path) -> bool:
    """Whether the file's content matches the digest in its name."""
    try:
        return _digest(path.read_bytes()) == path.name.split("-")[1]
    except OSError:
        return False


@functools.cache
def _announce() -> None:
    """Say once per process that kernels are compiling, as the wait would otherwise look like a hang."""
    print("Compiling kernels, which happens once for each size and takes some seconds...", file=sys.stderr, flush=True)


_waited = threading.local()


def seconds_compiling() -> float:
    """Return the seconds that this thread has spent compiling so far."""
    return getattr(_waited, "seconds", 0.0)


@contextlib.contextmanager
def waiting_for_compiler() -> Iterator[None]:
    began = time.perf_counter()
    yield
    _waited.seconds = seconds_compiling() + time.perf_counter() - began


def cached(name: str, identity: str, build: Callable[[], bytes]) -> Path:
    """Return the file with the output of `build`, which is called only if the cache has none.

    `identity` is all that the output depends on. It holds the source, whose headers are added here.

    The file's name holds a digest, because loading a truncated library kills the process. Jobs that
    race each build and rename a whole file, so no lock is needed.
    """
    key = _digest(repr((name, identity, included_by(identity))).encode())
    with contextlib.suppress(OSError):
        for path in cache_folder().glob(f"{key}-*"):
            if _is_whole(path):
                return path
    _announce()
    with waiting_for_compiler():
        content = build()
    path = cache_folder() / f"{key}-{_digest(content)}-{name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(content)
    except OSError:  # a read-only or full home only costs the reuse
        path = _temporary_folder() / path.name
        if not _is_whole(path):
            path.write_bytes(content)
    return path
