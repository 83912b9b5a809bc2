"""A flat batch of precoding problems with one start, and its solution."""

from typing import Any, NamedTuple

from torch import Tensor

from zosga_torch.precoding.form import TOTAL_POWER, Form
from zosga_torch.precoding.options import WmmseOptions


class Problem(NamedTuple):
    """The first axis of every tensor counts the problems. It may be 1 in all but `h`."""

    h: Tensor
    """`[B, K, M]`; `[B, K, R, M]` for several antennas or several budgets; or the gains `[B, K, K]`."""
    gains: Tensor
    """1/σ_k `[B, K]`, in double like the next two. For channels `[B, K, M]` it is √P/σ_k."""
    weights: Tensor
    """α `[B, K]`"""
    amplitude: Tensor
    """√P_t `[B, T]`"""
    options: WmmseOptions
    wants_d: bool
    start: str = "matched"
    priorities: Tensor | None = None
    """`[B, K]`, for the start `rzf`."""
    given: Tensor | None = None
    """For the start `given`: shaped like the solution, for budgets of 1."""
    form: Form = TOTAL_POWER
    serving: Tensor | None = None
    """`[B, T, K]`, 1 or 0."""
    rank: int = 0
    """For the start `greedy` of power control."""

    @property
    def is_warm(self) -> bool:
        """Whether multipliers are carried from a start that may be good already."""
        carries = self.h.ndim == 4 and self.form.budgets(self.h) > 1 and self.options.update == "closed_form"
        return carries and self.start in ("given", "greedy") and self.options.iterations > 0

    def rows(self, rows: slice) -> "Problem":
        fields: list[Any] = [f[rows] if isinstance(f, Tensor) and f.shape[0] > 1 else f for f in self]
        return Problem(*fields)


class Precoding(NamedTuple):
    """The fields of a `Solution`, and D."""

    precoder: Tensor
    rates: Tensor
    sum_rate: Tensor
    iterations: Tensor
    d: Tensor
    """`[B, 0]` unless it was asked for."""
