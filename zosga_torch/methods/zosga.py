"""Zeroth-order stochastic gradient ascent: Algorithm 1 of Hashmi, Pougkakiotis and Kalogerias.

One step, on one realization:

1. Draw a direction u, and ask for the effective channel at θ and at two probes (`probes`).
2. WMMSE on the first channel gives W, and with it D = ∂F/∂conj(H) (`Method.tell`, and precoding/rates.py).
3. The probes' difference gives the slope of F along u (`slopes`), and so the gradient estimate (`estimate`).
4. Move along it (`move`).
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, like, real_product
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError, require_choice, require_count, require_number, require_positive
from zosga_torch.methods.method import Method
from zosga_torch.methods.options import NARROW_SMOOTHING, ZosgaOptions

Projection = Callable[[Tensor], Tensor]

MOST_DIRECTIONS = 1024
LEAST_SMOOTHING_IN_ROUNDINGS = 256


def probes(theta: Tensor, u: Tensor, smoothing: Tensor, project: Projection) -> Tensor:
    """Π(θ + μu) and Π(θ − μu) for each direction in turn.

    θ is `[..., S]`, u is `[directions, ..., S]`, μ is `[S]`, and the probes are `[2 · directions, ..., S]`.
    """
    offsets = smoothing * u
    return project(torch.stack([theta + offsets, theta - offsets], 1).flatten(0, 1))


def slopes(d: Tensor, probed: Tensor, smoothing: float) -> Tensor:
    """Re Σ conj(D) ∘ Δ / μ, with Δ = H(θ + μu) − H(θ − μu): the derivative of F along u, to order μ².

    D is `[..., K, M]`, the probes' channels are `[2 · directions, ..., K, M]`, and the slopes `[directions, ...]`.
    """
    delta = probed[0::2] - probed[1::2]
    return real_product(d, delta).flatten(-2).sum(-1) / smoothing


def estimate(u: Tensor, slopes: Tensor) -> Tensor:
    """The paper's (G): G_μ = u · slope, `[..., S]`, averaged over the directions."""
    terms = u * (slopes / len(u))[..., None]
    return functools.reduce(torch.add, terms)  # in one order, whatever the batch


def move(theta: Tensor, gradient: Tensor, step_sizes: Tensor, project: Projection) -> Tensor:
    """θ ← Π(θ + η_t G_μ), for θ and G_μ `[..., S]`, and η_t `[S]`."""
    return project(theta + step_sizes * gradient)


class ProbingMethod(Method, ABC):
    """What ZoSGA shares with its adaptive form. Both count u in units of each parameter's scale."""

    _has_opposite_probes = True

    def __init__(
        self, theta: Array, power: Array, noise: Array, smoothing: float, directions: int, **common: Any
    ) -> None:
        super().__init__(theta, power, noise, **common)
        self._require_continuous(type(self).__name__)
        require_count("directions", directions, most=MOST_DIRECTIONS)
        require_positive("smoothing", smoothing)
        parameters = self._feasible.parameters
        reach = max(max(abs(p.lower), abs(p.upper)) / p.scale for p in parameters)
        least = LEAST_SMOOTHING_IN_ROUNDINGS * torch.finfo(self.theta.dtype).eps * reach
        if smoothing < least:
            remedy = " or use double precision" if self.theta.dtype == torch.float32 else ""
            raise InputError(
                f"smoothing (μ) of {smoothing:g} is lost to rounding in {self.theta.dtype}, so nothing would be "
                f"learned; raise it above {least:.1e}{remedy}"
            )
        self._smoothing, self._direction_count = float(smoothing), int(directions)
        self._scales = self._feasible.spread([parameter.scale for parameter in parameters])
        self._u = self.theta.new_empty(0)

    @abstractmethod
    def _draw_directions(self) -> Tensor:
        """u `[directions, ..., S]` for this step."""

    def settings(self) -> Tensor:
        self._u = self._draw_directions()
        return torch.cat([self.theta[None], probes(self.theta, self._u, self._smoothing * self._scales, self.project)])


class ZoSGA(ProbingMethod):
    """The paper's method, as an ask/tell optimiser that sees effective channels only.

    `ask` gives θ, Π(θ + μu) and Π(θ − μu) with u ~ N(0, I). `tell` solves WMMSE on the first
    channel, and takes the step θ ← Π(θ + η_t G) with G = u · Re Σ conj(D) ∘ Δ / μ, where Δ is the
    difference of the two probes and η_t = η₀ · decay^min(t, decay_steps).

    Args:
        step_size: η₀ of the first kind of parameter, by default its `Parameter.step_size`. Other
            kinds keep their ratio to it.
        decay: 1 gives the constant step of the convergence theorem.
        smoothing: μ, in units of `Parameter.scale`. Noisy channel estimates need about 0.5.
        directions: Probe directions per realization; `ask` gives 1 + 2 · directions settings.
        output: `result` returns the `"last"` iterate, or one `"sampled"` with probability η_t / Σ η.

    The other arguments are those of `Method`.

    >>> import numpy as np
    >>> optimiser = ZoSGA(np.full(8, 2.0), power=1.0)
    >>> for _ in range(500):  # one user, one antenna, a direct path and eight reflected ones
    ...     channels = 1 + 0.1 * np.exp(1j * optimiser.ask()).sum(-1)
    ...     solution = optimiser.tell(channels[:, None, None])
    >>> bool(abs(optimiser.result()).max() < 0.05)
    True
    """

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        step_size: float | None = ZosgaOptions.step_size,
        decay: float = ZosgaOptions.decay,
        decay_steps: int = ZosgaOptions.decay_steps,
        smoothing: float = NARROW_SMOOTHING,
        directions: int = ZosgaOptions.directions,
        output: str = ZosgaOptions.output,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, smoothing, directions, **common)
        require_positive("decay", decay)
        require_number("decay", decay, most=1, least=0)
        require_count("decay_steps", decay_steps, least=0)
        require_choice("output", output, ("last", "sampled"))
        self._first_step_size, self._step_ratios = self._step_sizes(step_size)
        self._decay, self._decay_steps, self._samples = decay, decay_steps, output == "sampled"
        if self._samples:
            self.state = (*self.state, "sampled")
            self.sampled = self.theta.clone()

    def _draw_directions(self) -> Tensor:
        return self.normal(self._direction_count)

    def _step_size_at(self, t: int) -> float:
        """η_t = η₀ · decay^min(t, decay_steps)"""
        return self._first_step_size * self._decay ** min(t, self._decay_steps)

    def update(self, channels: Tensor, d: Tensor) -> None:
        if self._samples:
            self._sample_iterate()
        self.step_size = step_size = self._scheduled(self._step_size_at)
        self.gradient = estimate(self._u, slopes(d, channels[1:], self._smoothing)) * self._scales.reciprocal()
        self.theta = move(self.theta, self.gradient, step_size * self._step_ratios, self.project)

    def _share_at(self, t: int) -> float:
        """η_t / Σ_{s≤t} η_s"""
        falling = min(t, self._decay_steps)
        decayed = self._decay**falling
        earlier = falling if self._decay == 1 else (1 - decayed) / (1 - self._decay)
        return decayed / (earlier + (t - falling + 1) * decayed)

    def _sample_iterate(self) -> None:
        """Keep θ_t with its share of the steps so far, so that a run can end at any step."""
        uniform = self._streams.uniform(Purpose.OUTPUT, self._counter(), 1).reshape(*self.theta.shape[:-1], 1)
        self.sampled = torch.where(uniform < self._scheduled(self._share_at), self.theta, self.sampled)

    def result(self) -> Array:
        return like(self._kind, self.sampled.clone()) if self._samples else super().result()
