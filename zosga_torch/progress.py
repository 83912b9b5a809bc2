"""The progress bar."""

import sys
from typing import Any

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 10
QUIET_SECONDS = 3
"""A shorter call of a function shows no progress."""


def redraws() -> bool:
    """Tell whether the output goes to a terminal or a notebook, where a bar can be drawn over."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def progress_bar(total: int, unit: str, is_shown: bool, *, waits: bool = True, **options: Any) -> tqdm:
    """Return a bar on stderr. In a log, where each drawing would stay, it is drawn seldom."""
    return tqdm(
        total=total,
        unit=unit,
        delay=QUIET_SECONDS if waits else 0,
        mininterval=0.1 if redraws() else SECONDS_BETWEEN_LINES,
        disable=not is_shown,
        file=sys.stderr,
        **options,
    )
