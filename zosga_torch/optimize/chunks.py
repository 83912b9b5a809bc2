"""Solves a task's problems chunk by chunk, each search as one replayed step where a recording can follow it."""

import functools
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.checks import InputError
from zosga_torch.objectives.ascent import Found
from zosga_torch.objectives.lagrangian import has_met_nan
from zosga_torch.optimize.task import Inputs, Start, Task
from zosga_torch.plugins import is_traceable
from zosga_torch.progress import progress_bar
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.replay import (
    COMPARED_PROBLEMS,
    FAILURES,
    ReadyStep,
    Replay,
    warn_of_step_by_step,
    working_seconds,
)

ENTRIES_AT_ONCE = {"cpu": 2**23, "cuda": 2**26}
FIRST_ENTRIES = 2**18
"""Those of a first chunk: on a CPU, or on each multiprocessor of a GPU."""
CHUNK_SECONDS = 1.0
"""Python answers Ctrl-C, and shows progress, only between chunks."""
WHOLE_VECTORS = 64
KEPT_PROGRAMS = 16
MOST_REPLAYED_BOUNCING = 512
"""With more elements, the products with H_s are quicker in torch than in a replay."""


def rows_of(inputs: Inputs, rows: slice | Tensor) -> Inputs:
    return {name: x if len(x) == 1 else x[rows] for name, x in inputs.items()}


def solve_all(solver: "ChunkSolver", inputs: Inputs, problems: int, shows_progress: bool) -> State:
    """Solve all problems, in chunks that bound the memory and take about a second."""
    task = solver.task
    entries = task.entries
    most = max(1, ENTRIES_AT_ONCE["cpu" if task.given.like.is_cpu else "cuda"] // entries)
    like = task.given.like
    processors = torch.cuda.get_device_properties(like.device).multi_processor_count if like.is_cuda else 1
    length = (
        problems if task.given.is_black_box else min(most, max(WHOLE_VECTORS, processors * FIRST_ENTRIES // entries))
    )
    bar = progress_bar(problems, "problem", shows_progress)
    whole: State = {}
    first = 0
    with bar:
        while first < problems:
            began = working_seconds()
            count = min(length, problems - first)
            rows = slice(first, first + count)
            solved = solver(inputs, rows)
            whole = whole or {name: x.new_empty((problems, *x.shape[1:])) for name, x in solved.items()}
            for name, values in solved.items():
                whole[name][rows] = values
            if like.is_cuda and first + count < problems:
                torch.cuda.current_stream(like.device).synchronize()  # or the clock would time only the launch
            first += count
            bar.update(count)
            suitable = int(count * CHUNK_SECONDS / (working_seconds() - began)) // WHOLE_VECTORS * WHOLE_VECTORS
            length = min(most, max(length, suitable))
    return whole


class ChunkSolver:
    """Searches a chunk of problems once for each restart, and keeps each problem's best.

    Args:
        key: All that the search depends on besides its inputs, if that is known.
    """

    def __init__(self, task: Task, starts: Sequence[Start], key: str | None) -> None:
        self.task = task
        self._starts = starts
        self._key = key
        self._replays: dict[bool, Replay] = {}
        is_plain_torch = all(map(is_traceable, task.parts))
        given = task.given
        needs_torch = given.is_black_box or (given.traits.bounces and given.elements > MOST_REPLAYED_BOUNCING)
        self._is_replayed = task.downlink.backend != "torch" and is_plain_torch and not needs_torch

    def __call__(self, inputs: Inputs, rows: slice) -> State:
        problems = rows.stop - rows.start
        inputs = rows_of(inputs, rows)
        starts = [start._replace(inputs=rows_of(start.inputs, rows)) for start in self._starts]
        ends = (self._searched(inputs | self.task.first_inputs(own), problems, is_local) for own, is_local in starts)
        best = functools.reduce(Found.or_better, ends)
        solved = self.task.solved(inputs, best, starts[0])  # it names the cause of a NaN, if that shows again
        if has_met_nan(best.value).any():
            name = type(self.task.objective).__name__
            raise InputError(
                f"the search met a NaN in {name} or its derivative; check its logarithms and roots, and the units"
            )
        return solved

    def _searched(self, inputs: Inputs, problems: int, is_local: bool) -> Found:
        """Return `Task.searched`: from a replay where a recording can follow it, and else from Python."""
        if self._is_replayed:
            try:
                return self._replayed(inputs, problems, is_local)
            except FAILURES as error:
                self._is_replayed = False
                if self.task.users_objects:
                    warn_of_step_by_step(error)
        return self.task.searched(inputs | {"first_point": inputs["first_point"].expand(problems, -1)}, is_local)

    def _replayed(self, inputs: Inputs, problems: int, is_local: bool) -> Found:
        """To a replay, the whole search is one step."""
        inputs = {name: x if x.is_complex() else x.to(self.task.given.like.dtype) for name, x in inputs.items()}
        if is_local not in self._replays:
            self._replays[is_local] = self._replay_for(inputs, is_local)
        program = self._replays[is_local].program_for(inputs, 0)
        columns = program.run(inputs, problems, first_simulation=0, first_step=0, steps=1).each_step[0]
        return Found(value=columns[:, 0], point=columns[:, 2:], rounds=columns[:, 1])

    def _replay_for(self, inputs: Inputs, is_local: bool) -> Replay:
        def search(symbols: Inputs) -> Outputs:
            value, point, rounds = self.task.searched(symbols, is_local)
            return Outputs(torch.cat([value[:, None], rounds[:, None], point], -1), {})

        if self.task.users_objects and not self._replays:
            _hold_to_python(self.task, inputs)
        key = (self._key, is_local, *[(name, x.shape[1:], x.dtype, x.device) for name, x in inputs.items()])
        programs = _kept_programs(key) if self._key else None
        return Replay(
            lambda symbols, *_: ReadyStep(functools.partial(search, symbols), self.task.users_objects),
            programs,
            is_tailored=True,
        )


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _kept_programs(key: Hashable) -> list[Program]:
    """Return the recordings of a recent call, as making one takes as long as a hundred problems."""
    return []


def _hold_to_python(task: Task, inputs: Inputs) -> None:
    """Compare all that a search asks of a user's classes, at random settings. Whole searches part ways by rounding."""
    some = {name: x[torch.arange(COMPARED_PROBLEMS) % len(x)] if len(x) > 1 else x for name, x in inputs.items()}
    replay = Replay(lambda given, *_: ReadyStep(functools.partial(task.at_start, given), task.users_objects))
    replay.hold_to_python(some | task.tried_start(COMPARED_PROBLEMS), range(COMPARED_PROBLEMS), 0)
