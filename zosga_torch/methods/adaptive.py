"""ZoSGA that needs no step-size tuning, and fewer probes."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.checks import require_count
from zosga_torch.methods.options import WIDE_SMOOTHING, ProbingOptions
from zosga_torch.methods.zosga import ProbingMethod, estimate, move, slopes

# The schedule at 40 parameters. Late steps, FIRST_STEP · DECAY_STEPS / t, must grow as √S.
REFERENCE_SIZE, FIRST_STEP, DECAY_STEPS = 40, 0.1, 400
SLOPE_MEMORY, D_MEMORY = 100, 50
FIRST_TRUST, TRUST_STEPS = 0.2, 20_000


class AdaptiveZoSGA(ProbingMethod):
    """ZoSGA with the same probes and the same ask/tell interface, and three changes.

    - u is drawn from ±1, and the slope is divided by its running root mean square, so the step
      is in radians whatever the SNR.
    - The step η₀ / (1 + t/T) follows the number of parameters.
    - Δ meets D̄ + κ (D − D̄), where D̄ is the running mean of D. Most of one realization's D is
      noise for a static θ. κ rises from 0.2 towards 1, so the bias that this brings fades.

    Args:
        step_size: η₀ of the first kind of parameter, in units of its `Parameter.scale`.
        smoothing: μ, in the same units. The default also serves noisy channel estimates.
        directions: Probe directions per realization; `ask` gives 1 + 2 · directions settings.
        memory: Follow a channel whose statistics change: the step stops shrinking after this many steps.

    The other arguments are those of `Method`.
    """

    state = ("theta", "mean_square", "mean_d")

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        step_size: float | None = ProbingOptions.step_size,
        smoothing: float = WIDE_SMOOTHING,
        directions: int = ProbingOptions.directions,
        memory: int | None = None,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, smoothing, directions, **common)
        size, boldness = self.theta.shape[-1] / REFERENCE_SIZE, math.sqrt(directions)
        default = FIRST_STEP * size ** (-1 / 3) * boldness
        self._first_step_size, ratios = self._step_sizes(default if step_size is None else step_size)
        self._step_units = ratios * self._feasible.parameters[0].scale * self._scales
        self._decay_steps = DECAY_STEPS * size ** (5 / 6) / boldness
        if memory is not None:
            require_count("memory", memory)
        self._memory = memory or math.inf
        self.mean_square = self.theta.new_zeros(self.theta.shape[:-1])
        self.mean_d = self.theta.new_empty((*self.theta.shape[:-1], 0))  # K and M come with the first channels

    def _draw_directions(self) -> Tensor:
        return self.normal(self._direction_count).sign()

    def _steadied(self, d: Tensor) -> Tensor:
        """D̄ + κ (D − D̄), `[..., K, M]`. It also moves D̄."""
        d = torch.view_as_real(d)
        deviation = d - (self.mean_d if self.mean_d.numel() else d)
        self.mean_d = d - deviation * self._scheduled(lambda t: 1 - 1 / min(t + 1, D_MEMORY))
        distrust = self._scheduled(lambda t: (1 - FIRST_TRUST) * TRUST_STEPS / (min(t, self._memory) + TRUST_STEPS))
        return torch.view_as_complex(d - deviation * distrust)

    def _normalised(self, slopes: Tensor) -> Tensor:
        """The slopes `[directions, ...]` over their running root mean square. It also moves that."""
        square = functools.reduce(torch.add, slopes.square()) / self._direction_count
        memory = self._scheduled(lambda t: min(t + 1, SLOPE_MEMORY))
        self.mean_square = self.mean_square + (square - self.mean_square) / memory
        return slopes / self.mean_square.sqrt().clamp(min=torch.finfo(slopes.dtype).tiny ** 0.5)

    def update(self, channels: Tensor, d: Tensor) -> None:
        normalised = self._normalised(slopes(self._steadied(d), channels[1:], self._smoothing))
        self.step_size = step_size = self._scheduled(
            lambda t: self._first_step_size / (1 + min(t, self._memory) / self._decay_steps)
        )
        self.gradient = estimate(self._u, normalised) * self._scales.reciprocal()
        self.theta = move(self.theta, self.gradient, step_size * self._step_units, self.project)
