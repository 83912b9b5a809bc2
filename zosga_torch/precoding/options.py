"""WMMSE's options, with their defaults. Reading them does not load torch."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from zosga_torch.checks import require_choice, require_count, require_number

STARTS = ("auto", "matched", "rzf", "uniform", "greedy", "best")
POWER_CONTROL_STARTS = ("auto", "full", "greedy", "best")
POWER_CONTROL_ITERATIONS = 100
MANY_BUDGETS_ITERATIONS = 40
"""With more than two budgets, the multipliers take longer to settle."""
MOST_RESTARTS = 1024
UPDATES = ("closed_form", "bisection")
TIE = 1e-4
"""In `auto`, a greedy start must be better by this share. Rounding then never decides between equal ends."""


@dataclass(frozen=True)
class WmmseOptions:
    iterations: int = 20
    tol: float | None = None
    """Stop a problem once its sum rate changes by less than this, in bit/s/Hz."""
    init: Any = STARTS[0]
    """One of `STARTS`, or a precoder."""
    update: str = "closed_form"
    restarts: int = 1
    seed: int = 0
    """Chooses the random starts of the restarts."""

    @classmethod
    def of(cls, transmitters: Collection[int], iterations: int | None = None, **others: Any) -> "WmmseOptions":
        """Return a caller's options, for antennas that draw on these budgets."""
        if iterations is None:
            init = others.get("init", cls.init)
            is_slow = isinstance(init, str) and init == "auto" and len(set(transmitters)) > 2
            iterations = MANY_BUDGETS_ITERATIONS if is_slow else cls.iterations
        return cls(iterations, **others)

    def check(self, prefix: str = "", starts: tuple[str, ...] = STARTS) -> None:
        require_count(f"{prefix}iterations", self.iterations, least=0)
        if self.tol is not None:
            require_number(f"{prefix}tol", self.tol, least=0)
        if isinstance(self.init, str):
            require_choice(f"{prefix}init", self.init, starts)
        require_choice(f"{prefix}update", self.update, UPDATES)
        require_count(f"{prefix}restarts", self.restarts, most=MOST_RESTARTS)
        require_count(f"{prefix}seed", self.seed, least=0, most=2**63 - 1)
