"""The options that choose the algorithm, with their defaults. Reading them does not load torch."""

from dataclasses import dataclass
from typing import Any

from zosga_torch.checks import require_choice, require_count, require_number

STARTS = ("matched", "rzf", "uniform", "greedy", "best")
POWER_STARTS = ("full", "greedy", "best")
POWER_ITERATIONS = 100
UPDATES = ("closed_form", "bisection")


@dataclass(frozen=True)
class WmmseOptions:
    iterations: int = 20
    tol: float | None = None
    """Stop a problem once its rate changes by fewer bits."""
    init: Any = "matched"
    """One of `STARTS`, or a precoder."""
    update: str = "closed_form"
    restarts: int = 1
    seed: int = 0
    """Of the restarts."""

    def check(self, prefix: str = "", starts: tuple[str, ...] = STARTS) -> None:
        require_count(f"{prefix}iterations", self.iterations, least=0)
        if self.tol is not None:
            require_number(f"{prefix}tol", self.tol, least=0)
        if isinstance(self.init, str):
            require_choice(f"{prefix}init", self.init, starts)
        require_choice(f"{prefix}update", self.update, UPDATES)
        require_count(f"{prefix}restarts", self.restarts)
        require_count(f"{prefix}seed", self.seed, least=0, most=2**63 - 1)
