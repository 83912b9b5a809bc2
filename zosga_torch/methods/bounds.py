"""The two baselines that bracket every static setting: no surface at all, and one that is set for each realization."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, squared, where_rows
from zosga_torch.checks import require_count
from zosga_torch.methods.method import RandomSurface
from zosga_torch.methods.model_based import Model, ModelBasedMethod, require_free_phases


def alternate(
    c: Tensor,
    rate_and_gradient: Callable[[Tensor], tuple[Tensor, Tensor]],
    of_phase: Callable[[Tensor], Tensor],
    rounds: int,
) -> Tensor:
    """Alternate WMMSE with c ← phase(g + mean|g| · c), for c `[B, N]`. A round can overshoot, so keep the best.

    `rate_and_gradient` gives F `[B]` and g = ∂F/∂conj(c) after WMMSE. `of_phase` gives the coefficient of a phase.
    """
    best, (best_rate, g) = c, rate_and_gradient(c)
    for _ in range(rounds):
        target = g + squared(g).sqrt().sum(-1, keepdim=True) / g.shape[-1] * c
        c = of_phase(torch.atan2(target.imag, target.real))
        rate, g = rate_and_gradient(c)
        best, best_rate = where_rows(rate > best_rate, c, best), torch.maximum(best_rate, rate)
    return best


class Reactive(ModelBasedMethod, RandomSurface):
    """It has no θ to learn. The simulator asks it for the coefficients of each realization instead."""

    def react(self, model: Model, realization: Any, start: Tensor) -> Tensor:
        """c `[B, N]`, from those of the random start. `realization` is a purpose and a step."""
        raise NotImplementedError

    def rounded(self, c: Tensor, bits: int) -> Tensor:
        return c


class NoIrs(Reactive):
    def react(self, model: Model, realization: Any, start: Tensor) -> Tensor:
        return start * 0


class Instantaneous(Reactive):
    """It knows the true links of every realization."""

    def __init__(self, theta: Array, power: Array, noise: Array, *, rounds: int, **common: Any) -> None:
        super().__init__(theta, power, noise, **common)
        require_count("rounds", rounds, most=1000)
        self._rounds, self._element = rounds, require_free_phases("instantaneous", self._model.element)

    def react(self, model: Model, realization: Any, start: Tensor) -> Tensor:
        purpose, step = realization

        def rate_and_gradient(c: Tensor) -> tuple[Tensor, Tensor]:
            solution, d = self._precode(model.effective(purpose, step, c[None])[0])
            return solution.sum_rate, model.gradient(purpose, step, d)

        element = self._element
        return alternate(
            start, rate_and_gradient, lambda phase: element.coefficients(element.of_phase(phase)), self._rounds
        )

    def rounded(self, c: Tensor, bits: int) -> Tensor:
        return self._element.rounded(self._element.of_phase(torch.atan2(c.imag, c.real)), bits)
