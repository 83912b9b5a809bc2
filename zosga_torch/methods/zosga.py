"""Zeroth-order stochastic gradient ascent: Algorithm 1 of Hashmi, Pougkakiotis and Kalogerias.

One step, on one realization:

1. Draw a direction u, and ask for the effective channel at θ and at two probes (`probes`).
2. WMMSE on the first channel gives W, and with it D = ∂F/∂conj(H) (`Rule.tell`, and precoding/rates.py).
3. The probes' difference gives the slope of F along u (`slopes`), and so the gradient estimate (`estimate`).
4. Move along it (`move`).
"""

import functools
from typing import Any, ClassVar

import torch
from torch import Tensor

from zosga_torch.arrays import Array, real_product
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import SettingError, require_choice, require_count, require_number, require_positive
from zosga_torch.methods.catalogue import NARROW_SMOOTHING, WIDE_SMOOTHING, ZosgaOptions
from zosga_torch.methods.method import Method, follow
from zosga_torch.methods.policy import Context, Projection, State, Update
from zosga_torch.methods.rule import Observation, Proposal, Rule
from zosga_torch.network import Network
from zosga_torch.surface.feasible import FeasibleSet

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

    D is `[..., entries]`, the probed channels `[2 · directions, ..., entries]`, and the slopes `[directions, ...]`.
    """
    delta = probed[0::2] - probed[1::2]
    return real_product(d, delta).sum(-1) / smoothing


def estimate(u: Tensor, slopes: Tensor) -> Tensor:
    """The paper's (G): G_μ = u · slope, `[..., S]`, averaged over the directions."""
    terms = u * (slopes / len(u))[..., None]
    return functools.reduce(torch.add, terms)  # in one order, whatever the batch


def move(theta: Tensor, gradient: Tensor, step_sizes: Tensor, project: Projection) -> Tensor:
    """θ ← Π(θ + η_t G_μ), for θ and G_μ `[..., S]`, and η_t `[S]`."""
    return project(theta + step_sizes * gradient)


class Probing(Rule):
    """What ZoSGA shares with its adaptive form. Both count u in units of each parameter's scale."""

    NAME: ClassVar[str]
    has_opposite_probes = True

    def __init__(self, feasible: FeasibleSet, smoothing: float, directions: int, align_phase: bool) -> None:
        super().__init__(feasible, align_phase)
        feasible.require_continuous(self.NAME)
        require_count("directions", directions, most=MOST_DIRECTIONS)
        require_positive("smoothing", smoothing)
        dtype, reach = (
            feasible.bounds.dtype,
            max(max(abs(p.lower), abs(p.upper)) / p.scale for p in feasible.parameters),
        )
        if smoothing < (least := LEAST_SMOOTHING_IN_ROUNDINGS * torch.finfo(dtype).eps * reach):
            raise SettingError(
                f"smoothing (μ) of {smoothing:g} is lost to rounding in {dtype}, so nothing would be learned; raise "
                f"it above {least:.1e}" + " or use double precision" * (dtype == torch.float32),
                "smoothing",
            )
        self._smoothing, self._direction_count, self._scales = float(smoothing), int(directions), feasible.scales()

    @classmethod
    def defaults(cls, network: Network, is_noisy: bool) -> dict[str, Any]:
        """A wide probe stands out of estimation errors, and blurs parameters that act together."""
        return {"smoothing": WIDE_SMOOTHING * network.element.narrowing ** (0.5 if is_noisy else 1)}

    def _directions(self, context: Context) -> Tensor:
        """u `[directions, ..., S]`"""
        return context.normal(self._direction_count)

    def propose(self, state: State, context: Context) -> Proposal:
        theta, u = state["theta"], self._directions(context)
        return Proposal(torch.cat([theta[None], probes(theta, u, self._smoothing * self._scales, context.project)]), u)

    def _slopes(self, seen: Observation, d: Tensor) -> Tensor:
        return slopes(seen.entries(d), seen.entries(seen.channels[1:]), self._smoothing)


class Ascent(Probing):
    NAME = "zosga (ZoSGA)"

    @classmethod
    def defaults(cls, network: Network, is_noisy: bool) -> dict[str, Any]:
        return super().defaults(network, is_noisy) if is_noisy else {}

    def __init__(
        self,
        feasible: FeasibleSet,
        *,
        step_size: float | None,
        decay: float,
        decay_steps: int,
        smoothing: float | None,
        directions: int,
        output: str,
        align_phase: bool = False,
    ) -> None:
        super().__init__(feasible, NARROW_SMOOTHING if smoothing is None else smoothing, directions, align_phase)
        require_positive("decay", decay)
        require_number("decay", decay, most=1, least=0)
        require_count("decay_steps", decay_steps, least=0)
        require_choice("output", output, ("last", "sampled"))
        self._first_step_size, self._step_ratios = feasible.step_sizes(step_size)
        self._decay, self._decay_steps, self._samples = decay, decay_steps, output == "sampled"

    def start(self, theta: Tensor, context: Context) -> State:
        return super().start(theta, context) | ({"sampled": theta.clone()} if self._samples else {})

    def step_size_at(self, t: int) -> float:
        """η_t = η₀ · decay^min(t, decay_steps)"""
        return self._first_step_size * self._decay ** min(t, self._decay_steps)

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        if self._samples:
            state = state | {"sampled": self._sampled(state, context)}
        step_size = context.clock.scheduled(self.step_size_at)
        gradient = estimate(seen.proposal.directions, self._slopes(seen, seen.d)) * self._scales.reciprocal()
        theta = move(state["theta"], gradient, step_size * self._step_ratios, context.project)
        return Update(state | {"theta": theta}, step_size, gradient)

    def _share_at(self, t: int) -> float:
        """η_t / Σ_{s≤t} η_s"""
        falling = min(t, self._decay_steps)
        decayed = self._decay**falling
        earlier = falling if self._decay == 1 else (1 - decayed) / (1 - self._decay)
        return decayed / (earlier + (t - falling + 1) * decayed)

    def _sampled(self, state: State, context: Context) -> Tensor:
        """Keep θ_t with its share of the steps so far, so that a run can end at any step."""
        theta, clock = state["theta"], context.clock
        uniform = context.streams.uniform(Purpose.OUTPUT, clock.step, 1).reshape(*theta.shape[:-1], 1)
        return torch.where(uniform < clock.scheduled(self._share_at), theta, state["sampled"])

    def result(self, state: State, steps: int) -> Tensor:
        return state["sampled" if self._samples else "theta"]


class ZoSGA(Method):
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
        super().__init__(theta, power, noise, **common)
        schedule = {"step_size": step_size, "decay": decay, "decay_steps": decay_steps, "output": output}
        follow(self, Ascent, smoothing=smoothing, directions=directions, **schedule)
