"""WMMSE's options, with their defaults. Reading them does not load torch."""

from dataclasses import dataclass
from typing import Any

from zosga_torch.checks import require_choice, require_count, require_number

STARTS = ("matched", "rzf", "uniform", "greedy", "best")
POWER_CONTROL_STARTS = ("full", "greedy", "best")
POWER_CONTROL_ITERATIONS = 100
UPDATES = ("closed_form", "bisection")
NOTABLE_RATIO = 1.02
"""A better start that gives this many times the rate is worth a warning."""


@dataclass(frozen=True)
class WmmseOptions:
    iterations: int = 20
    tol: float | None = None
    """Stop a problem once its sum rate changes by less than this, in bit/s/Hz."""
    init: Any = "matched"
    """One of `STARTS`, or a precoder."""
    update: str = "closed_form"
    restarts: int = 1
    seed: int = 0
    """Chooses the random starts of the restarts."""

    def check(self, prefix: str = "", starts: tuple[str, ...] = STARTS) -> None:
        require_count(f"{prefix}iterations", self.iterations, least=0)
        if self.tol is not None:
            require_number(f"{prefix}tol", self.tol, least=0)
        if isinstance(self.init, str):
            require_choice(f"{prefix}init", self.init, starts)
        require_choice(f"{prefix}update", self.update, UPDATES)
        require_count(f"{prefix}restarts", self.restarts)
        require_count(f"{prefix}seed", self.seed, least=0, most=2**63 - 1)


def better_start_warning(rate: float, best_rate: float, what: str, option: str) -> str | None:
    """Return a warning if WMMSE's best start gives clearly more than the start in use. `option` selects it."""
    is_notable = rate > 0 and best_rate > NOTABLE_RATIO * rate
    if not is_notable:
        return None
    return (
        f"WMMSE has not converged, or has found a poor optimum: the mean {what} is {rate:.4g}, and {best_rate:.4g} "
        f"from a better start, which is {best_rate / rate - 1:.1%} more; use {option}"
    )
