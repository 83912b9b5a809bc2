"""A progress bar on a terminal or in a notebook, and plain lines anywhere else."""

import sys
import time

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 10
QUIET_SECONDS = 3
"""A shorter call of a function shows no progress."""


def redraws() -> bool:
    """Tell whether the output goes to a terminal or a notebook, where a bar can be drawn over."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def progress_bar(total: int, unit: str, is_shown: bool, *, title: str | None = None, waits: bool = True) -> tqdm:
    """Return a bar on stderr. In a log, where each drawing would stay, it is drawn seldom."""
    return tqdm(
        desc=title,
        total=total,
        unit=unit,
        delay=QUIET_SECONDS if waits else 0,
        mininterval=0.1 if redraws() else SECONDS_BETWEEN_LINES,
        disable=not is_shown,
        file=sys.stderr,
    )


class Progress:
    """Shows the steps that are done, and the latest value of the objective."""

    def __init__(self, done: int, goal: int, is_shown: bool, value_name: str) -> None:
        self._bar = tqdm(initial=done, total=goal, unit="step", dynamic_ncols=True) if is_shown and redraws() else None
        self._is_shown = is_shown
        self._value_name = value_name
        self._first = done
        self._goal = goal
        self._began = time.monotonic()
        self._last_line = self._began

    def show(self, done: int, value: float) -> None:
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self._value_name} {value:.3f}", refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._is_shown and (done == self._goal or now - self._last_line >= SECONDS_BETWEEN_LINES):
            left = tqdm.format_interval((now - self._began) * (self._goal - done) / (done - self._first))
            print(f"step {done}/{self._goal}, {self._value_name} {value:.3f}, {left} left", file=sys.stderr, flush=True)
            self._last_line = now

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
