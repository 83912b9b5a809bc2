"""ZoSGA that needs no step-size tuning, and fewer probes. This method is ours, and not the paper's."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_pairs, from_pairs
from zosga_torch.checks import require_count
from zosga_torch.methods.catalogue import AdaptiveOptions
from zosga_torch.methods.context import context_of
from zosga_torch.methods.method import Method, add_state, in_service, log_step, step_of, within_range
from zosga_torch.methods.probing import prepare_to_probe
from zosga_torch.methods.zosga import estimate, move, probes, slopes
from zosga_torch.replay.steps import scheduled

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
        # The two underscores leave every plain name to a user's subclass.
        self.__smoothing = prepare_to_probe(self, smoothing, directions, is_always_wide=True, share_of_gap=0.5)
        self.__directions = int(directions)
        if memory is not None:
            require_count("memory", memory)
        self.__memory = memory or math.inf

        feasible = context_of(self).feasible
        size = self.theta.shape[-1] / REFERENCE_SIZE
        if step_size is None:
            step_size = FIRST_STEP * size ** (-1 / 3) * math.sqrt(directions)
        self.__first_step_size, ratios = feasible.step_sizes(step_size)
        self.__decay_steps = DECAY_STEPS * size ** (5 / 6) / math.sqrt(directions)
        self.__scales = feasible.scales()
        self.__step_units = ratios * feasible.parameters[0].scale * self.__scales

        batch = self.theta.shape[:-1]
        # D's own axes come with the first channels. It is stored as pairs of reals.
        add_state(self, {"mean_square": self.theta.new_zeros(batch), "mean_d": self.theta.new_empty((*batch, 0))})

    def settings(self) -> Tensor:
        u = self.normal(self.__directions).sign()
        probed = probes(self.theta, u, self.__smoothing * self.__scales, self.project)
        return torch.cat([in_service(self)[None], probed])

    def update(self, channels: Tensor, d: Tensor) -> None:
        step = step_of(self)
        slope = slopes(self.__steadied(d), channels[1:], self.__smoothing)
        square = functools.reduce(torch.add, slope.square()) / self.__directions
        window = scheduled(step, lambda t: min(t + 1, SLOPE_MEMORY))
        self.mean_square = self.mean_square + (square - self.mean_square) / window
        normalised = slope / self.mean_square.sqrt().clamp(min=torch.finfo(slope.dtype).tiny ** 0.5)

        gradient = estimate(self.normal(self.__directions).sign(), normalised) * self.__scales.reciprocal()
        step_size = scheduled(step, lambda t: self.__first_step_size / (1 + min(t, self.__memory) / self.__decay_steps))
        self.theta = move(self.theta, gradient, step_size * self.__step_units, functools.partial(within_range, self))
        log_step(self, step_size, gradient)

    def __steadied(self, d: Tensor) -> Tensor:
        """Return D̄ + κ (D − D̄), and take D into its running mean D̄."""
        step = step_of(self)
        deviation = d - (from_pairs(self.mean_d) if self.mean_d.numel() else d)
        self.mean_d = as_pairs(d - deviation * scheduled(step, lambda t: 1 - 1 / min(t + 1, D_MEMORY)))
        one_less_kappa = scheduled(
            step, lambda t: (1 - FIRST_KAPPA) * KAPPA_STEPS / (min(t, self.__memory) + KAPPA_STEPS)
        )
        return d - deviation * one_less_kappa
