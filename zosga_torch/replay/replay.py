"""Many steps as one kernel. A step's own code is recorded once, held to what Python computes, and replayed."""

import contextlib
import math
import os
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.build import seconds_compiling
from zosga_torch.kernels.launch import recorded_by
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.side_effects import SideEffectError, generators_kept, without_side_effects
from zosga_torch.replay.steps import StepNumber
from zosga_torch.replay.symbols import NotRecordableError

LAUNCH_SECONDS = 0.25
MOST_IN_FLIGHT = 2


class Pace:
    """Sizes each launch by the time that earlier ones took, so that it lasts about `LAUNCH_SECONDS`."""

    def __init__(self) -> None:
        self.work = 1.0
        """The simulation-steps of a launch. So a pace that few simulations set is a safe one for many."""
        self._in_flight = deque[tuple[int, Any, Any]]()

    def steps(self, simulations: int) -> int:
        """Return the steps of the next launch."""
        if len(self._in_flight) >= MOST_IN_FLIGHT:
            work, began, ended = self._in_flight.popleft()
            ended.synchronize()
            self._learn(work, began.elapsed_time(ended) / 1000)
        return max(1, int(self.work / simulations))

    def _learn(self, work: int, seconds: float) -> None:
        self.work = work * LAUNCH_SECONDS / max(seconds, 1e-6)

    @contextlib.contextmanager
    def timing(self, work: int, device: torch.device) -> Iterator[None]:
        """Time the launch within. A GPU times itself, and is asked once it has another launch to go on with."""
        if device.type == "cuda":
            stream = torch.cuda.current_stream(device)
            began = stream.record_event(torch.cuda.Event(enable_timing=True))
            yield
            self._in_flight.append((work, began, stream.record_event(torch.cuda.Event(enable_timing=True))))
        else:
            clock = time.perf_counter()
            yield
            self._learn(work, time.perf_counter() - clock)


COMPARED_PROBLEMS = 16
TOLERANCE = 1e-2
ROUNDINGS = 64
CHECKS_APART = 8
"""A user's classes are held to Python again whenever a run has become so many times as long."""
LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__, np.__file__))
FAILURES = (NotRecordableError, SideEffectError, KernelUnavailableError, OverflowError)
"""After one of these, a run goes on step by step."""
passed_trials: set[Hashable] = set()
"""The outlines of the programs that agreed with Python in this process."""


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


def _largest(x: Tensor) -> Tensor:
    return x.detach().abs().reshape(len(x), -1).amax(1)


def require_agreement(replayed: Tensor, expected: Tensor, before: Tensor | None = None) -> None:
    """Hold each problem to Python's result, or to the change that this made from `before`.

    One problem may differ, as rounding may put it on the other side of a threshold.
    """
    if not expected.numel():
        return
    size = _largest(expected)
    precision = torch.finfo(size.dtype)
    if before is not None and before.shape == expected.shape:
        size = torch.minimum(size, _largest(expected - before) + ROUNDINGS * precision.eps * size / TOLERANCE)
    size = size + size.mean() / 10 + precision.tiny  # in some problems, a gradient is nothing but rounding
    errors = (_largest(replayed - expected) / size).nan_to_num(math.inf)
    error = float(errors.topk(min(2, len(errors))).values[-1])
    if error > TOLERANCE:
        raise KernelUnavailableError(f"a replayed step differs from Python's by {error:.2g}")


class ReadyStep(NamedTuple):
    """One step that is ready to be taken."""

    take: Callable[[], Outputs]
    users_objects: Sequence[tuple[Any, Collection[str]]] = ()
    """The user's objects that it calls, each with the attributes that it may change."""


class Replay:
    """Replays one kind of step. It records another program where the step takes another branch, or other shapes.

    Args:
        prepare: Returns the `ReadyStep` for some inputs, the problems that they belong to, and the step's number. It
            gets symbols for a recording, and tensors for Python's result.
        programs: The recordings so far, if they outlive this object.
        is_tailored: As for a `Program`. It is for the steps that take most of the time.
    """

    def __init__(
        self,
        prepare: Callable[[State, range, StepNumber], ReadyStep],
        programs: list[Program] | None = None,
        is_tailored: bool = False,
    ) -> None:
        self._prepare = prepare
        self._is_tailored = is_tailored
        self.programs = [] if programs is None else programs
        self.pace = Pace()
        self._checked_until: dict[Program, int] = {}

    def _record(self, symbols: State, number: StepNumber) -> Outputs:
        with recorded_by(None):
            step = self._prepare(symbols, range(1), number)
        with without_side_effects(step.users_objects):
            try:
                return step.take()
            except (*FAILURES, MemoryError):
                raise
            except Exception as error:  # a user's code may fail on symbols in any way
                if not step.users_objects:
                    raise
                raise NotRecordableError(f"this code ({type(error).__name__}: {error})") from error

    def program_for(self, inputs: State, number: int) -> Program:
        program = next((program for program in self.programs if program.serves(inputs, number, 1)), None)
        if program is None:
            program = Program(self._record, inputs, number, self._is_tailored)
            self.programs.append(program)
        return program

    def hold_to_python(self, inputs: State, problems: range, number: int) -> State:
        """Compare one replayed step with Python's, and return the inputs of the next."""
        with generators_kept():
            copies = {name: x.clone() for name, x in inputs.items()}  # a user's method may change them in place
            step = self._prepare(copies, problems, number)
            with without_side_effects(step.users_objects):
                expected = step.take()
            for tensor in [x for name, after in expected.state.items() for x in (inputs[name], after)]:
                if not (tensor.is_floating_point() or tensor.is_complex()) or tensor.shape[:1] != (len(problems),):
                    raise NotRecordableError("a state that is not real or complex, with a row for each simulation")
            replayed = self.program_for(inputs, number).run(inputs, len(problems), problems.start, number, 1)
        require_agreement(replayed.each_step[0].nan_to_num(), expected.each_step.nan_to_num())
        for name, tensor in expected.state.items():
            require_agreement(replayed.state[name], tensor, inputs[name] if step.users_objects else None)
        return inputs | expected.state

    def try_out(self, inputs: State, numbers: range, is_built_in: bool) -> None:
        """Hold these steps of `COMPARED_PROBLEMS` problems to Python's. Built-in parts need that once in a process."""
        outline = self.program_for(inputs, numbers[0]).outline if is_built_in else None
        if outline in passed_trials:
            return
        for number in numbers:
            inputs = self.hold_to_python(inputs, range(COMPARED_PROBLEMS), number)
        if is_built_in:
            passed_trials.add(outline)

    def run(self, inputs: State, problems: range, first: int, steps: int, watch: "Replay | None" = None) -> Outputs:
        """Take at least one of these steps. `watch` is held to Python for each program, and now and then again."""
        program = self.program_for(inputs, first)
        if watch and first >= self._checked_until.get(program, first):
            compared = {name: x[:COMPARED_PROBLEMS] for name, x in inputs.items()}
            watch.hold_to_python(compared, problems[:COMPARED_PROBLEMS], first)
            self._checked_until[program] = CHECKS_APART * max(first, CHECKS_APART)
        steps = program.serves(inputs, first, min(steps, self.pace.steps(len(problems))))
        with self.pace.timing(steps * len(problems), next(iter(inputs.values())).device):
            return program.run(inputs, len(problems), problems.start, first, steps)
