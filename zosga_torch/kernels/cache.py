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
    began = time.perf_counter()
    content = build()
    _waited.seconds = seconds_compiling() + time.perf_counter() - began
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
