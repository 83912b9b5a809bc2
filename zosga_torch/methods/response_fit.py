"""Response fit: estimate every element's response from a few probes. This method is ours, and not the paper's.

Where the surface reflects once, H = H_d + Σ_n c_n a_n whatever the propagation. One step, on one realization:

1. Observe H in service, and get D.
2. Probe c = u and c = −u for a pattern u of ±1. Half their difference is y = Σ_n u_n a_n.
3. Estimate g_n = E ∂F/∂conj(c_n) from all such y and D (responses.py), and set c_n to the state nearest to it in phase.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.checks import InputError, require_count
from zosga_torch.methods.catalogue import ResponseFitOptions
from zosga_torch.methods.in_turn import InTurn
from zosga_torch.methods.method import Method, follow
from zosga_torch.methods.patterns import patterns
from zosga_torch.methods.policy import Context, Policy, State, Update
from zosga_torch.methods.refined import RefinedMeans
from zosga_torch.methods.responses import Means, Probed, Rounds
from zosga_torch.methods.rule import Observation, Proposal, Rule
from zosga_torch.network import Network
from zosga_torch.surface.feasible import FeasibleSet

LEAST_REACH, GOOD_REACH, CHECKED_PHASES = 0.5, 0.75, 48
DRIFTING_HASTE = 2
"""With two bounces, a surface's responses change as the others learn."""


class Fit(Rule):
    has_opposite_probes = True

    def __init__(
        self,
        feasible: FeasibleSet,
        *,
        memory: int | None,
        adaptive: bool = False,
        align_phase: bool = False,
        haste: float = 1,
    ) -> None:
        super().__init__(feasible, align_phase)
        self._options = {"memory": memory, "adaptive": adaptive, "align_phase": align_phase}
        self._means, self._haste = (RefinedMeans if adaptive else Means)(feasible.elements), haste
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

    def suited_to(self, network: Network) -> Policy:
        if not network.traits.bounces or network.element.width > 1:
            return self
        options: Any = self._options | {"haste": DRIFTING_HASTE if len(network.tuned_sizes) > 1 else 1}
        return InTurn(self, [Fit(self.feasible.of_elements(size), **options) for size in network.tuned_sizes])

    def require(self, network: Network) -> None:
        self.require_phases(network)
        network.require_linear(
            "response_fit", "method=response_fit, by name" if network.traits.bounces else "zosga_adaptive"
        )

    def require_phases(self, network: Network) -> None:
        if network.element.width > 1:
            raise InputError(
                "response_fit sets one phase for each element, and this surface has more to set; use zosga_adaptive"
            )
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
        return super().start(theta, context) | self._means.start(theta[..., 0])

    def rounds(self, context: Context) -> Rounds:
        return Rounds(patterns(self._elements, context.streams.seed).order, self._memory, self._haste)

    def begun(self, state: State, context: Context, seen: Observation) -> State:
        """The first channels tell their size."""
        d = seen.matrix(seen.d)
        if not state["responses"].numel():
            return self._means.begun(state, d, self.rounds(context).order)
        if not self._means.fits(state, d):
            raise InputError(
                f"response fit has learned on channels of another size than {list(d.shape[-2:])}; keep their size, or "
                "start a new optimiser from this one's result()"
            )
        return state

    def doubt(self, state: State, context: Context) -> str | None:
        return self._means.doubt(state, self.rounds(context), context.clock.step)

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
        rounds, (in_service, plus, minus) = self.rounds(context), seen.matrix(seen.channels).unbind(0)
        y = (plus - minus) * (-0.5j if self._is_in_quadrature(state, context, rounds.order) else 0.5)
        both = torch.stack([in_service, in_service - (plus + minus) * 0.5], -3)
        probed = Probed(seen.proposal.directions, y, seen.matrix(seen.d), both)
        learned, g = self._means.update(self.begun(state, context, seen), context, rounds, probed)
        # States that are not opposite turn every response by one angle.
        turns = torch.atan2(g.imag, g.real) / (2 * math.pi) + (self._far_turns - 0.5) / 2
        return Update(state | learned | {"theta": self._with_turns(state["theta"], turns, context.project)})


class ResponseFit(Method):
    """An ask/tell optimiser that needs far fewer probes than ZoSGA, has nothing to tune, and drives discrete surfaces.

    It assumes more: that θ is each element's phase, and that the surface reflects once. `ask` gives θ and two
    opposite patterns of two states. So the first `Parameter` must be periodic, with its range as one turn of phase,
    or have two levels. Any other kind of parameter stays at its start.

    Args:
        memory: Follow a channel whose statistics change, by forgetting what is older than about this many steps.
            It should be at least twice the number of elements.
        adaptive: Recommended. It needs about half the probes, and copes with users who move.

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

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array = 1.0,
        *,
        memory: int | None = ResponseFitOptions.memory,
        adaptive: bool = ResponseFitOptions.adaptive,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        follow(self, Fit, memory=memory, adaptive=bool(adaptive))
