"""Response fit: estimate every element's response from a few probes. This method is ours, and not the paper's.

Where the surface reflects once, H = H_d + Σ_n c_n a_n whatever the propagation. One step, on one realization:

1. Observe H in service, and get D.
2. Probe c = u and c = −u for a pattern u of ±1. Half their difference is y = Σ_n u_n a_n.
3. Fit the mean responses ā_n to y (`fit_responses`).
4. What the fit leaves of y still varies with D, where the links are correlated (`covariance_term`).
5. Together they estimate g_n = E ∂F/∂conj(c_n) (`mean_gradient`). Set c_n to the state nearest in phase to g_n.

Here H is a row of all its E entries.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from zosga_torch.arrays import Array, as_pairs, from_pairs, squared
from zosga_torch.checks import InputError, require_count
from zosga_torch.methods.catalogue import ResponseFitOptions
from zosga_torch.methods.method import Method, follow
from zosga_torch.methods.patterns import patterns
from zosga_torch.methods.policy import Context, State, Update
from zosga_torch.methods.rule import Observation, Proposal, Rule
from zosga_torch.network import Network
from zosga_torch.surface.feasible import FeasibleSet

RECENT = 4
"""D changes as θ does, so its means cover only the last quarter of the steps."""
LEAST_REACH, GOOD_REACH, CHECKED_PHASES = 0.5, 0.75, 48


def fit_responses(responses: Tensor, u: Tensor, y: Tensor, share: Any) -> tuple[Tensor, Tensor]:
    """The residual r = y − Σ u_n ā_n, and then ā_n ← ā_n + share · u_n r / L.

    ā is `[..., L, E]`, u is `[L]` and y is `[..., E]`. The patterns are orthogonal, so this moves only the mean of
    this pattern's y, and by that share.
    """
    residual = y - (u[None].to(y.dtype) @ responses)[..., 0, :]
    return torch.addcmul(responses, u[:, None], (residual * (share / len(u)))[..., None, :]), residual


def covariance_term(residual: Tensor, deviation: Tensor) -> Tensor:
    """z = Σ conj(r) ∘ (D − D̄), `[..., 1]`. The mean of u_n z is C_n, the covariance of a_n and D."""
    return vecdot(residual, deviation)[..., None]


def mean_gradient(responses: Tensor, mean_d: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """g_n = Σ conj(ā_n) ∘ D̄ + w C_n, `[..., N]`.

    C counts as far as it stands out of its own noise: w = max(0, 1 − noise / mean |C|²).
    """
    size = squared(covariance).sum(-1) / covariance.shape[-1]
    trust = (1 - noise / size.clamp(min=torch.finfo(size.dtype).tiny)).clamp(min=0)
    return vecdot(responses, mean_d[..., None, :]) + trust[..., None] * covariance


def _as_entries(reals: Tensor) -> Tensor:
    return from_pairs(reals.unflatten(-1, (-1, 2)))


class Fit(Rule):
    has_opposite_probes = True

    def __init__(self, feasible: FeasibleSet, *, memory: int | None, align_phase: bool = False) -> None:
        super().__init__(feasible, align_phase)
        self._phase, self._elements = feasible.parameters[0], feasible.elements
        if not (self._phase.periodic or self._phase.levels == 2):
            raise InputError(
                "response_fit must know the phase of each state, so its parameter must be periodic or have two levels; "
                "for another, such as a varactor's, use zosga_adaptive (AdaptiveZoSGA)"
            )
        if memory is not None:
            require_count("memory", memory)
        self._memory = memory or math.inf
        # The probes' two states are the lower end and this many turns further: half of one, unless the levels are odd.
        levels, span = self._phase.levels or 2, self._phase.upper - self._phase.lower
        self._far_turns, self._turn = levels // 2 / levels, span if self._phase.periodic else 2 * span

    def require(self, network: Network) -> None:
        network.require_linear("response_fit")
        reach = self._reach(network)
        fault = (
            "response_fit takes θ for the phase, as in c = exp(jθ), and with this element that gets "
            f"{max(reach, 0):.0%} of what the element can give; use zosga_adaptive, which needs no such model"
        )
        if reach < LEAST_REACH:
            raise InputError(fault)
        if reach < GOOD_REACH:
            warnings.warn(fault, stacklevel=2)

    def _reach(self, network: Network) -> float:
        """The share of the element's best gain that a perfect fit gets, over all phases that may be wanted."""
        turns = (torch.arange(CHECKED_PHASES).to(network.start) + 0.25) / CHECKED_PHASES
        theta = network.tuned_start[:1].expand(CHECKED_PHASES, -1)

        def at(phases: Tensor) -> Tensor:
            setting = self._with_turns(theta, phases[:, None].expand(-1, self._elements), self.feasible.nearest)
            whole = torch.cat(
                [network.whole_setting(one.expand(len(network.start), -1))[:1] for one in setting[:, None]]
            )
            return network.of_tuned(network.coefficients(whole[:, None]))[:, 0]

        seen_by_probes = (at(0 * turns) - at(0 * turns + self._far_turns))[0].sgn()
        wanted = torch.exp(2j * math.pi * turns)[:, None] * seen_by_probes
        best = (wanted.conj()[:, None] * at(turns)).real.amax(1).mean()
        return float(((wanted.conj() * at(turns + (self._far_turns - 0.5) / 2)).real.mean() / best).nan_to_num(0))

    def start(self, theta: Tensor, context: Context) -> State:
        batch = theta.shape[:-1]
        return super().start(theta, context) | {
            "responses": theta.new_empty((*batch, 0)),  # E comes with the first channels
            "mean_d": theta.new_empty((*batch, 0)),
            "covariance": theta.new_zeros((*batch, self._elements, 2)),
            "covariance_noise": theta.new_zeros(batch),
        }

    def _is_in_quadrature(self, state: State, context: Context, order: int) -> bool:
        """Aligning hides the part of y that would turn H. Every other round then probes ±ju, which shows it."""
        can_be = "mean_channel" in state and (self._phase.levels or 4) % 4 == 0
        return can_be and context.clock.scheduled(lambda t: t // order % 2 == 1)

    def _with_turns(self, theta: Tensor, turns: Tensor, project: Any) -> Tensor:
        """The nearest setting to phases `[..., N]`, which count turns from the parameter's lower end."""
        if not self._phase.periodic:  # two states, half a turn apart
            turns = (turns - turns.round()).abs()
        return project(torch.cat([self._phase.lower + self._turn * turns, theta[..., self._elements :]], -1))

    def propose(self, state: State, context: Context) -> Proposal:
        theta = state["theta"]
        u = context.clock.scheduled(patterns(self._elements, context.streams.seed).at, theta)
        signs = u[: self._elements].expand(*theta.shape[:-1], -1)
        turns = [(1 - sign * signs) * (self._far_turns / 2) for sign in (1, -1)]
        if self._is_in_quadrature(state, context, len(u)):
            turns = [each + 0.25 for each in turns]
        return Proposal(torch.stack([theta, *[self._with_turns(theta, each, context.project) for each in turns]]), u)

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        u, d, noise = seen.proposal.directions, seen.entries(seen.d), state["covariance_noise"]
        order, covariance = len(u), from_pairs(state["covariance"])
        y = seen.entries(seen.channels[1] - seen.channels[2]) * (
            -0.5j if self._is_in_quadrature(state, context, order) else 0.5
        )
        if state["responses"].numel():
            responses, mean_d = _as_entries(state["responses"]), _as_entries(state["mean_d"])
        else:
            responses, mean_d = y.new_zeros((*y.shape[:-1], order, y.shape[-1])), d
        share = context.clock.scheduled(lambda t: min(1.0, max(1 / (t // order + 1), order / self._memory)))
        recent = context.clock.scheduled(lambda t: min(1.0, RECENT / min(t + 1, self._memory)))

        responses, residual = fit_responses(responses, u, y, share)
        z = covariance_term(residual, d - mean_d)
        mean_d = mean_d + recent * (d - mean_d)
        covariance = covariance + recent * (u[: self._elements] * z - covariance)
        noise = (1 - recent) * (1 - recent) * noise + squared(recent * z[..., 0])
        g = mean_gradient(responses[..., : self._elements, :], mean_d, covariance, noise)
        # States that are not opposite turn every response by one angle.
        turns = torch.atan2(g.imag, g.real) / (2 * math.pi) + (self._far_turns - 0.5) / 2
        learned = {
            "theta": self._with_turns(state["theta"], turns, context.project),
            "responses": as_pairs(responses).flatten(-2),
            "mean_d": as_pairs(mean_d).flatten(-2),
            "covariance": as_pairs(covariance),
            "covariance_noise": noise,
        }
        return Update(state | learned)


class ResponseFit(Method):
    """An ask/tell optimiser that needs far fewer probes than ZoSGA, has nothing to tune, and drives discrete surfaces.

    It assumes more: that θ is each element's phase, and that the surface reflects once. `ask` gives θ and two
    opposite patterns of two states. So the first `Parameter` must be periodic, with its range as one turn of phase,
    or have two levels. Any other kind of parameter stays at its start.

    Args:
        memory: Follow a channel whose statistics change, by forgetting what is older than about this many steps.
            It should be at least twice the number of elements.

    The other arguments are those of `Method`.

    >>> import numpy as np
    >>> from zosga_torch import Parameter
    >>> optimiser = ResponseFit(np.zeros(4), power=1.0, parameters=[Parameter(levels=2)])
    >>> for _ in range(8):  # a direct path and four reflected ones, of which two arrive inverted
    ...     channels = 1 + np.exp(1j * optimiser.ask()) @ [0.1, -0.1, -0.1, 0.1]
    ...     solution = optimiser.tell(channels[:, None, None])
    >>> np.cos(optimiser.result())
    array([ 1., -1., -1.,  1.])
    """

    state = ("theta", "responses", "mean_d", "covariance", "covariance_noise")

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        memory: int | None = ResponseFitOptions.memory,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        follow(self, Fit, memory=memory)
