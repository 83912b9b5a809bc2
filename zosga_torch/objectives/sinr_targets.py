"""The objectives whose precoder balances the users' SINRs: the least power for targets, and the max-min SINR."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import State, squared
from zosga_torch.checks import MOST_DECIBELS, InputError, require_number
from zosga_torch.objectives.catalogue import POWER_UNIT, MinPowerOptions
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.lagrangian import TOLERANCE
from zosga_torch.objectives.objective import IMPERFECT_CSI, Objective
from zosga_torch.precoding.duality import Balanced
from zosga_torch.precoding.fused import as_counts
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solution import Precoding
from zosga_torch.precoding.targets import balance_any_batch

DECIBELS = 10 / math.log(10)
LEAST_SCALE = 1e-10
"""A user whom no signal reaches counts as 100 dB short of the target."""
MOST_WATTS = 1e17
"""A channel that reaches no user counts as 200 dBm."""


def _least_counted(values: Tensor, weights: Tensor) -> Tensor:
    """Return the least of the values `[..., K]` among the users whose weight is above 0."""
    return torch.where(weights.to(values.dtype) > 0, values, torch.finfo(values.dtype).max).amin(-1)


def _mean_over_band(values: Tensor, downlink: Downlink) -> Tensor:
    return downlink.mean_over_band(values[..., None])[..., 0]


def _rates(solution: Balanced) -> Tensor:
    return solution.sinr.log1p() / math.log(2)


class SinrObjective(Objective):
    """An objective with a utility in each realization, which is no sum of rates. `solve` returns that as its F."""

    traceable = True
    has_own_utility = True
    name: str

    @abstractmethod
    def balanced(self, h: Tensor, downlink: Downlink) -> Balanced: ...

    @abstractmethod
    def utility_and_d(self, solution: Balanced, downlink: Downlink) -> tuple[Tensor, Tensor]: ...

    def check_downlink(self, downlink: Downlink, users: int, is_noisy: bool) -> None:
        refused = {
            "users with several antennas": downlink.user_antennas > 1,
            "several budgets": len(set(downlink.transmitters)) > 1,
            "serving": downlink.serving is not None,
            "shared_power": downlink.moves_power,
        }
        for what, applies in refused.items():
            if applies:
                raise InputError(
                    f"objective={self.name} is for single-antenna users on one budget, and does not go with {what}; "
                    "objective=max_min serves any network, and balances the mean rates"
                )

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        solution = self.balanced(h, downlink)
        utility, d = self.utility_and_d(solution, downlink)
        rates = downlink.mean_over_band(_rates(solution))
        return Precoding(solution.precoder, rates, utility, as_counts(solution.counts), d)

    def evaluate(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> Tensor:
        if precoder is None:
            return _rates(self.balanced(h, downlink))
        return unit_rates(h * downlink.band_budget.noise.rsqrt().to(h.dtype.to_real())[..., None], precoder)


class MaxMinSinr(SinrObjective):
    """The least user's rate in each realization. The SINRs are in proportion to the weights."""

    name = "max_min_sinr"

    def balanced(self, h: Tensor, downlink: Downlink) -> Balanced:
        power, noise, weights = downlink.band_budget
        limit = power[..., 0] if downlink.transmitters and power.ndim else power
        return balance_any_batch(h, noise, weights, limit, False, downlink.backend)

    def utility_and_d(self, solution: Balanced, downlink: Downlink) -> tuple[Tensor, Tensor]:
        sinr = _least_counted(solution.sinr, downlink.band_budget.weights)
        slope = sinr / (1 + sinr) / (math.log(2) * downlink.subcarriers)
        return _mean_over_band(sinr.log1p() / math.log(2), downlink), solution.d * slope[..., None, None]

    def scores(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> State:
        rates = self.evaluate(h, downlink, precoder)
        least = _least_counted(rates, downlink.band_budget.weights)
        return {"rates": rates, "utility": _mean_over_band(least, downlink)[..., None]}


class MinPower(SinrObjective):
    """The transmit power that gives each user its SINR. The methods raise F = −(that power in dBm).

    An infeasible realization counts as the limit plus its SINRs' shortfall there, in dB. No power below that would do.
    """

    name = "min_power"
    utility_unit = POWER_UNIT

    def __init__(self, sinr_db: Any = MinPowerOptions.sinr_db, max_power_dbm: float | None = None) -> None:
        values = sinr_db.tolist() if hasattr(sinr_db, "tolist") else sinr_db
        values = list(values) if isinstance(values, list | tuple) else [values]
        for value in values:
            if isinstance(value, list):
                raise InputError("sinr_db takes one number, or one for each user, and is the same in all problems")
            require_number("sinr_db", value, -MOST_DECIBELS, MOST_DECIBELS)
        if max_power_dbm is not None:
            require_number("max_power_dbm", max_power_dbm, -MOST_DECIBELS, MOST_DECIBELS)
        self._targets = [10 ** (value / 10) for value in values]
        self.limit = None if max_power_dbm is None else 10 ** (max_power_dbm / 10 - 3)

    def check_downlink(self, downlink: Downlink, users: int, is_noisy: bool) -> None:
        super().check_downlink(downlink, users, is_noisy)
        if len(self._targets) not in (1, users):
            raise InputError(
                f"objective.sinr_db has {len(self._targets)} values for {users} users; give one, or one for each user"
            )
        if is_noisy:
            raise InputError(
                f"objective=min_power does not go with {IMPERFECT_CSI}: a precoder for an estimate misses the "
                "targets, so its power is not the one that they need. objective=max_min_sinr shows what errors cost"
            )

    def targets(self, weights: Tensor) -> Tensor:
        return weights.new_tensor(self._targets) * (weights > 0)

    def balanced(self, h: Tensor, downlink: Downlink) -> Balanced:
        _, noise, weights = downlink.band_budget
        targets = self.targets(weights)
        limit = None if self.limit is None else weights.new_tensor(self.limit)
        return balance_any_batch(h, noise, targets, limit, True, downlink.backend)

    def utility_and_d(self, solution: Balanced, downlink: Downlink) -> tuple[Tensor, Tensor]:
        needed = solution.power / solution.scale.clamp(min=LEAST_SCALE)
        needed = torch.where((solution.scale > 0) | (needed > 0), needed, MOST_WATTS)
        needed = needed.clamp(min=torch.finfo(needed.dtype).tiny ** 0.5, max=MOST_WATTS)
        mean = _mean_over_band(needed, downlink)
        shares = needed / needed.sum(-1, keepdim=True) if downlink.subcarriers > 1 else torch.ones_like(needed)
        return -DECIBELS * mean.log() - 30, solution.d * (DECIBELS * shares)[..., None, None]

    def scores(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> State:
        """A given precoder is its own or a joint search's, as it refuses estimates."""
        solution = self.balanced(h, downlink)
        if precoder is not None:
            sinr = (self.evaluate(h, downlink, precoder) * math.log(2)).expm1()
            targets = self.targets(downlink.band_budget.weights).to(sinr.dtype)
            meets = (sinr >= (1 - TOLERANCE) * targets).all(-1)
            solution = solution._replace(
                sinr=torch.where(meets[..., None], sinr, solution.sinr),
                power=torch.where(meets, squared(precoder).sum((-2, -1)), solution.power),
                scale=torch.where(meets, 1, solution.scale),
            )
        utility, _ = self.utility_and_d(solution, downlink)
        misses = _mean_over_band((solution.scale < 1).to(utility.dtype), downlink) > 0
        return {
            "rates": _rates(solution),
            "utility": utility[..., None],
            "infeasible": misses.to(utility.dtype)[..., None],
        }
