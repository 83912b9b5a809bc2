"""ZoSGA that needs no step-size tuning, and fewer probes. This method is ours, and not the paper's."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_pairs, from_pairs
from zosga_torch.checks import require_count
from zosga_torch.methods.catalogue import AdaptiveOptions
from zosga_torch.methods.method import Method, add_state, in_service, log_step, step_of, within_range
from zosga_torch.methods.probing import prepare_to_probe
from zosga_torch.methods.zosga import estimate, move, probes, slopes
from zosga_torch.replay.steps import at_step

# The schedule at 40 parameters. Late steps, FIRST_STEP · DECAY_STEPS / t, must grow as √S.
REFERENCE_SIZE = 40
FIRST_STEP = 0.1
DECAY_STEPS = 400
# The running means of the squared slope and of D cover so many steps.
SLOPE_MEMORY = 100
D_MEMORY = 50
# κ begins at the first, and has come half the way to 1 after the second.
FIRST_KAPPA = 0.2
KAPPA_STEPS = 20_000


class ShrinkingStep(NamedTuple):
    """η_t = η₀ / (1 + t/T), and κ_t. Both stay as they are after `memory` steps."""

    first: float
    units: Tensor
    """Each parameter's step at η_t = 1, `[S]`."""
    decay_steps: float
    memory: float

    def size_at(self, t: int) -> float:
        return self.first / (1 + min(t, self.memory) / self.decay_steps)

    def one_less_kappa_at(self, t: int) -> float:
        return (1 - FIRST_KAPPA) * KAPPA_STEPS / (min(t, self.memory) + KAPPA_STEPS)


class AdaptiveZoSGA(Method):
    """ZoSGA with the same probes and the same ask/tell interface, and three changes.

    - u is drawn from ±1, and the slope is divided by its running root mean square, so the step
      is in radians whatever the SNR.
    - The step η₀ / (1 + t/T) follows the number of parameters.
    - Δ meets D̄ + κ (D − D̄), where D̄ is the running mean of D. Most of one realization's D is
      noise for a static θ. κ rises from 0.2 towards 1, so the bias that this brings fades.

    Args:
        step_size: η₀ of the first kind of parameter, in units of its `Parameter.scale`.
        smoothing: μ, in the same units. The default of 0.5 also serves noisy channel estimates. On a discrete
            surface, it is at least half the gap between the levels.
        directions: Probe directions per realization; `ask` gives 1 + 2 · directions settings.
        memory: Follow a channel whose statistics change: the step stops shrinking after this many steps.

    The other arguments are those of `Method`.
    """

    state = ("theta", "mean_square", "mean_d")
    traceable = True
    reads_differences = True  # a run may then hand `update` any pair of channels with the probes' difference
    mean_square: Tensor
    mean_d: Tensor

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        step_size: float | None = AdaptiveOptions.step_size,
        smoothing: float | None = AdaptiveOptions.smoothing,
        directions: int = AdaptiveOptions.directions,
        memory: int | None = AdaptiveOptions.memory,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        self.probing = prepare_to_probe(self, smoothing, directions, is_always_wide=True, share_of_gap=0.5)
        if memory is not None:
            require_count("memory", memory)
        feasible = self.context.feasible
        size = self.theta.shape[-1] / REFERENCE_SIZE
        if step_size is None:
            step_size = FIRST_STEP * size ** (-1 / 3) * math.sqrt(directions)
        first, ratios = feasible.step_sizes(step_size)
        units = ratios * feasible.parameters[0].scale * self.probing.scales
        decay_steps = DECAY_STEPS * size ** (5 / 6) / math.sqrt(directions)
        self.step_rule = ShrinkingStep(first, units, decay_steps, memory or math.inf)

        batch = self.theta.shape[:-1]
        # D's own axes come with the first channels. It is stored as pairs of reals.
        add_state(self, {"mean_square": self.theta.new_zeros(batch), "mean_d": self.theta.new_empty((*batch, 0))})

    def settings(self) -> Tensor:
        smoothing, directions, scales = self.probing
        probed = probes(self.theta, self.normal(directions).sign(), smoothing * scales, self.project)
        return torch.cat([in_service(self)[None], probed])

    def update(self, channels: Tensor, d: Tensor) -> None:
        smoothing, directions, scales = self.probing
        rule = self.step_rule
        step = step_of(self)
        deviation = d - (from_pairs(self.mean_d) if self.mean_d.numel() else d)
        self.mean_d = as_pairs(d - deviation * at_step(step, lambda t: 1 - 1 / min(t + 1, D_MEMORY)))
        steadied = d - deviation * at_step(step, rule.one_less_kappa_at)  # D̄ + κ (D − D̄)

        slope = slopes(steadied, channels[1:], smoothing)
        square = functools.reduce(torch.add, slope.square()) / directions
        window = at_step(step, lambda t: min(t + 1, SLOPE_MEMORY))
        self.mean_square = self.mean_square + (square - self.mean_square) / window
        normalised = slope / self.mean_square.sqrt().clamp(min=torch.finfo(slope.dtype).tiny ** 0.5)

        gradient = estimate(self.normal(directions).sign(), normalised) * scales.reciprocal()
        step_size = at_step(step, rule.size_at)
        self.theta = move(self.theta, gradient, step_size * rule.units, functools.partial(within_range, self))
        log_step(self, step_size, gradient)
