"""Holds a signal back until the step is whole and the checkpoint is written."""

import signal
import threading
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
