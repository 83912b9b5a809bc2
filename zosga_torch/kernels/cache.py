"""Compiled kernels on disk, shared between processes and between machines with one home."""

import atexit
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from zosga_torch.atomic import atomic_write
from zosga_torch.kernels.build import headers

DIGEST_BYTES = 32


def cache_folder() -> Path:
    if chosen := os.environ.get("ZOSGA_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "zosga-torch"


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="zosga-torch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _is_whole(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-DIGEST_BYTES]).digest() == content[-DIGEST_BYTES:]


def cached(name: str, identity: str, build: Callable[[], bytes]) -> Path:
    """The file with `build`'s output. `identity` is all that it depends on besides the headers.

    The file ends in a digest, because loading a truncated library kills the process. Jobs that
    race each build and rename the same bytes, so no lock is needed.
    """
    key = hashlib.sha256(repr((identity, headers())).encode()).hexdigest()[:24]
    path = cache_folder() / f"{key}-{name}"
    if _is_whole(path):
        return path
    content = build()
    content += hashlib.sha256(content).digest()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(content)
    except OSError:  # a read-only or full home only costs the reuse
        path = _temporary_folder() / path.name
        path.write_bytes(content)
    return path
