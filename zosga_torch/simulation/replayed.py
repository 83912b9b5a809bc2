"""Whole blocks of steps as one kernel. The parts' own code is recorded once, held to Python's result, and replayed."""

import contextlib
import os
import time
import traceback
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.cache import seconds_compiling
from zosga_torch.kernels.launch import recorded_by
from zosga_torch.kernels.loader import unchecked
from zosga_torch.methods.method import state_names
from zosga_torch.objectives.objective import State
from zosga_torch.plugins import is_ours, is_traceable
from zosga_torch.replay.agreement import COMPARED_PROBLEMS, require_agreement
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.steps import StepNumber
from zosga_torch.replay.symbols import NotRecordableError
from zosga_torch.simulation.fingerprint import generators_kept
from zosga_torch.simulation.hidden_state import is_state_complete
from zosga_torch.simulation.pace import Pace
from zosga_torch.simulation.parts import Chunk, Parts
from zosga_torch.simulation.plan import RunPlan
from zosga_torch.simulation.side_effects import SideEffectError, without_side_effects

DRAWS_AT_ONCE = 20
TRIED_STEPS = 3
CHECKS_APART = 8
"""A user's classes are held to Python again whenever a run has become so many times as long."""
LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__, np.__file__))
FAILURES = (NotRecordableError, SideEffectError, KernelUnavailableError, OverflowError)
"""After one of these, a run goes on step by step."""

passed_trials: set[Hashable] = set()
"""The outlines of the programs that agreed with Python in this process. Built-in parts need that trial only once."""


def working_seconds() -> float:
    """Return the time on a clock that stands still while this thread waits for a compiler."""
    return time.perf_counter() - seconds_compiling()


def _users_line(error: BaseException) -> str:
    """Return the last line of a user's code that led to an error, with its place."""
    frames = [*traceback.extract_tb(error.__traceback__)]
    if error.__cause__:
        frames += traceback.extract_tb(error.__cause__.__traceback__)
    for frame in reversed(frames):
        if not frame.filename.startswith(LIBRARIES) and frame.filename != contextlib.__file__:
            place = f", at {frame.filename}:{frame.lineno}"
            return f"{place}: {frame.line}" if frame.line else place
    return ""


def warn_of_step_by_step(error: Exception) -> None:
    if isinstance(error, OverflowError):  # Python's share of so large a step is nothing
        return
    cause = str(error)
    if isinstance(error, NotRecordableError):
        cause = f"a recording cannot follow {error}{_users_line(error)}"
    warnings.warn(f"running step by step, which is slower: {cause}", RuntimeWarning, stacklevel=2)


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
    if not plan.users_groups:
        return True
    return all(is_traceable(each) for each, _ in _users_objects(plan.parts(range(1)), learns))


def _recorded(parts: Parts, learns: bool, call: Callable[[], Outputs]) -> Outputs:
    """Call a step of `parts` on symbols. A user's code that meets them may fail in any way."""
    with recorded_by(None):
        objects = _users_objects(parts, learns)
    with without_side_effects(objects):
        try:
            return call()
        except (*FAILURES, MemoryError):
            raise
        except Exception as error:
            if not objects:
                raise
            raise NotRecordableError(f"this code ({type(error).__name__}: {error})") from error


class Replay:
    """One kind of step, for all chunks of a run. It records another program where the step takes another branch.

    `check` holds a step of a few simulations to Python. It is called for each program, and now and then again.
    """

    def __init__(self, step: Callable[[State, StepNumber], Outputs]) -> None:
        self._step = step
        self.check: Callable[[State, range, int], Any] | None = None
        self.pace = Pace()
        self.programs: list[Program] = []
        self._checked_until: dict[Program, int] = {}

    def program_for(self, inputs: State, step: int) -> Program:
        program = next((program for program in self.programs if program.serves(inputs, step, 1)), None)
        if program is None:
            program = Program(self._step, inputs, step)
            self.programs.append(program)
        return program

    def one_step(self, inputs: State, simulations: range, step: int) -> Outputs:
        each_step, state = self.program_for(inputs, step).run(inputs, len(simulations), simulations.start, step, 1)
        return Outputs(each_step[0], state)

    def run(self, inputs: State, simulations: range, first: int, steps: int) -> Outputs:
        """Take at least one of these steps."""
        program = self.program_for(inputs, first)
        if self.check and first >= self._checked_until.get(program, first):
            compared = {name: x[:COMPARED_PROBLEMS] for name, x in inputs.items()}
            with generators_kept():
                self.check(compared, simulations[:COMPARED_PROBLEMS], first)
            self._checked_until[program] = CHECKS_APART * max(first, CHECKS_APART)
        steps = program.serves(inputs, first, min(steps, self.pace.steps(len(simulations))))
        with self.pace.timing(steps * len(simulations), next(iter(inputs.values())).device):
            return program.run(inputs, len(simulations), simulations.start, first, steps)


def _require_shared_constants(several: Parts, one: Parts) -> None:
    """Refuse a tensor outside the state that differs between simulations. A recording would hold only the first's."""
    method = several.method
    for name, value in vars(method).items():
        own = getattr(one.method, name, None)
        if name in state_names(method) or not isinstance(value, Tensor):
            continue
        if (
            isinstance(own, Tensor)
            and own.shape != value.shape
            and (value.shape[1:] != own.shape[1:] or (value != own).any())
        ):
            raise SideEffectError(
                f"{type(method).__name__} is traceable, but self.{name} differs between simulations; list it in state"
            )


class ReplayedLearning:
    """`Chunk.step` for a block of steps."""

    def __init__(self, plan: RunPlan) -> None:
        self._plan = plan
        self.replay = Replay(self._record)

    @classmethod
    def where_possible(cls, plan: RunPlan) -> "ReplayedLearning | None":
        if not may_replay(plan, learns=True):
            return None
        trial = cls(plan.for_trial())
        try:
            with generators_kept():
                trial._try_out()
        except FAILURES as error:
            warn_of_step_by_step(error)
            return None
        learning = trial if trial._plan is plan else cls(plan)
        learning.replay.check = trial._hold_to_python if plan.users_groups else None
        return learning

    @classmethod
    def compile_ahead(cls, plan: RunPlan) -> None:
        """Let a GPU's kernel for whole steps compile in the background, beside those of the parts."""
        if plan.compute.device.type != "cuda" or plan.users_groups:
            return
        with contextlib.suppress(*FAILURES):  # the run meets them again, and then says what they mean
            chunk = Chunk(plan.parts(range(1)))
            inputs = chunk.state | chunk.parts.data
            with unchecked():
                cls(plan).replay.program_for(inputs, 0).compile_ahead()

    def advance(self, chunk: Chunk, steps: int) -> Tensor:
        """Take up to so many `steps`, and return their metrics, `[steps, B, 3 + K]`."""
        inputs = chunk.state | chunk.parts.data
        metrics, chunk.state = self.replay.run(inputs, chunk.parts.simulations, chunk.steps, steps)
        chunk.steps += len(metrics)
        return metrics

    def _record(self, symbols: State, step: StepNumber) -> Outputs:
        with recorded_by(None):
            parts = self._plan.parts(range(1))
            state = {name: symbols[name] for name in parts.first_state()}
            parts = parts.with_data(symbols)
        return _recorded(parts, True, lambda: Outputs(*parts.step(state, step)))

    def _hold_to_python(self, inputs: State, simulations: range, step: int) -> State:
        """Compare one step, and return Python's state after it."""
        parts = self._plan.parts(simulations)
        objects = _users_objects(parts, learns=True)
        before = {name: inputs[name] for name in parts.first_state()}
        own = {name: x.clone() for name, x in before.items()}  # a user's method may change them in place
        parts.load(own, step)
        with without_side_effects(objects):
            metrics, after = parts.step(own, step)
        for tensor in (*before.values(), *after.values()):
            if not (tensor.is_floating_point() or tensor.is_complex()) or tensor.shape[:1] != (len(simulations),):
                raise NotRecordableError("a state that is not real or complex, with a row for each simulation")
        replayed = self.replay.one_step(before | parts.data, simulations, step)
        require_agreement(replayed.each_step.nan_to_num(), metrics.nan_to_num())
        for name, tensor in after.items():
            require_agreement(replayed.state[name], tensor, before[name] if objects else None)
        return after

    def _try_out(self) -> None:
        """Hold a user's classes to their promise, and the first replayed steps to Python's."""
        simulations = range(COMPARED_PROBLEMS)
        parts = self._plan.parts(simulations)
        state = parts.first_state()
        is_users_method = not is_ours(type(parts.method))
        if is_users_method:
            _require_shared_constants(parts, self._plan.parts(range(1)))
        has_users_class = bool(_users_objects(parts, learns=True))
        outline = None if has_users_class else self.replay.program_for(state | parts.data, 0).outline
        if outline in passed_trials:
            return
        for step in range(TRIED_STEPS):
            state = self._hold_to_python(state, simulations, step)
        if is_users_method and not is_state_complete(self._plan, steps=TRIED_STEPS):
            raise SideEffectError(
                f"{type(parts.method).__name__} is traceable, but its steps depend on more than what it lists in state"
            )
        if outline is not None:
            passed_trials.add(outline)


class ReplayedDraws:
    """`Parts.scores` for a block of draws.

    Draw i has the place `i * stride + offset` in the random streams. It is a scheduler's step `i + age`, and if
    `first_step` is given, the channel's step `i + first_step`.
    """

    def __init__(
        self,
        plan: RunPlan,
        purpose: Purpose,
        *,
        stride: int = 1,
        offset: int = 0,
        age: int = 0,
        first_step: int | None = None,
    ) -> None:
        self._plan = plan
        self._purpose = purpose
        self._stride = stride
        self._offset = offset
        self._age = age
        self._first_step = first_step
        self._replay = Replay(self._record)
        self._is_possible: bool | None = None
        self._widths: dict[str, int] = {}
        """The length of each score. A draw shows them side by side."""

    def __call__(self, parts: Parts, draws: range, c: Tensor, schedule: State) -> Iterator[tuple[State, State]]:
        """Yield each block's scores `[draws, P, B, ...]`, and the `schedule` `[B, P, K]` as it is after that block."""
        while draws:
            block, schedule = self._next_block(parts, draws, {"c": c.movedim(1, 0)} | schedule)
            draws = draws[len(block) :]
            scores = block.movedim(2, 1).split(list(self._widths.values()), -1)
            yield dict(zip(self._widths, scores, strict=True)), schedule

    def _next_block(self, parts: Parts, draws: range, inputs: State) -> Outputs:
        try:
            if self._is_possible is None:
                self._is_possible = may_replay(self._plan, learns=False)
                if self._is_possible:
                    trial = self._for_trial()
                    with generators_kept():
                        trial._try_out(inputs["c"].shape[1])  # noqa: SLF001
                    self._replay.check = trial._hold_to_python if self._plan.users_groups else None  # noqa: SLF001
            if self._is_possible:
                return self._replay.run(inputs | parts.data, parts.simulations, draws.start, len(draws[:DRAWS_AT_ONCE]))
        except FAILURES as error:
            warn_of_step_by_step(error)
            self._is_possible = False
        metrics, schedule = self._draw(parts, inputs, draws.start)
        return Outputs(metrics[None], schedule)

    def _for_trial(self) -> "ReplayedDraws":
        plan = self._plan.for_trial()
        if plan is self._plan:
            return self
        keywords = {"stride": self._stride, "offset": self._offset, "age": self._age}
        return ReplayedDraws(plan, self._purpose, first_step=self._first_step, **keywords)

    def _parts(self, simulations: range) -> Parts:
        parts = self._plan.parts(simulations)
        return parts if self._purpose == Purpose.LEARNING else parts.for_scoring(self._purpose, 1)[0]

    def _draw(self, parts: Parts, inputs: State, draw: StepNumber) -> Outputs:
        """Score one draw. Here the simulations are the first axis of c, of the schedule and of the scores."""
        objective = parts.objective
        c = inputs["c"].movedim(0, 1)
        schedule = {name: inputs[name].movedim(0, 1) for name in objective.scheduler_state}
        step = None if self._first_step is None else draw + self._first_step
        scores = parts.scores(self._purpose, draw * self._stride + self._offset, c, schedule, step)
        self._widths = {name: x.shape[-1] for name, x in scores.items()}
        schedule = objective.observe(parts.downlink, schedule, draw + self._age, scores["rates"])
        metrics = torch.cat(list(scores.values()), -1)
        return Outputs(metrics.movedim(1, 0), {name: x.movedim(1, 0) for name, x in schedule.items()})

    def _record(self, symbols: State, draw: StepNumber) -> Outputs:
        with recorded_by(None):
            parts = self._parts(range(1)).with_data(symbols)
        return _recorded(parts, False, lambda: self._draw(parts, symbols, draw))

    def _hold_to_python(self, inputs: State, simulations: range, draw: int) -> None:
        parts = self._parts(simulations)
        with without_side_effects(_users_objects(parts, learns=False)):
            expected = self._draw(parts, inputs, draw)
        replayed = self._replay.one_step(inputs | parts.data, simulations, draw)
        require_agreement(replayed.each_step, expected.each_step)
        for name, tensor in expected.state.items():
            require_agreement(replayed.state[name], tensor)

    def _try_out(self, settings: int) -> None:
        """Hold one draw to Python's, on the same simulations in every shard, so that all take the same path."""
        parts = self._parts(range(COMPARED_PROBLEMS))
        network = parts.network
        c = torch.stack([network.start_coefficients.roll(shift * network.width, 1) for shift in range(settings)], 1)
        inputs = {"c": c} | parts.first_schedule(settings)
        has_users_class = bool(_users_objects(parts, learns=False))
        outline = None if has_users_class else self._replay.program_for(inputs | parts.data, 1).outline
        if outline not in passed_trials:
            self._hold_to_python(inputs, parts.simulations, 1)
        if outline is not None:
            passed_trials.add(outline)
