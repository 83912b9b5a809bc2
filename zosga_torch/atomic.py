"""Files that are either whole or absent, whatever happens to the process or the disk."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_PATTERN = ".partial-*"
PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 2, 4) if os.name == "nt" else ()
"""Seconds between tries. Windows refuses to replace a file while another process, such as TensorBoard, reads it."""


def _replace(partial: Path, path: Path) -> None:
    for seconds in PAUSES:
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(seconds)
    os.replace(partial, path)


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, which replaces `path` only once its bytes are on disk."""
    partial = path.with_name(PARTIAL_PATTERN.replace("*", secrets.token_hex(8)))
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
