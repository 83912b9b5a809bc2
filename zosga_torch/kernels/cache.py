"""Compiled kernels on disk, shared between processes and between machines with one home."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from zosga_torch.atomic import atomic_write
from zosga_torch.kernels.build import included_by


def cache_folder() -> Path:
    if chosen := os.environ.get("ZOSGA_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "zosga-torch"


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="zosga-torch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def writable_folder(name: str) -> Path:
    """For a compiler's own cache: within ours, or else a temporary one."""
    with contextlib.suppress(OSError):
        (folder := cache_folder() / name).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder.absolute()
    return _temporary_folder() / name


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _is_whole(path: Path) -> bool:
    try:
        return _digest(path.read_bytes()) == path.name.split("-")[1]
    except OSError:
        return False


@functools.cache
def _announce() -> None:
    """Once in a process, as the wait would otherwise look like a hang."""
    print("Compiling kernels, which happens once for each size and takes some seconds...", file=sys.stderr, flush=True)


_waited = threading.local()


def seconds_compiling() -> float:
    """So far, in this thread."""
    return getattr(_waited, "seconds", 0.0)


def cached(name: str, identity: str, build: Callable[[], bytes]) -> Path:
    """The file with `build`'s output. `identity` is all that it depends on, with its source but not the headers.

    The file's name holds a digest, because loading a truncated library kills the process. Jobs that
    race each build and rename a whole file, so no lock is needed.
    """
    key = _digest(repr((name, identity, included_by(identity))).encode())
    with contextlib.suppress(OSError, StopIteration):
        return next(filter(_is_whole, cache_folder().glob(f"{key}-*")))
    _announce()
    began, content = time.perf_counter(), build()
    _waited.seconds = seconds_compiling() + time.perf_counter() - began
    path = cache_folder() / f"{key}-{_digest(content)}-{name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(content)
    except OSError:  # a read-only or full home only costs the reuse
        if not _is_whole(path := _temporary_folder() / path.name):
            path.write_bytes(content)
    return path
