"""The objectives that precode by WMMSE: the paper's weighted sum rate, and fairness between the users' mean rates r̄.

For fairness, a scheduler moves each simulation's weights. D is taken at those, so every method learns it as it is.
"""

import functools
from abc import abstractmethod

import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.precoding.api import wmmse
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solution import Precoding
from zosga_torch.replay.steps import StepNumber, at_step


class SumRate(Objective):
    """Runs call `solve` and `evaluate`, which serve any `Downlink`. `precode` states the plain case, for subclasses."""

    traceable = True

    def precode(self, h: Tensor, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        return wmmse(h, power, noise, weights=weights).precoder

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        """Return WMMSE's solution, with the paper's D at its precoder."""
        solution = downlink.solver(wants_d=True)(downlink.by_user(h))
        d = solution.d.reshape(*solution.sum_rate.shape, *h.shape[-2:])
        subcarriers = downlink.subcarriers
        if subcarriers == 1:
            return solution._replace(d=d)
        return solution._replace(
            rates=downlink.mean_over_band(solution.rates),
            sum_rate=solution.sum_rate.sum(-1) / subcarriers,
            d=d * (1 / subcarriers),
        )

    def evaluate(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> Tensor:
        if precoder is None:
            return downlink.solver(wants_d=False)(downlink.by_user(h)).rates
        if downlink.user_antennas > 1:
            return downlink.solver(wants_d=False).rates_of(downlink.by_user(h), precoder)
        return unit_rates(h * downlink.band_budget.noise.rsqrt().to(h.dtype.to_real())[..., None], precoder)


RECENT = 4
"""r̄ covers the last quarter of the steps."""
# These two bound the weight of a user whom no signal reaches.
LEAST_SHARE = 1e-6
MOST_MULTIPLIER = 7.0
HOPELESS_SHARE = 1e-3
FIRST_STEP = 0.5
DECAY_STEPS = 20


def _above_zero(values: Tensor) -> Tensor:
    return values.clamp(min=torch.finfo(values.dtype).tiny ** 0.5)


def _mean(values: Tensor, counts: Tensor) -> Tensor:
    """Return the mean over the users `[..., 1]`, weighted by `counts`."""
    return (values * counts).sum(-1, keepdim=True) / counts.sum(-1, keepdim=True)


def _alphas(downlink: Downlink, like: Tensor) -> Tensor:
    """Return the scenario's weights α `[..., K]`."""
    weights = downlink.budget.weights.to(like.dtype)
    return weights.expand(*weights.shape[:-1], like.shape[-1])


def _counted(downlink: Downlink, like: Tensor) -> Tensor:
    """Return 1 for each user with α_k > 0, and 0 for the others."""
    return (_alphas(downlink, like) > 0).to(like.dtype)


class Fair(SumRate):
    """A scheduler that follows the running mean rates."""

    scheduler_state: tuple[str, ...] = ("mean_rates",)

    @abstractmethod
    def priorities(self, downlink: Downlink, state: State) -> Tensor:
        """Return WMMSE's weights, up to a factor."""

    def scheduled(self, downlink: Downlink, state: State) -> Downlink:
        priorities = self.priorities(downlink, state)
        return downlink.with_weights(priorities / (priorities.sum(-1, keepdim=True) / priorities.shape[-1]))

    def observe(self, downlink: Downlink, state: State, step: StepNumber, rates: Tensor) -> State:
        share = at_step(step, lambda t: min(1.0, RECENT / (t + 1)))
        return state | {"mean_rates": state["mean_rates"] + (rates - state["mean_rates"]) * share}


class ProportionalFair(Fair):
    """The weighted geometric mean of the users' mean rates."""

    def _relative_rates(self, downlink: Downlink, state: State) -> Tensor:
        means = state["mean_rates"]
        return means / _above_zero(_mean(means, _counted(downlink, means)))

    def priorities(self, downlink: Downlink, state: State) -> Tensor:
        """Return α_k / r̄_k."""
        relative = self._relative_rates(downlink, state)
        return _alphas(downlink, relative) / (relative + LEAST_SHARE)

    def utility(self, downlink: Downlink, mean_rates: Tensor) -> Tensor:
        return _mean(_above_zero(mean_rates).log(), _alphas(downlink, mean_rates))[..., 0].exp()

    def out_of_reach(self, downlink: Downlink, state: State) -> Tensor:
        relative = self._relative_rates(downlink, state)
        return (relative < HOPELESS_SHARE) & (_counted(downlink, relative) > 0)


class MaxMin(Fair):
    """The least mean rate among the users with α_k > 0."""

    scheduler_state = ("mean_rates", "multipliers")

    def priorities(self, downlink: Downlink, state: State) -> Tensor:
        """Return softmax(λ)."""
        return state["multipliers"].exp() * _counted(downlink, state["multipliers"])

    def observe(self, downlink: Downlink, state: State, step: StepNumber, rates: Tensor) -> State:
        """Also move the multipliers: λ_k ← λ_k − η_t (r_k − mean r) / mean r̄."""
        state = super().observe(downlink, state, step, rates)
        counted = _counted(downlink, rates)
        scale = _above_zero(_mean(state["mean_rates"], counted))
        step_size = at_step(step, lambda t: FIRST_STEP / (1 + t / DECAY_STEPS))
        multipliers = state["multipliers"] - (rates - _mean(rates, counted)) / scale * step_size
        return state | {"multipliers": multipliers.clamp(-MOST_MULTIPLIER, MOST_MULTIPLIER)}

    def utility(self, downlink: Downlink, mean_rates: Tensor) -> Tensor:
        counted = torch.where(_alphas(downlink, mean_rates) > 0, mean_rates, torch.finfo(mean_rates.dtype).max)
        return functools.reduce(torch.minimum, counted.unbind(-1))

    def out_of_reach(self, downlink: Downlink, state: State) -> Tensor:
        return state["multipliers"] * _counted(downlink, state["multipliers"]) > MOST_MULTIPLIER - 0.1
