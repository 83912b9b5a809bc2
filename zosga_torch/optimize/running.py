"""Runs a search chunk by chunk: replayed as one kernel where a recording can follow it, and else step by step."""

import functools
from collections import OrderedDict
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from zosga_torch.checks import KernelUnavailableError
from zosga_torch.optimize.task import Inputs, Solved, Task, rows_of
from zosga_torch.plugins import is_ours, is_traceable
from zosga_torch.progress import progress_bar
from zosga_torch.replay.agreement import COMPARED_PROBLEMS, require_agreement
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.symbols import NotRecordableError
from zosga_torch.search.problem import Found
from zosga_torch.simulation.replayed import warn_of_step_by_step, working_seconds

ENTRIES_AT_ONCE = {"cpu": 2**23, "cuda": 2**26}
FIRST_ENTRIES = 2**18
"""Those of a first chunk: on a CPU, or on each multiprocessor of a GPU."""
CHUNK_SECONDS = 1.0
"""Python answers Ctrl-C, and shows progress, only between chunks."""
WHOLE_VECTORS = 64
KEPT_PROGRAMS = 16

_programs = OrderedDict[Hashable, Program | None]()
"""The recordings of recent calls, as making one takes as long as a hundred problems."""


def _hold_to_python(task: Task, inputs: Inputs) -> None:
    """Compare all that a search asks of a user's classes, at random settings. Whole searches part ways by rounding."""
    coordinates = task.search.coordinates

    def at_start(given: Inputs, _: object = None) -> Outputs:
        point = given["start"]
        c = coordinates.coefficients(point)
        value, g = task.problem(given).value_and_gradient(c)
        return Outputs(value, {"start": coordinates.gradient(point, g)})

    thetas = torch.cat([task.search.random_start(0, number) for number in range(COMPARED_PROBLEMS)])
    some = {name: x[torch.arange(COMPARED_PROBLEMS) % len(x)] if len(x) > 1 else x for name, x in inputs.items()}
    some["start"] = coordinates.point_of(thetas)
    values, state = Program(at_start, some, 0).run(some, COMPARED_PROBLEMS, 0, 0, 1)
    expected = at_start(some)
    require_agreement(values[0], expected.each_step)
    require_agreement(state["start"], expected.state["start"])


def _record(task: Task, inputs: Inputs, is_local: bool) -> Program | None:
    """Return the search as a program, or None if it must go step by step."""
    parts = [task.surfaces.element, task.objective]
    if task.downlink.backend == "torch" or not task.given.tensors or not all(map(is_traceable, parts)):
        return None
    has_users_class = not all(is_ours(type(part)) for part in parts)

    def search(symbols: Inputs, _: object) -> Outputs:
        value, point, rounds = task.searched(symbols, is_local)
        return Outputs(torch.cat([value[:, None], rounds[:, None], point], -1), {})

    try:
        if has_users_class:
            _hold_to_python(task, inputs)
        return Program(search, inputs, 0)
    except (NotRecordableError, OverflowError, KernelUnavailableError) as error:
        if has_users_class:
            warn_of_step_by_step(error)
    except Exception as error:  # a user's code may fail on symbols in any way
        if not has_users_class:
            raise
        warn_of_step_by_step(NotRecordableError(f"this code ({type(error).__name__}: {error})"))
    return None


class Runner:
    """One kind of search. `key` names all that it depends on besides its inputs, if that is known."""

    def __init__(self, task: Task, is_local: bool, key: Hashable | None) -> None:
        self._task = task
        self._is_local = is_local
        self._key = key
        self._program: Program | None = None
        self._has_recorded = False

    def _program_for(self, inputs: Inputs) -> Program | None:
        if self._key is None:
            return _record(self._task, inputs, self._is_local)
        key = (self._key, self._is_local, *[(name, x.shape[1:], x.dtype, x.device) for name, x in inputs.items()])
        program = _programs.pop(key) if key in _programs else _record(self._task, inputs, self._is_local)
        _programs[key] = program
        if len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
        return program

    def __call__(self, inputs: Inputs, problems: int) -> Found:
        real = self._task.given.like.dtype
        in_one_precision = {name: x if x.is_complex() else x.to(real) for name, x in inputs.items()}
        if not self._has_recorded:
            self._program = self._program_for(in_one_precision)
            self._has_recorded = True
        if self._program is None:
            starts = inputs["start"].expand(problems, -1)
            return self._task.searched(inputs | {"start": starts}, self._is_local)
        columns = self._program.run(in_one_precision, problems, 0, 0, 1).each_step[0]
        return Found(value=columns[:, 0], point=columns[:, 2:], rounds=columns[:, 1])


class ChunkSolver:
    """Solves a chunk of problems from each start, which is a θ `[B or 1, S]`, and keeps each problem's best."""

    def __init__(self, task: Task, starts: Sequence[Tensor], is_first_given: bool, key: str | None) -> None:
        self.task = task
        self._starts = starts
        self._runners = [Runner(task, False, key)] * len(starts)
        if is_first_given:
            self._runners[0] = Runner(task, True, key)

    @property
    def entries(self) -> int:
        """Roughly the numbers that the search for one problem holds."""
        task = self.task
        given = task.given
        links = given.elements * task.surfaces.element.group_size * (given.rows + given.columns) + given.rows**2
        stored = sum(x.shape[-given.own_axes[name] :].numel() for name, x in given.tensors.items())
        return task.downlink.subcarriers * links + stored + task.search.entries

    def __call__(self, inputs: Inputs, rows: slice) -> Solved:
        problems = rows.stop - rows.start
        inputs = rows_of(inputs, rows)
        thetas = [theta if len(theta) == 1 else theta[rows] for theta in self._starts]
        points = map(self.task.search.coordinates.point_of, thetas)
        ends = (runner(inputs | {"start": x}, problems) for runner, x in zip(self._runners, points, strict=True))
        best = functools.reduce(Found.or_better, ends)
        return self.task.solved(inputs, best, thetas[0])


def solve_all(solver: ChunkSolver, inputs: Inputs, problems: int, shows_progress: bool) -> Solved:
    """Solve all problems, in chunks that bound the memory and take about a second."""
    task = solver.task
    entries = solver.entries
    most = max(1, ENTRIES_AT_ONCE["cpu" if task.given.like.is_cpu else "cuda"] // entries)
    like = task.given.like
    processors = torch.cuda.get_device_properties(like.device).multi_processor_count if like.is_cuda else 1
    length = min(most, max(WHOLE_VECTORS, processors * FIRST_ENTRIES // entries)) if task.given.tensors else problems
    bar = progress_bar(problems, "problem", shows_progress)
    whole: list[Tensor] = []
    first = 0
    with bar:
        while first < problems:
            began = working_seconds()
            count = min(length, problems - first)
            rows = slice(first, first + count)
            solved = solver(inputs, rows)
            whole = whole or [field.new_empty((problems, *field.shape[1:])) for field in solved]
            for field, values in zip(whole, solved, strict=True):
                field[rows] = values
            if like.is_cuda and first + count < problems:
                torch.cuda.current_stream(like.device).synchronize()  # or the clock would time only the launch
            first += count
            bar.update(count)
            suitable = int(count * CHUNK_SECONDS / (working_seconds() - began)) // WHOLE_VECTORS * WHOLE_VECTORS
            length = min(most, max(length, suitable))
    return Solved(*whole)
