"""Whole blocks of steps as one kernel. The boxes' own code is recorded once, and then replayed."""

import math
import time
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import KernelUnavailableError
from zosga_torch.clock import Clock
from zosga_torch.kernels.cache import seconds_compiling
from zosga_torch.kernels.launch import recorded_by
from zosga_torch.methods.policy import State
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.symbols import NotRecordableError
from zosga_torch.simulation.blueprint import VETTED_SIMULATIONS, Blueprint
from zosga_torch.simulation.boxes import Boxes, Chunk
from zosga_torch.simulation.pace import Pace

DRAWS_AT_ONCE = 20
VETTED_STEPS, VETTED_TOLERANCE = 3, 1e-2


def working_seconds() -> float:
    """A clock that stands still while this thread waits for a compiler."""
    return time.perf_counter() - seconds_compiling()


class Replay:
    """One kind of step, for all chunks of a run."""

    def __init__(self, step: Callable[[dict[str, Tensor], Clock], Outputs]) -> None:
        self._step, self.programs, self.pace = step, list[Program](), Pace()

    def run(self, inputs: dict[str, Tensor], simulations: range, first: int, steps: int) -> Outputs:
        """It may take fewer steps, and at least one."""
        program = next((program for program in self.programs if program.serves(inputs, first, 1)), None)
        if program is None:
            self.programs.append(program := Program(self._step, inputs, first))
        steps = program.serves(inputs, first, min(steps, self.pace.steps(len(simulations))))
        with self.pace.timing(steps * len(simulations), next(iter(inputs.values())).device):
            return program.run(inputs, len(simulations), simulations.start, first, steps)


def _disagreement(ours: Tensor, theirs: Tensor) -> float:
    """A median over simulations, as rounding may put one on the other side of a threshold."""
    error, size = (x.abs().reshape(len(x), -1).amax(1) for x in (ours - theirs, theirs))
    return float((error / size.clamp(min=torch.finfo(size.dtype).tiny)).nan_to_num(math.inf).median())


def _require_agreement(pairs: list[tuple[Tensor, Tensor]]) -> None:
    if (error := max(_disagreement(*pair) for pair in pairs)) > VETTED_TOLERANCE:
        raise KernelUnavailableError(f"a replayed step differs from Python's by {error:.2g}")


def _or_step_by_step(prepare: Callable[[], None]) -> bool:
    try:
        prepare()
    except OverflowError:  # Python's share of such a step is nothing
        return False
    except (NotRecordableError, KernelUnavailableError) as error:
        cause = f"a recording cannot follow {error}" if isinstance(error, NotRecordableError) else error
        warnings.warn(f"running step by step, which is slower: {cause}", RuntimeWarning, stacklevel=2)
        return False
    return True


def _can_replay(blueprint: Blueprint, *groups: str) -> bool:
    """The user's classes may do anything at each step, so they run step by step."""
    return blueprint.compute.backend == "fused" and not set(groups) & set(blueprint.users_groups)


class ReplayedLearning:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self.replay = blueprint, Replay(self._record)

    @classmethod
    def where_possible(cls, blueprint: Blueprint) -> "ReplayedLearning | None":
        """It is first held to the steps that Python takes."""
        learning = cls(blueprint)
        is_ours = _can_replay(blueprint, "scenario", "amplitude", "objective", "method")
        return learning if is_ours and _or_step_by_step(learning.vet) else None

    def vet(self) -> None:
        boxes = self._blueprint.boxes(range(VETTED_SIMULATIONS))
        replayed, stepped = Chunk(boxes), Chunk(boxes)
        for _ in range(VETTED_STEPS):
            replayed.state = stepped.state
            pairs = [(self.advance(replayed, 1)[0].nan_to_num(), stepped.step().nan_to_num())]
            _require_agreement(pairs + [(replayed.state[name], tensor) for name, tensor in stepped.state.items()])

    def _record(self, symbols: dict[str, Tensor], clock: Clock) -> Outputs:
        with recorded_by(None):
            boxes = self._blueprint.boxes(range(1))
            state = {name: symbol for name, symbol in symbols.items() if name not in boxes.data}
        return Outputs(*boxes.using(symbols).step(state, clock))

    def advance(self, chunk: Chunk, steps: int) -> Tensor:
        """`Chunk.step` for up to `steps`, `[steps, B, 3 + K]`."""
        inputs = chunk.state | chunk.boxes.data
        observed, chunk.state = self.replay.run(inputs, chunk.boxes.simulations, chunk.steps, steps)
        chunk.steps += len(observed)
        return observed


class ReplayedDraws:
    """`Boxes.scores` for a block of draws.

    Number i is the realization `i * stride + offset`, and a scheduler's step `i + age`.
    """

    def __init__(self, blueprint: Blueprint, purpose: Purpose, stride: int = 1, offset: int = 0, age: int = 0) -> None:
        self._blueprint, self._purpose, self._pace, self._age = blueprint, purpose, (stride, offset), age
        self._replay, self._is_possible = Replay(self._record), _can_replay(blueprint, "scenario", "objective")
        self._widths: dict[str, int] = {}
        """Of the scores, which a step shows side by side."""

    def _boxes(self, simulations: int) -> Boxes:
        boxes = self._blueprint.boxes(range(simulations))
        boxes.data  # noqa: B018 (its links are drawn now, and not while recording)
        return boxes if self._purpose == Purpose.LEARNING else boxes.scoring(self._purpose, 1)[0]

    def _draw(self, boxes: Boxes, inputs: State, clock: Clock) -> Outputs:
        """Here the simulations are the first axis of c, of the schedule and of the scores."""
        c, schedule = inputs["c"].movedim(0, 1), {name: inputs[name].movedim(0, 1) for name in boxes.objective.STATE}
        scores = boxes.scores(self._purpose, clock.every(*self._pace), c, schedule)
        rates, self._widths = scores["rates"], {name: x.shape[-1] for name, x in scores.items()}
        schedule = boxes.objective.observe(schedule, clock.every(1, self._age), rates, rates[..., 0])[0]
        shown = torch.cat(list(scores.values()), -1)
        return Outputs(shown.movedim(1, 0), {name: x.movedim(1, 0) for name, x in schedule.items()})

    def _record(self, symbols: State, clock: Clock) -> Outputs:
        with recorded_by(None):
            boxes = self._boxes(1)
        return self._draw(boxes.using(symbols), symbols, clock)

    def __call__(self, boxes: Boxes, numbers: range, c: Tensor, schedule: State) -> Iterator[tuple[State, State]]:
        """The scores of each, and the `schedule` `[B, P, K]` as it is after their block."""
        while numbers:
            if self._is_possible and not self._replay.programs:
                self._is_possible = _or_step_by_step(lambda: self._vet(len(c)))
            inputs = {"c": c.movedim(1, 0)} | schedule
            if self._is_possible:
                block, schedule = self._replayed(boxes, inputs, numbers.start, min(len(numbers), DRAWS_AT_ONCE))
            else:
                shown, schedule = self._draw(boxes, inputs, Clock(numbers.start))
                block = shown[None]
            numbers = numbers[len(block) :]
            for shown in block.movedim(2, 1):
                yield dict(zip(self._widths, shown.split(list(self._widths.values()), -1), strict=True)), schedule

    def _replayed(self, boxes: Boxes, inputs: State, first: int, draws: int) -> Outputs:
        return self._replay.run(inputs | boxes.data, boxes.simulations, first, draws)

    def _vet(self, settings: int) -> None:
        """On the same simulations in every shard, so that all take the same path."""
        boxes = self._boxes(VETTED_SIMULATIONS)
        start, width = boxes.network.start_coefficients, boxes.network.element.width
        c = torch.stack([start.roll(shift * width, 1) for shift in range(settings)], 1)
        inputs = {"c": c} | boxes.first_schedule(settings)
        (shown, moved), expected = self._replayed(boxes, inputs, 1, 1), self._draw(boxes, inputs, Clock(1))
        _require_agreement([(shown[0], expected.each_step), *[(moved[name], x) for name, x in expected.state.items()]])
