"""Zeroth-order stochastic gradient ascent: Algorithm 1 of Hashmi, Pougkakiotis and Kalogerias, ICASSP 2023.

One step, on one realization:

1. Draw a direction u, and ask for the effective channel at θ and at two probes (`probes`).
2. WMMSE on the first channel gives W, and with it D = ∂F/∂conj(H) (`Method.tell`, and precoding/rates.py).
3. The probes' difference gives the slope of F along u (`slopes`), and so the gradient estimate (`estimate`).
4. Move along it (`move`).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, real_product
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import require_choice, require_count, require_number, require_positive
from zosga_torch.methods.catalogue import ZosgaOptions
from zosga_torch.methods.method import Method, add_state, as_result, in_service, log_step, step_of, within_range
from zosga_torch.methods.probing import prepare_to_probe
from zosga_torch.replay.steps import at_step

Projection = Callable[[Tensor], Tensor]


def probes(theta: Tensor, u: Tensor, smoothing: Tensor, project: Projection) -> Tensor:
    """Return Π(θ + μu) and Π(θ − μu) for each direction in turn.

    θ is `[..., S]`, u is `[directions, ..., S]`, μ is `[S]`, and the probes are `[2 · directions, ..., S]`.
    """
    offsets = smoothing * u
    return project(torch.stack([theta + offsets, theta - offsets], 1).flatten(0, 1))


def slopes(d: Tensor, probed: Tensor, smoothing: float) -> Tensor:
    """Return Re Σ conj(D) ∘ Δ / μ, with Δ = H(θ + μu) − H(θ − μu): the derivative of F along u, to order μ².

    D is `[..., K, M]`, the probed channels `[2 · directions, ..., K, M]`, and the slopes `[directions, ...]`.
    """
    delta = probed[0::2] - probed[1::2]
    return real_product(d.flatten(-2), delta.flatten(-2)).sum(-1) / smoothing


def estimate(u: Tensor, slopes: Tensor) -> Tensor:
    """Return the paper's (G): G_μ = u · slope, `[..., S]`, averaged over the directions."""
    terms = u * (slopes / len(u))[..., None]
    return functools.reduce(torch.add, terms)  # in one order, whatever the batch


def move(theta: Tensor, gradient: Tensor, step_sizes: Tensor, project: Projection) -> Tensor:
    """Return Π(θ + η_t G_μ), for θ and G_μ `[..., S]`, and η_t `[S]`."""
    return project(theta + step_sizes * gradient)


class DecayingStep(NamedTuple):
    """η_t = η₀ · decay^min(t, decay_steps)."""

    first: float
    ratios: Tensor
    """Of each parameter's step to η_t, `[S]`."""
    decay: float
    decay_steps: int

    def size_at(self, t: int) -> float:
        return self.first * self.decay ** min(t, self.decay_steps)

    def share_at(self, t: int) -> float:
        """Return η_t / Σ_{s≤t} η_s."""
        falling = min(t, self.decay_steps)
        decayed = self.decay**falling
        earlier = falling if self.decay == 1 else (1 - decayed) / (1 - self.decay)
        return decayed / (earlier + (t - falling + 1) * decayed)


class ZoSGA(Method):
    """The paper's method, as an ask/tell optimiser that sees effective channels only.

    `ask` gives θ, Π(θ + μu) and Π(θ − μu) with u ~ N(0, I). `tell` solves WMMSE on the first
    channel, and takes the step θ ← Π(θ + η_t G) with G = u · Re Σ conj(D) ∘ Δ / μ, where Δ is the
    difference of the two probes and η_t = η₀ · decay^min(t, decay_steps).

    Args:
        step_size: η₀ of the first kind of parameter, by default its `Parameter.step_size`. Other
            kinds keep their ratio to it.
        decay: 1 gives the constant step of the convergence theorem.
        smoothing: μ, in units of `Parameter.scale`. By default it is 0.5, which stands out of estimation errors, or
            0.01 in a run on exact channels. On a discrete surface it is at least a quarter of the gap between levels.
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

    traceable = True
    reads_differences = True  # a run may then hand `update` any pair of channels with the probes' difference
    advice_on_standstill = "raise method.step_size, or use method=zosga_adaptive, which needs none"

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        step_size: float | None = ZosgaOptions.step_size,
        decay: float = ZosgaOptions.decay,
        decay_steps: int = ZosgaOptions.decay_steps,
        smoothing: float | None = ZosgaOptions.smoothing,
        directions: int = ZosgaOptions.directions,
        output: str = ZosgaOptions.output,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        self.probing = prepare_to_probe(self, smoothing, directions, is_always_wide=False, share_of_gap=0.25)
        require_positive("decay", decay)
        require_number("decay", decay, most=1, least=0)
        require_count("decay_steps", decay_steps, least=0)
        require_choice("output", output, ("last", "sampled"))
        self.step_rule = DecayingStep(*self.context.feasible.step_sizes(step_size), decay, decay_steps)
        self.sampled: Tensor
        if output == "sampled":
            add_state(self, {"sampled": self.theta.clone()})

    def settings(self) -> Tensor:
        smoothing, directions, scales = self.probing
        probed = probes(self.theta, self.normal(directions), smoothing * scales, self.project)
        return torch.cat([in_service(self)[None], probed])

    def update(self, channels: Tensor, d: Tensor) -> None:
        smoothing, directions, scales = self.probing
        rule = self.step_rule
        step = step_of(self)
        if "sampled" in self.context.required_state:  # θ_t is kept with its share, so that a run can end at any step
            uniform = self.context.streams.uniform(Purpose.OUTPUT, step, 1).reshape(*self.theta.shape[:-1], 1)
            self.sampled = torch.where(uniform < at_step(step, rule.share_at), self.theta, self.sampled)
        gradient = estimate(self.normal(directions), slopes(d, channels[1:], smoothing)) * scales.reciprocal()
        step_size = at_step(step, rule.size_at)
        self.theta = move(self.theta, gradient, step_size * rule.ratios, functools.partial(within_range, self))
        log_step(self, step_size, gradient)

    def result(self) -> Array:
        return as_result(self, self.sampled if "sampled" in self.context.required_state else self.theta)
