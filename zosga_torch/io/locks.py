"""Locks that the system drops when their holder dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HELD_BY_ANOTHER = (errno.EWOULDBLOCK, errno.EAGAIN, errno.EACCES, errno.EDEADLK)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def try_lock(path: Path) -> Iterator[bool | None]:
    """Try to lock a file, without waiting.

    Yields True if the lock is ours, False if another process has it, and None where the file system has no locks.
    Cluster file systems say that with ENOLCK, EOPNOTSUPP, ENOSYS and more. Versions of the filelock package take
    some of those for a held lock, and answer others with a lock file that outlives a killed run.
    """
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            _lock(descriptor)
            is_ours: bool | None = True
        except OSError as error:
            is_ours = False if error.errno in HELD_BY_ANOTHER else None
        yield is_ours
    finally:
        os.close(descriptor)
