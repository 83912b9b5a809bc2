"""How a run takes its steps: replayed a block at a time where a recording can follow them, and else in Python."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.channel.streams import Purpose
from zosga_torch.kernels.loader import unchecked
from zosga_torch.methods.method import state_names
from zosga_torch.plugins import is_ours, is_traceable
from zosga_torch.replay.program import Outputs
from zosga_torch.replay.replay import COMPARED_PROBLEMS, FAILURES, ReadyStep, Replay, warn_of_step_by_step
from zosga_torch.replay.side_effects import SideEffectError, generators_kept
from zosga_torch.replay.steps import StepNumber
from zosga_torch.simulation.parts import Chunk, Parts
from zosga_torch.simulation.plan import RunPlan
from zosga_torch.simulation.trials import is_state_complete, require_shared_constants

DRAWS_AT_ONCE = 20
TRIED_STEPS = 3


def _users_objects(parts: Parts, learns: bool) -> list[tuple[Any, Collection[str]]]:
    """Return the user's objects that a step calls, each with the attributes that it may change."""
    network = parts.network
    objects = [network.channel.model, getattr(parts.objective.rates, "__self__", parts.objective)]
    if learns or network.has_users_effective:
        objects.append(network.element)
    if learns and parts.method.context.objective is not parts.objective:
        objects.append(parts.method.context.objective)
    found: list[tuple[Any, Collection[str]]] = [(each, ()) for each in objects]
    if learns:
        found.append((parts.method, {*state_names(parts.method), "steps", "step_size", "gradient", "context"}))
    return [(each, spared) for each, spared in found if not is_ours(type(each))]


def may_replay(plan: RunPlan, learns: bool) -> bool:
    """Tell whether all classes have promised to be traceable. The others may do anything at each step."""
    if plan.compute.backend != "fused":
        return False
    return not plan.users_groups or all(is_traceable(each) for each, _ in _users_objects(plan.sample, learns))


class Stepper(ABC):
    """Takes one kind of step for all chunks of a run."""

    learns: bool
    tried_steps: range

    def __init__(self, plan: RunPlan) -> None:
        self.plan = plan
        self.replay = Replay(functools.partial(self._prepare, plan), is_tailored=self.learns)
        self._trial = (
            self.replay if plan.for_trial is plan else Replay(functools.partial(self._prepare, plan.for_trial))
        )

    @abstractmethod
    def step(self, parts: Parts, inputs: State, number: StepNumber) -> Outputs:
        """Take one step in Python. This is the code that is recorded."""

    @abstractmethod
    def tried_inputs(self, parts: Parts) -> State:
        """Return inputs for a trial. They are the same in every shard, so that all take the same path."""

    def parts(self, plan: RunPlan, simulations: range) -> Parts:
        return plan.lent_parts(simulations)

    def _prepare(self, plan: RunPlan, inputs: State, simulations: range, number: StepNumber) -> ReadyStep:
        parts = self.parts(plan, simulations)
        own = {name: x for name, x in inputs.items() if name not in parts.data}
        parts = parts.with_data(inputs)
        if self.learns and isinstance(number, int):  # a user's load_state_dict is no side effect of the step
            parts.load(own, number)
        return ReadyStep(functools.partial(self.step, parts, own, number), _users_objects(parts, self.learns))

    def _try_out(self) -> None:
        parts = self.parts(self.plan.for_trial, range(COMPARED_PROBLEMS))
        is_built_in = not _users_objects(parts, self.learns)
        self._trial.try_out(self.tried_inputs(parts) | parts.data, self.tried_steps, is_built_in)

    @functools.cached_property
    def is_replayed(self) -> bool:
        """Whether the classes may be recorded, and a replay agrees with Python. The first read records and tries it."""
        if not may_replay(self.plan, self.learns):
            return False
        try:
            with generators_kept():
                self._try_out()
        except FAILURES as error:
            warn_of_step_by_step(error)
            return False
        return True

    def take(self, parts: Parts, inputs: State, first: int, steps: int) -> Outputs:
        """Take at least one of these steps. What each shows has the steps as its first axis."""
        if self.is_replayed:
            watch = self._trial if self.plan.users_groups else None
            try:
                return self.replay.run(inputs | parts.data, parts.streams.simulations, first, steps, watch)
            except FAILURES as error:  # on a branch that the first steps did not take
                warn_of_step_by_step(error)
                self.is_replayed = False
        shown, state = self.step(parts, inputs, first)
        return Outputs(shown[None], state)


class LearningSteps(Stepper):
    """`Parts.step`, for a block of steps."""

    learns = True
    tried_steps = range(TRIED_STEPS)

    def step(self, parts: Parts, inputs: State, number: StepNumber) -> Outputs:
        return Outputs(*parts.step(inputs, number))

    def tried_inputs(self, parts: Parts) -> State:
        return parts.first_state()

    def _try_out(self) -> None:
        require_shared_constants(self.plan)
        super()._try_out()
        if self.plan.has_users_method and not is_state_complete(self.plan, steps=TRIED_STEPS):
            name = type(self.plan.sample.method).__name__
            raise SideEffectError(f"{name} is traceable, but its steps depend on more than what it lists in state")

    def advance(self, chunk: Chunk, steps: int) -> Tensor:
        """Take up to so many `steps`, and return their metrics, `[steps, B, 3 + K]`."""
        metrics, chunk.state = self.take(chunk.parts, chunk.state, chunk.steps, steps)
        chunk.steps += len(metrics)
        return metrics


class ScoringSteps(Stepper):
    """`Parts.scores` of `setting_count` settings, for a block of draws.

    Draw i has the place `i * stride + offset` in the random streams. It is a scheduler's step `i + age`, and if
    `first_step` is given, the channel's step `i + first_step`.
    """

    learns = False
    tried_steps = range(1, 2)

    def __init__(
        self,
        plan: RunPlan,
        purpose: Purpose,
        setting_count: int,
        *,
        stride: int = 1,
        offset: int = 0,
        age: int = 0,
        first_step: int | None = None,
    ) -> None:
        super().__init__(plan)
        self._purpose = purpose
        self._setting_count = setting_count
        self._stride = stride
        self._offset = offset
        self._age = age
        self._first_step = first_step
        self._widths: dict[str, int] = {}
        """The length of each score. A draw shows them side by side."""

    def __call__(self, parts: Parts, draws: range, c: Tensor, schedule: State) -> Iterator[tuple[State, State]]:
        """Yield each block's scores `[draws, P, B, ...]`, and the `schedule` `[B, P, K]` as it is after that block."""
        while draws:
            inputs = {"c": c.movedim(1, 0)} | schedule
            block, schedule = self.take(parts, inputs, draws.start, len(draws[:DRAWS_AT_ONCE]))
            draws = draws[len(block) :]
            scores = block.movedim(2, 1).split(list(self._widths.values()), -1)
            yield dict(zip(self._widths, scores, strict=True)), schedule

    def step(self, parts: Parts, inputs: State, number: StepNumber) -> Outputs:
        """Score one draw. Here the simulations are the first axis of c, of the schedule and of the scores."""
        objective = parts.objective
        c = inputs["c"].movedim(0, 1)
        schedule = {name: inputs[name].movedim(0, 1) for name in objective.scheduler_state}
        step = None if self._first_step is None else number + self._first_step
        scores = parts.scores(self._purpose, number * self._stride + self._offset, c, schedule, step)
        self._widths = {name: x.shape[-1] for name, x in scores.items()}
        schedule = objective.observe(parts.downlink, schedule, number + self._age, scores["rates"])
        shown = torch.cat(list(scores.values()), -1)
        return Outputs(shown.movedim(1, 0), {name: x.movedim(1, 0) for name, x in schedule.items()})

    def tried_inputs(self, parts: Parts) -> State:
        start, width = parts.network.start_coefficients, parts.network.width
        c = torch.stack([start.roll(shift * width, 1) for shift in range(self._setting_count)], 1)
        return {"c": c} | parts.first_schedule(self._setting_count)

    def parts(self, plan: RunPlan, simulations: range) -> Parts:
        parts = plan.lent_parts(simulations)
        return parts if self._purpose == Purpose.LEARNING else parts.for_scoring(self._purpose, 1)[0]


def compile_ahead(plan: RunPlan) -> None:
    """Let a GPU's kernels for whole steps compile in the background, beside each other and those of the parts."""
    plan = replace(plan)  # its parts will hold unchecked kernels, so the run must not borrow them
    with contextlib.suppress(*FAILURES), unchecked():  # the run meets a failure again, and then says what it means
        for steps in (LearningSteps(plan), ScoringSteps(plan, Purpose.LEARNING, 1)):
            parts = steps.parts(plan, range(1))
            inputs = steps.tried_inputs(parts) | parts.data
            for number in steps.tried_steps:  # the first step often has a program of its own
                program = steps.replay.program_for(inputs, number)
                program.compile_ahead()
                inputs = inputs | program.empty_state(1)
