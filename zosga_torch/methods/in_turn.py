"""Response fit for two bounces, which are the same at c and at −c, so that its probes would cancel them.

H is linear in one surface while the others stay in service. So each has a fit of its own, for one round at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from zosga_torch.channel.bouncing import spans_of
from zosga_torch.clock import Clock
from zosga_torch.methods.policy import Context, State, Update
from zosga_torch.methods.rule import Observation, Proposal, Rule
from zosga_torch.network import Network

if TYPE_CHECKING:
    from zosga_torch.methods.response_fit import Fit

SHARED = ("theta", "mean_channel")


@dataclass(frozen=True)
class OwnClock(Clock):
    """It counts only one surface's steps: `length` of every `cycle`, from the `first` on."""

    outer: Clock
    first: int
    length: int
    cycle: int

    def scheduled(self, formula: Callable[[int], Any], like: Tensor | None = None) -> Any:
        return self.outer.scheduled(
            lambda t: formula(
                t // self.cycle * self.length + min(max(t % self.cycle - self.first, 0), self.length - 1)
            ),
            like,
        )


class InTurn(Rule):
    def __init__(self, whole: "Fit", parts: Sequence["Fit"]) -> None:
        super().__init__(whole.feasible, whole.aligns)
        self._whole, self._parts = whole, parts
        places = torch.arange(
            whole.feasible.elements * len(whole.feasible.parameters), device=whole.feasible.bounds.device
        )
        self._places = [
            places.view(-1, whole.feasible.elements)[:, span.start : span.stop].flatten()
            for span in spans_of(part.feasible.elements for part in parts)
        ]

    def require(self, network: Network) -> None:
        self._whole.require_phases(network)

    def _turn(self, context: Context) -> tuple[int, Context]:
        """Whose it is, and what that one sees."""
        spans = spans_of(part.rounds(context).order for part in self._parts)
        cycle, clock = spans[-1].stop, context.clock
        turn = next(i for i, span in enumerate(spans) if clock.scheduled(lambda t, s=span: t % cycle in s))  # type: ignore[misc]
        own = OwnClock(clock.step, clock, spans[turn].start, len(spans[turn]), cycle)
        return turn, context._replace(clock=own, project=self._parts[turn].feasible.nearest)

    def _own(self, state: State, turn: int) -> State:
        own = {name.partition(".")[2]: x for name, x in state.items() if name.startswith(f"{turn}.")}
        return (
            own
            | {name: state[name] for name in SHARED if name in state}
            | {"theta": state["theta"].index_select(-1, self._places[turn])}
        )

    @staticmethod
    def _named(own: State, turn: int) -> State:
        return {f"{turn}.{name}": x for name, x in own.items() if name not in SHARED}

    def start(self, theta: Tensor, context: Context) -> State:
        state = super().start(theta, context)
        for turn, part in enumerate(self._parts):
            state |= self._named(part.start(self._own(state, turn)["theta"], context), turn)
        return state

    def propose(self, state: State, context: Context) -> Proposal:
        turn, own_context = self._turn(context)
        settings, pattern = self._parts[turn].propose(self._own(state, turn), own_context)
        return Proposal(
            state["theta"].expand(len(settings), -1, -1).index_copy(-1, self._places[turn], settings), pattern
        )

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        for turn, part in enumerate(self._parts):
            state = state | self._named(part.begun(self._own(state, turn), context, seen), turn)
        turn, own_context = self._turn(context)
        own = self._parts[turn].update(self._own(state, turn), own_context, seen).state
        theta = state["theta"].index_copy(-1, self._places[turn], own["theta"])
        return Update(state | self._named(own, turn) | {"theta": theta})
