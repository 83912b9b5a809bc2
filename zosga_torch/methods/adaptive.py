"""ZoSGA that needs no step-size tuning, and fewer probes."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_pairs, from_pairs
from zosga_torch.checks import require_count
from zosga_torch.clock import Clock
from zosga_torch.methods.catalogue import WIDE_SMOOTHING, AdaptiveOptions
from zosga_torch.methods.method import Method, follow
from zosga_torch.methods.policy import Context, State, Update
from zosga_torch.methods.rule import Observation
from zosga_torch.methods.zosga import Probing, estimate, move
from zosga_torch.surface.feasible import FeasibleSet

# The schedule at 40 parameters. Late steps, FIRST_STEP · DECAY_STEPS / t, must grow as √S.
REFERENCE_SIZE, FIRST_STEP, DECAY_STEPS = 40, 0.1, 400
SLOPE_MEMORY, D_MEMORY = 100, 50
FIRST_TRUST, TRUST_STEPS = 0.2, 20_000


class Adaptive(Probing):
    NAME = "zosga_adaptive (AdaptiveZoSGA)"

    def __init__(
        self,
        feasible: FeasibleSet,
        *,
        step_size: float | None,
        smoothing: float | None,
        directions: int,
        memory: int | None,
        align_phase: bool = False,
    ) -> None:
        super().__init__(feasible, WIDE_SMOOTHING if smoothing is None else smoothing, directions, align_phase)
        size, boldness = len(self._scales) / REFERENCE_SIZE, math.sqrt(directions)
        default = FIRST_STEP * size ** (-1 / 3) * boldness
        self._first_step_size, ratios = feasible.step_sizes(default if step_size is None else step_size)
        self._step_units = ratios * feasible.parameters[0].scale * self._scales
        self._decay_steps = DECAY_STEPS * size ** (5 / 6) / boldness
        if memory is not None:
            require_count("memory", memory)
        self._memory = memory or math.inf

    def start(self, theta: Tensor, context: Context) -> State:
        batch = theta.shape[:-1]  # D's own axes come with the first channels, and are stored as pairs of reals
        return super().start(theta, context) | {
            "mean_square": theta.new_zeros(batch),
            "mean_d": theta.new_empty((*batch, 0)),
        }

    def _directions(self, context: Context) -> Tensor:
        return super()._directions(context).sign()

    def _steadied(self, d: Tensor, mean: Tensor, clock: Clock) -> tuple[Tensor, Tensor]:
        """D̄ + κ (D − D̄), and the new D̄."""
        deviation = d - mean
        distrust = clock.scheduled(lambda t: (1 - FIRST_TRUST) * TRUST_STEPS / (min(t, self._memory) + TRUST_STEPS))
        return d - deviation * distrust, d - deviation * clock.scheduled(lambda t: 1 - 1 / min(t + 1, D_MEMORY))

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        clock, mean_d, mean_square = context.clock, state["mean_d"], state["mean_square"]
        d, mean_d = self._steadied(seen.d, from_pairs(mean_d) if mean_d.numel() else seen.d, clock)
        slopes = self._slopes(seen, d)
        square = functools.reduce(torch.add, slopes.square()) / self._direction_count
        mean_square = mean_square + (square - mean_square) / clock.scheduled(lambda t: min(t + 1, SLOPE_MEMORY))
        normalised = slopes / mean_square.sqrt().clamp(min=torch.finfo(slopes.dtype).tiny ** 0.5)
        step_size = clock.scheduled(lambda t: self._first_step_size / (1 + min(t, self._memory) / self._decay_steps))
        gradient = estimate(seen.proposal.directions, normalised) * self._scales.reciprocal()
        theta = move(state["theta"], gradient, step_size * self._step_units, context.project)
        learned = {"theta": theta, "mean_square": mean_square, "mean_d": as_pairs(mean_d)}
        return Update(state | learned, step_size, gradient)


class AdaptiveZoSGA(Method):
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
        step_size: float | None = AdaptiveOptions.step_size,
        smoothing: float = WIDE_SMOOTHING,
        directions: int = AdaptiveOptions.directions,
        memory: int | None = AdaptiveOptions.memory,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        follow(self, Adaptive, step_size=step_size, smoothing=smoothing, directions=directions, memory=memory)
