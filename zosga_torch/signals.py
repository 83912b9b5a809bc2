"""How a run ends on a signal: it finishes its step, writes its checkpoint, and only then leaves."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class DeferredSignals:
    """A context that holds back the signals with a handler in Python. The others act as they always do."""

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._held: int | None = None

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():
            # submitit announces a timeout or a pre-emption with one of the last two, and then requeues.
            known = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")]
            numbers = [number for number in known if number and callable(signal.getsignal(number))]
            self._previous = {number: signal.signal(number, self._hold) for number in numbers}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if number == self._held == signal.SIGINT:  # a second Ctrl-C does not wait
            self._previous[number](number, frame)
        if self._held in (None, signal.SIGTERM):
            self._held = number

    def is_pending(self) -> bool:
        return self._held is not None

    def deliver(self) -> None:
        """Hand the signal to whoever had it before. If they return, the run goes on."""
        number = self._held
        self._held = None
        if number is not None:
            self._previous[number](number, None)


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
