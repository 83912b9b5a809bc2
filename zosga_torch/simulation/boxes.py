"""The three boxes of a batch of simulations, and how a realization passes through them.

method ──θ──▶ network ──H──▶ objective ──rates, D──▶ method
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.estimation import estimate
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.methods.policy import Context, Oracle, Policy, State, directions
from zosga_torch.network import Network
from zosga_torch.objectives.scorer import Scorer

SCHEDULE = "objective."


def joined(of_method: State, of_objective: State) -> State:
    return of_method | {SCHEDULE + name: x for name, x in of_objective.items()} if of_objective else of_method


def apart(state: State) -> tuple[State, State]:
    own = {name.removeprefix(SCHEDULE): x for name, x in state.items() if name.startswith(SCHEDULE)}
    return {name: x for name, x in state.items() if not name.startswith(SCHEDULE)} if own else state, own


@dataclass(frozen=True)
class Boxes:
    network: Network
    objective: Scorer
    method: Policy
    streams: Streams
    error_db: float | None
    """Of the estimates that the objective and the method get in place of H."""

    @property
    def simulations(self) -> range:
        return range(self.streams.first, self.streams.first + self.streams.count)

    @property
    def data(self) -> dict[str, Tensor]:
        """All that differs between simulations, and stays the same from step to step."""
        return self.network.data | self.objective.data

    def using(self, data: dict[str, Tensor]) -> "Boxes":
        return replace(self, network=self.network.using(data), objective=self.objective.using(data))

    def scoring(self, purpose: Purpose, draws: int) -> tuple["Boxes", int]:
        """Those to score with, and how many of the `draws` they need."""
        channel, draws = self.network.channel.scoring(purpose, draws, self.error_db is not None)
        return replace(self, network=self.network.over(channel)), draws

    def context(self, purpose: Purpose, clock: Clock, objective: Scorer | None = None) -> Context:
        feasible = self.method.feasible
        shape = (self.streams.count, feasible.elements * len(feasible.parameters))
        normal = functools.partial(directions, self.streams, clock, shape)
        return Context(
            clock,
            self.streams,
            feasible.nearest,
            normal,
            Oracle(self.network, objective or self.objective, purpose, clock),
        )

    def first_schedule(self, *settings: int) -> State:
        """The objective's state, `[B, *settings, K]`."""
        shape = (self.streams.count, *settings, len(self.objective.downlink.budget.weights))
        return {name: self.network.start.new_zeros(shape) for name in self.objective.STATE}

    def first_state(self) -> State:
        theta = self.method.feasible.nearest(self.network.tuned_start)
        return joined(self.method.start(theta, self.context(Purpose.LEARNING, Clock(0))), self.first_schedule())

    def settings_per_step(self, state: State) -> int:
        return (
            len(self.method.ask(apart(state)[0], self.context(Purpose.LEARNING, Clock(0)))[0])
            if self.method.has_setting
            else 1
        )

    def step(self, state: State, clock: Clock) -> tuple[Tensor, State]:
        """One realization. It shows `[B, 3 + K]`: the value, the step size, the gradient's norm, and the rates."""
        state, schedule = apart(state)
        context = self.context(Purpose.LEARNING, clock, self.objective.scheduled(schedule))
        realization = context.oracle.realization  # first, so that a replay's later buffers reuse its scratch memory
        c, note = self.method.ask(state, context)
        seen = h = realization.effective(c)
        if self.error_db is not None:
            seen = estimate(h, self.error_db, self.streams, Purpose.ESTIMATION, clock.step)
        solution, (state, step_size, gradient) = self.method.tell(state, context, note, seen)
        value, rates = solution.sum_rate, solution.rates
        if self.error_db is not None:
            rates = self.objective.downlink.over_band(self.objective.true_rates(h[0], solution.precoder))
            value = self.objective.weighted(rates)
        schedule, value = self.objective.observe(schedule, clock, rates, value)
        zeros, norms = (
            torch.zeros_like(value),
            math.nan if gradient is None else gradient.detach().square().sum(-1).sqrt(),
        )
        columns = [value, zeros + (math.nan if step_size is None else step_size), zeros + norms]
        return torch.cat([torch.stack(columns, -1), rates], -1), joined(state, schedule)

    def scores(self, purpose: Purpose, clock: Clock, c: Tensor, schedule: State) -> State:
        """What one realization gives for c `[P, B, N]`: the start, a result, its roundings. Each is `[P, B, ...]`.

        There are the users' `rates`, and where they apply `subcarrier_sum_rate` and `radiated_power`. Each setting
        has a `schedule` of its own, `[P, B, K]`.
        """
        of_result = self.objective.scheduled({name: x[min(1, len(c) - 1)] for name, x in schedule.items()})
        context, objective = self.context(purpose, clock, of_result), self.objective.scheduled(schedule)
        realization, element, downlink = context.oracle.realization, self.network.element, objective.downlink
        seen = h = realization.of_whole(c := self.method.deployed(c, context))
        if self.error_db is not None:  # every setting meets the same errors, so that the gain stays a paired difference
            errors = Purpose.ESTIMATION if purpose == Purpose.LEARNING else Purpose.EVALUATION_ESTIMATION
            seen = torch.cat([estimate(one[None], self.error_db, self.streams, errors, clock.step) for one in h])
        radiates = element.radiates and objective.has_precoder
        precoder = objective.solve(seen).precoder if radiates or self.error_db is not None else None
        rates = objective.rates(h) if precoder is None else objective.true_rates(h, precoder)
        scores = {"rates": downlink.over_band(rates)}
        if rates.shape[2:-1].numel() > 1:
            scores["subcarrier_sum_rate"] = self.objective.weighted(rates)
        if radiates and precoder is not None:
            scores["radiated_power"] = element.radiated(realization.links, c, downlink.beams(precoder))[..., None]
        return scores

    def require_finite(self, is_finite: np.ndarray, when: str) -> None:
        if not is_finite.all():
            raise InputError(
                f"a non-finite value arose in simulation {self.simulations[int(is_finite.argmin())]} {when}; check "
                "scenario.power_dbm, scenario.noise_dbm and method.step_size, or try precision=double"
            )


class Chunk:
    """Boxes, and how far they have learned."""

    def __init__(self, boxes: Boxes) -> None:
        self.boxes, self.state, self.steps = boxes, boxes.first_state(), 0

    def step(self) -> Tensor:
        observed, self.state = self.boxes.step(self.state, Clock(self.steps))
        self.steps += 1
        return observed

    def snapshot(self) -> State:
        """A user's method may change its state in place."""
        return {name: tensor.clone() for name, tensor in self.state.items()}

    def doubt(self) -> str | None:
        return self.boxes.method.doubt(apart(self.state)[0], self.boxes.context(Purpose.LEARNING, Clock(self.steps)))

    def learned(self) -> Tensor:
        """θ `[B, S]` of all elements."""
        return self.boxes.network.whole_setting(self.boxes.method.result(apart(self.state)[0], self.steps))
