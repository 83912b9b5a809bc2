"""A learning rule: it proposes settings, and moves θ by what the channels at them show."""

from typing import Any, NamedTuple

from torch import Tensor

from zosga_torch.methods.phase_reference import aligned, unaligned_start
from zosga_torch.methods.policy import Context, Policy, State, Update
from zosga_torch.surface.feasible import FeasibleSet


class Proposal(NamedTuple):
    settings: Tensor
    """`[P, ..., S]`. The first is in service."""
    directions: Any = None


class Observation(NamedTuple):
    """H and D are arrays of one shape, behind θ's batch axes. A rule knows no more of them."""

    proposal: Proposal
    channels: Tensor
    """H at each setting, along the first axis."""
    d: Tensor
    """∂F/∂conj(H) at the first."""

    def entries(self, h: Tensor) -> Tensor:
        """Arrays like H, with all their own axes as one."""
        return h.flatten(self.proposal.settings.ndim - 2 - self.d.ndim)

    def matrix(self, h: Tensor) -> Tensor:
        """The same, with their last axis apart."""
        return h.flatten(self.proposal.settings.ndim - 2 - self.d.ndim, -2)


class Rule(Policy):
    has_opposite_probes = False

    def __init__(self, feasible: FeasibleSet, align_phase: bool = False) -> None:
        super().__init__(feasible)
        self.aligns = align_phase

    def propose(self, state: State, context: Context) -> Proposal:
        return Proposal(state["theta"][None])

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        return Update(state)

    def start(self, theta: Tensor, context: Context) -> State:
        return {"theta": theta} | ({"mean_channel": unaligned_start(theta)} if self.aligns else {})

    def ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        proposal = self.propose(state, context)
        return context.oracle.network.coefficients(proposal.settings), proposal

    def tell(self, state: State, context: Context, note: Any, channels: Tensor) -> tuple[Any, Update]:
        precoding = context.oracle.objective.solve(channels[0])
        d = precoding.d
        if self.aligns:
            mean, channels, d = aligned(state["mean_channel"], channels, d, context.clock)
            state = state | {"mean_channel": mean}
        return precoding, self.update(state, context, Observation(note, channels, d))


class Still(Rule):
    """θ stays at its start."""

    learning_steps = 0
