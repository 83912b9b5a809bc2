"""Stochastic gradient ascent with the exact gradient: ZoSGA as it would be if it knew the channel model."""

from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.checks import require_count
from zosga_torch.methods.context import network_of
from zosga_torch.methods.method import Method, add_state, log_step, step_of, within_range
from zosga_torch.replay.steps import at_step
from zosga_torch.surface.network import Network

NORMALISED_FIRST_STEP = 0.3
MEMORY = 100
"""The running mean of the squared gradient covers so many steps."""
STEP_OVER_ZOSGA = 5
"""For the plain gradient, η₀ is 2 for a phase, and as many times ZoSGA's for any other parameter."""


class FirstOrder(Method):
    """θ ← Π(θ + η_t ∂F/∂θ), with η_t = η₀ / (1 + t / decay_steps).

    By default each parameter's gradient is divided by its running root mean square, so that η₀ is in radians at any
    SNR and for any surface.
    """

    traceable = True
    advice_on_standstill = "raise method.step_size, or leave it at null with method.follows_gradient=true"
    mean_square: Tensor

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array,
        *,
        step_size: float | None,
        decay_steps: int,
        follows_gradient: bool,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        require_count("decay_steps", decay_steps)
        feasible = self.context.feasible
        self._decay_steps = decay_steps
        self._first_step_size, self._step_units = feasible.step_sizes(step_size)
        self._normalises = follows_gradient and step_size is None
        if self._normalises:
            self._first_step_size = NORMALISED_FIRST_STEP
            self._step_units = feasible.scales()
            add_state(self, {"mean_square": torch.zeros_like(self.theta)})
        elif step_size is None:
            self._first_step_size *= STEP_OVER_ZOSGA

    def check_network(self, network: Network) -> None:
        network.require_differentiable("first_order")

    def update(self, channels: Tensor, d: Tensor) -> None:
        step = step_of(self)
        gradient = self.exact_gradient(d)
        direction = gradient
        if self._normalises:
            window = at_step(step, lambda t: min(t + 1, MEMORY))
            self.mean_square = self.mean_square + (gradient.square() - self.mean_square) / window
            direction = gradient / self.mean_square.sqrt().clamp(min=torch.finfo(gradient.dtype).tiny ** 0.5)
        step_size = at_step(step, lambda t: self._first_step_size / (1 + t / self._decay_steps))
        moved = self.theta + step_size * self._step_units * direction
        self.theta = within_range(self, network_of(self).element.folded(moved))
        log_step(self, step_size, gradient)
