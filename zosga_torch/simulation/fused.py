"""Whole blocks of steps as one kernel. The methods' own code is recorded once, and then replayed."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.program import Outputs, Program
from zosga_torch.kernels.recording import Recording
from zosga_torch.kernels.signature import Step
from zosga_torch.kernels.symbols import NotRecordableError
from zosga_torch.simulation.chunk import Chunk

DRAWS_AT_ONCE = 20
LAUNCH_SECONDS = 0.25
"""Python answers Ctrl-C only between launches."""
VETTED_SIMULATIONS, VETTED_STEPS, VETTED_TOLERANCE = 5, 3, 1e-2
EACH_STEP: Any = Step()

Places = dict[str, tuple[MutableMapping[str, Any], str]]
"""Where the tensors that differ between simulations are kept."""


def _channel_places(chunk: Chunk) -> Places:
    places: Places = {key: (chunk.channel.per_simulation, key) for key in chunk.channel.per_simulation}
    return places | {"start": (vars(chunk), "start_coefficients")}


def _chunk_places(chunk: Chunk) -> Places:
    own = vars(chunk.method)
    places: Places = {name: (own, name if name in own else f"_{name}") for name in chunk.method.state}
    return places | _channel_places(chunk)


def _values(places: Places) -> dict[str, Tensor]:
    return {name: owner[key] for name, (owner, key) in places.items()}


def _put(places: Places, values: dict[str, Tensor]) -> None:
    for name in places.keys() & values.keys():
        owner, key = places[name]
        owner[key] = values[name]


class Replay:
    """One kind of step, for all chunks of a run."""

    def __init__(self, step: Callable[[dict[str, Tensor], Recording], Outputs]) -> None:
        self._step, self.programs, self._pace = step, list[Program](), 1

    def run(self, inputs: dict[str, Tensor], simulations: range, first: int, steps: int) -> Outputs:
        """It may take fewer steps, and at least one."""
        program = next((program for program in self.programs if program.serves(inputs, first, 1)), None)
        if program is None:
            self.programs.append(program := Program(self._step, inputs, first))
        steps, began = program.serves(inputs, first, min(steps, self._pace)), time.perf_counter()
        outputs = program.run(inputs, len(simulations), simulations.start, first, steps)
        if outputs.each_step.is_cuda:
            torch.cuda.synchronize(outputs.each_step.device)
        self._pace = max(1, int(steps * LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6)))
        return outputs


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


def _can_replay(chunk: Chunk, *groups: str) -> bool:
    """The user's classes may do anything at each step, so they run step by step."""
    are_ours = not any("_target_" in getattr(chunk.settings, group) for group in groups)
    return are_ours and chunk.compute.backend == "fused"


class ReplayedLearning:
    def __init__(self, like: Chunk) -> None:
        self._like = (like.settings, like.scenario, like.compute)
        self._replay = Replay(self._record)

    @classmethod
    def where_possible(cls, like: Chunk) -> "ReplayedLearning | None":
        """It is first held to the steps that Python takes."""
        learning = cls(like)
        is_possible = _can_replay(like, "scenario", "amplitude", "method") and _or_step_by_step(learning._vet)
        return learning if is_possible else None

    def _vet(self) -> None:
        replayed, stepped = (Chunk(*self._like, range(VETTED_SIMULATIONS)) for _ in range(2))
        for _ in range(VETTED_STEPS):
            replayed.method.load_state_dict(stepped.method.state_dict())
            pairs = [(self.advance(replayed, 1)[0].nan_to_num(), stepped.observed_step().nan_to_num())]
            pairs += [(getattr(replayed.method, name), getattr(stepped.method, name)) for name in stepped.method.state]
            _require_agreement(pairs)

    def _record(self, symbols: dict[str, Tensor], recording: Recording) -> Outputs:
        with recording.paused():
            chunk = Chunk(*self._like, range(1))
            places, method = _chunk_places(chunk), chunk.method
        _put(places, symbols)
        vars(method).update(_scheduled=recording.scheduled, _counter=lambda: EACH_STEP)
        observed = chunk.observed_step()
        return Outputs(observed, {name: getattr(method, name) for name in method.state})

    def advance(self, chunk: Chunk, steps: int) -> Tensor:
        """`Chunk.observed_step` for up to `steps`, `[steps, B, 3 + K]`."""
        places, method = _chunk_places(chunk), chunk.method
        observed, state = self._replay.run(_values(places), chunk.simulations, method.steps, steps)
        _put(places, state)
        method.steps += len(observed)
        return observed


class ReplayedDraws:
    """`Chunk.rates` for a block of draws. Number i is the realization `i * stride + offset`."""

    def __init__(self, like: Chunk, purpose: Purpose, stride: int = 1, offset: int = 0) -> None:
        self._stride, self._offset = stride, offset
        self._like, self._purpose = (like.settings, like.scenario, like.compute), purpose
        self._replay, self._is_possible = Replay(self._record), _can_replay(like, "scenario")

    def _record(self, symbols: dict[str, Tensor], recording: Recording) -> Outputs:
        with recording.paused():
            chunk = Chunk(*self._like, range(1))
            places = _channel_places(chunk)
        _put(places, symbols)
        draw = EACH_STEP * self._stride + self._offset
        return Outputs(chunk.rates(self._purpose, draw, symbols["c"].movedim(0, 1)).movedim(1, 0), {})

    def __call__(self, chunk: Chunk, numbers: range, c: Tensor) -> Iterator[Tensor]:
        """`[P, B, K]` for each."""
        while numbers:
            block = self._block(chunk, numbers.start, min(len(numbers), DRAWS_AT_ONCE), c)
            numbers = numbers[len(block) :]
            yield from block

    def _replayed(self, chunk: Chunk, first: int, draws: int, c: Tensor) -> Tensor:
        inputs = {"c": c.movedim(1, 0)} | _values(_channel_places(chunk))
        return self._replay.run(inputs, chunk.simulations, first, draws).each_step.movedim(2, 1)

    def _stepped(self, chunk: Chunk, number: int, c: Tensor) -> Tensor:
        return chunk.rates(self._purpose, number * self._stride + self._offset, c)[None]

    def _vet(self, settings: int) -> None:
        """On the same simulations in every shard, so that all take the same path."""
        chunk = Chunk(*self._like, range(VETTED_SIMULATIONS))
        c = torch.stack([chunk.start_coefficients.roll(shift, 1) for shift in range(settings)])
        rates = self._replayed(chunk, 1, 1, c), self._stepped(chunk, 1, c)
        _require_agreement([(rates[0].movedim(2, 0), rates[1].movedim(2, 0))])

    def _block(self, chunk: Chunk, first: int, draws: int, c: Tensor) -> Tensor:
        if self._is_possible and not self._replay.programs:
            self._is_possible = _or_step_by_step(lambda: self._vet(len(c)))
        return self._replayed(chunk, first, draws, c) if self._is_possible else self._stepped(chunk, first, c)
