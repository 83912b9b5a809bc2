"""Our objectives as functions of H and W, with analytic derivatives. An active surface's budget needs them so."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.lagrangian import Penalty
from zosga_torch.objectives.objective import Objective, is_searched, value_of
from zosga_torch.objectives.precoder_search import Goal, Slopes, UsersGoal
from zosga_torch.objectives.sinr_targets import DECIBELS, MaxMinSinr, MinPower
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.precoding.linear import hermitian_inverse, positive
from zosga_torch.precoding.rates import stream_rates, stream_slopes

LEAST_SINR = 1e-20
HEADROOM = 1e6
"""Without a limit, the least power is looked for up to so many times that of the start."""
MOST_CORRECTION = 0.1


class RateGoal(Goal):
    """F and g that depend on the users' rates `[B, N_f, K]` and on the transmit power `[B]` alone."""

    @abstractmethod
    def of_rates(self, rates: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """Return F `[B]` and g `[B, C]`."""

    @abstractmethod
    def in_rates(self, rates: Tensor, pull: Tensor) -> Tensor:
        """Return the derivative of F + pull · g in the rates."""

    def in_power(self, power: Tensor) -> Tensor:
        return torch.zeros_like(power)

    def _weights(self, rates: Tensor) -> Tensor:
        return self.downlink.budget.weights.to(rates.dtype).expand(len(rates), rates.shape[-1])[:, None]

    def _gains(self, h: Tensor) -> Tensor:
        return self.downlink.noise_by_row(h.shape[-2]).to(h.dtype.to_real()).rsqrt()[..., None]

    def _rates_and_power(self, h: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        rates = stream_rates(h * self._gains(h), w, self.downlink.users(h.shape[-2]))
        bands = self.downlink.subcarriers
        return rates.reshape(len(h), bands, -1), positive(squared(w).flatten(1).sum(-1) / bands)

    def terms(self, h: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.of_rates(*self._rates_and_power(h, w))

    def slopes(self, h: Tensor, w: Tensor, penalty: Penalty, wants_d: bool = True) -> Slopes:
        rates, power = self._rates_and_power(h, w)
        value, slack = self.of_rates(rates, power)
        weights = self.in_rates(rates, penalty.pull(slack)).reshape(*h.shape[:-2], -1)
        in_y = stream_slopes(h * self._gains(h), w, weights) * self._gains(h)
        price = (self.in_power(power) / self.downlink.subcarriers).view(-1, *[1] * (w.ndim - 1))
        return Slopes(value, slack, h.mH @ in_y + price * w, in_y @ w.mH)


class SumRateGoal(RateGoal):
    def of_rates(self, rates: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        return (self._weights(rates) * rates).sum(-1).mean(-1), torch.ones_like(power)[:, None]

    def in_rates(self, rates: Tensor, pull: Tensor) -> Tensor:
        return (self._weights(rates) / rates.shape[1]).expand(rates.shape)


def _sinr(rates: Tensor) -> Tensor:
    return (rates * math.log(2)).expm1().clamp(min=LEAST_SINR)


def _log_sinr_in_rates(rates: Tensor) -> Tensor:
    return math.log(2) * (1 + 1 / _sinr(rates))


class MaxMinGoal(RateGoal):
    """The levels ln(SINR_k / α_k) must equal their mean, which F raises. Their least would have a kink."""

    def _levels(self, rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each user's share in the mean, its level above that, and the least SINR at the mean."""
        weights = self._weights(rates)
        shares = weights.sign() / weights.sign().sum(-1, keepdim=True)
        levels = (_sinr(rates) / positive(weights)).log()
        mean = (levels * shares).sum(-1, keepdim=True)
        least_weight = torch.where(weights > 0, weights, math.inf).amin(-1, keepdim=True)
        return shares, torch.where(weights > 0, levels - mean, 1), least_weight * mean.exp()

    def of_rates(self, rates: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        _, above, least = self._levels(rates)
        return least[..., 0].log1p().mean(-1) / math.log(2), above.flatten(1)

    def in_rates(self, rates: Tensor, pull: Tensor) -> Tensor:
        shares, _, least = self._levels(rates)
        pull = pull.reshape(rates.shape) * shares.sign()
        in_mean = least / (1 + least) / (math.log(2) * rates.shape[1]) - pull.sum(-1, keepdim=True)
        return (pull + shares * in_mean) * _log_sinr_in_rates(rates)

    def merit(self, h: Tensor, w: Tensor) -> Tensor:
        return value_of(self.objective, h, self.downlink, w)


class MinPowerGoal(RateGoal):
    """F is minus the power in dBm, and g is ln(SINR_k / target)."""

    objective: MinPower

    def _targets(self, rates: Tensor) -> Tensor:
        return self.objective.targets(self._weights(rates))

    def of_rates(self, rates: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        targets = self._targets(rates)
        slack = torch.where(targets > 0, (_sinr(rates) / positive(targets)).log(), 1)
        return -DECIBELS * power.log() - 30, slack.flatten(1)

    def in_rates(self, rates: Tensor, pull: Tensor) -> Tensor:
        return pull.reshape(rates.shape) * self._targets(rates).sign() * _log_sinr_in_rates(rates)

    def in_power(self, power: Tensor) -> Tensor:
        return -DECIBELS / power

    def settled(self, h: Tensor, w: Tensor) -> Tensor:
        """Scale the beams so that they meet the targets exactly, if they nearly do. That is a linear system."""
        gains = squared((h * self._gains(h)) @ w)
        rates, _ = self._rates_and_power(h, w)
        targets = self._targets(rates).expand(rates.shape).reshape(*gains.shape[:-1], 1)
        is_own = torch.eye(gains.shape[-1], dtype=torch.bool, device=h.device)
        needed = targets / positive(gains.diagonal(0, -2, -1))[..., None]
        shares = (hermitian_inverse(torch.where(is_own, 1, -needed * gains), shift=0.0) @ needed).mT
        is_near = torch.where(targets.mT > 0, (shares - 1).abs(), 0).amax(-1, keepdim=True) < MOST_CORRECTION
        return w * torch.where(is_near, shares, 1).sqrt()


def has_goal(objective: Objective) -> bool:
    """Tell whether a search may choose W for an objective. A user's own `precode` stays in charge of it."""
    return is_searched(objective) or isinstance(objective, SumRate | MaxMinSinr | MinPower)


def goal_of(objective: Objective, downlink: Downlink, first_precoder: Tensor) -> Goal:
    if isinstance(objective, MinPower):
        first_power = squared(first_precoder).flatten(1).sum(-1)
        limit = HEADROOM * first_power if objective.limit is None else torch.zeros_like(first_power) + objective.limit
        return MinPowerGoal(objective, downlink._replace(budget=downlink.budget._replace(power=limit), transmitters=()))
    if isinstance(objective, MaxMinSinr):
        return MaxMinGoal(objective, downlink)
    return (SumRateGoal if isinstance(objective, SumRate) else UsersGoal)(objective, downlink)
