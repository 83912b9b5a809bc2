"""The weighted sum rate as a search needs it: with a precoder that is near its optimum at any SNR."""

from typing import NamedTuple

from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Precoding

ALL_USERS = WmmseOptions(init="rzf", iterations=10)
"""It keeps weak users, for whom the surface may yet do something. At high SNR it is slow to drop one."""
CHOSEN_USERS = WmmseOptions(init="greedy", iterations=5)
"""It is right at high SNR. A search that began with it would never win back a user whom it has dropped."""
THOROUGH = WmmseOptions(init="best", iterations=200, tol=1e-6)


class BestOfStarts(SumRate):
    """WMMSE with each of several options. Each problem keeps its best."""

    def __init__(self, *options: WmmseOptions) -> None:
        self._options = options

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        best = super().solve(h, downlink._replace(options=self._options[0]))
        for options in self._options[1:]:
            other = super().solve(h, downlink._replace(options=options))
            wins = other.sum_rate > best.sum_rate
            best = Precoding(*[where_rows(wins, *pair) for pair in zip(other, best, strict=True)])
        return best


class Objectives(NamedTuple):
    """One objective, with ever better precoders."""

    searching: Objective
    refining: Objective | None
    """For one more climb from where that search has ended."""
    final: Objective


def with_precoders(objective: Objective) -> Objectives:
    if type(objective) is not SumRate:
        return Objectives(objective, None, objective)
    return Objectives(
        searching=BestOfStarts(ALL_USERS),
        refining=BestOfStarts(ALL_USERS, CHOSEN_USERS),
        final=BestOfStarts(ALL_USERS, CHOSEN_USERS, THOROUGH),
    )
