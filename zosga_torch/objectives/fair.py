"""Fairness between the users' mean rates r̄. WMMSE stays, and each simulation's weights follow its rates.

D is taken at those weights, so every method learns these objectives as it is.
"""

import functools
from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from zosga_torch.clock import Clock
from zosga_torch.objectives.scorer import Scorer
from zosga_torch.objectives.sum_rate import SumRate

State = dict[str, Tensor]

RECENT = 4
"""r̄ covers the last quarter of the steps."""
LEAST_SHARE, MOST_MULTIPLIER = 1e-6, 7.0
"""They bound the weights of a user whom no signal reaches."""
HOPELESS_SHARE = 1e-3
FIRST_STEP, DECAY_STEPS = 0.5, 20


def _over_mean(values: Tensor, counts: Tensor) -> Tensor:
    return values / _mean(values, counts).clamp(min=torch.finfo(values.dtype).tiny ** 0.5)


def _mean(values: Tensor, counts: Tensor) -> Tensor:
    """`[..., 1]`, with the users weighted by `counts`."""
    return (values * counts).sum(-1, keepdim=True) / counts.sum(-1, keepdim=True)


class Fair(SumRate):
    STATE: ClassVar[tuple[str, ...]] = ("mean_rates",)

    def _alphas(self, like: Tensor) -> Tensor:
        weights = self.downlink.budget.weights.to(like.dtype)
        return weights.expand(*weights.shape[:-1], like.shape[-1])

    def _counted(self, like: Tensor) -> Tensor:
        return (self._alphas(like) > 0).to(like.dtype)

    @abstractmethod
    def _priorities(self, state: State) -> Tensor:
        """The weights, up to a factor."""

    def scheduled(self, state: State) -> Scorer:
        priorities = self._priorities(state)
        weights = priorities / (priorities.sum(-1, keepdim=True) / priorities.shape[-1])
        return SumRate(self.downlink._replace(budget=self.downlink.budget._replace(weights=weights)))

    def observe(self, state: State, clock: Clock, rates: Tensor, value: Tensor) -> tuple[State, Tensor]:
        means = state["mean_rates"]
        means = means + (rates - means) * clock.scheduled(lambda t: min(1.0, RECENT / (t + 1)))
        return state | {"mean_rates": means}, self.utility(means)


class ProportionalFair(Fair):
    def _priorities(self, state: State) -> Tensor:
        """α_k / r̄_k"""
        means = state["mean_rates"]
        return self._alphas(means) / (_over_mean(means, self._counted(means)) + LEAST_SHARE)

    def utility(self, mean_rates: Tensor) -> Tensor:
        """The geometric mean, weighted by α."""
        logarithms = mean_rates.clamp(min=torch.finfo(mean_rates.dtype).tiny ** 0.5).log()
        return _mean(logarithms, self._alphas(mean_rates))[..., 0].exp()

    def out_of_reach(self, state: State) -> Tensor:
        counted = self._counted(means := state["mean_rates"])
        return (_over_mean(means, counted) < HOPELESS_SHARE) & (counted > 0)


class MaxMin(Fair):
    STATE = ("mean_rates", "multipliers")

    def _priorities(self, state: State) -> Tensor:
        """softmax(λ)"""
        return state["multipliers"].exp() * self._counted(state["multipliers"])

    def observe(self, state: State, clock: Clock, rates: Tensor, value: Tensor) -> tuple[State, Tensor]:
        """λ_k ← λ_k − η_t (r_k − mean r) / mean r̄"""
        (state, utility), counted = super().observe(state, clock, rates, value), self._counted(rates)
        scale = _mean(state["mean_rates"], counted).clamp(min=torch.finfo(rates.dtype).tiny ** 0.5)
        move = (rates - _mean(rates, counted)) / scale * clock.scheduled(lambda t: FIRST_STEP / (1 + t / DECAY_STEPS))
        return state | {"multipliers": (state["multipliers"] - move).clamp(-MOST_MULTIPLIER, MOST_MULTIPLIER)}, utility

    def utility(self, mean_rates: Tensor) -> Tensor:
        """The least among the users with α_k > 0."""
        counted = torch.where(self._alphas(mean_rates) > 0, mean_rates, torch.finfo(mean_rates.dtype).max)
        return functools.reduce(torch.minimum, counted.unbind(-1))

    def out_of_reach(self, state: State) -> Tensor:
        return (state["multipliers"] * self._counted(state["multipliers"])) > MOST_MULTIPLIER - 0.1
