"""How the command ends on a signal."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


def _leave(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)  # not an Exception, so it also ends a sweep instead of moving on to its next job


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """Exit on SIGINT and SIGTERM, unless a launcher has set its own handlers.

    A run defers these handlers until it has saved its checkpoint.
    """
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler):
                previous[number] = signal.signal(number, _leave)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
