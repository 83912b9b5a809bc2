"""A checked call of `optimize_surface`: all problems as one flat batch, which is solved chunk by chunk."""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.objectives.ascent import Found
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.objective import Objective
from zosga_torch.objectives.sinr_targets import MinPower
from zosga_torch.optimize.budget import share_within_budget
from zosga_torch.optimize.links import GivenLinks
from zosga_torch.optimize.problem import SurfaceProblem
from zosga_torch.optimize.search import Search
from zosga_torch.plugins import is_ours, is_traceable
from zosga_torch.precoding.inputs import Batch, LinkBudget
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
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.surfaces import Surfaces

ENTRIES_AT_ONCE = {"cpu": 2**23, "cuda": 2**26}
FIRST_ENTRIES = 2**18
"""Those of a first chunk: on a CPU, or on each multiprocessor of a GPU."""
CHUNK_SECONDS = 1.0
"""Python answers Ctrl-C, and shows progress, only between chunks."""
WHOLE_VECTORS = 64
KEPT_PROGRAMS = 16
MOST_REPLAYED_BOUNCING = 512
"""With more elements, the products with H_s are quicker in torch than in a replay."""
Inputs = dict[str, Tensor]
"""What may differ between problems. Each tensor's first axis counts them, or is 1."""


class Solved(NamedTuple):
    """The fields of a `SurfaceSolution`, for a flat batch."""

    coefficients: Tensor
    theta: Tensor
    channel: Tensor
    precoder: Tensor
    rates: Tensor
    sum_rate: Tensor
    power: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class Task:
    """All that the problems of one call share."""

    given: GivenLinks
    batch: Batch
    surfaces: Surfaces
    search: Search
    objective: Objective
    downlink: Downlink
    """Its budget counts where the inputs have none."""

    @property
    def users_objects(self) -> list[tuple[Any, tuple[()]]]:
        return [(each, ()) for each in (self.surfaces.element, self.objective) if not is_ours(type(each))]

    def problem(self, inputs: Inputs) -> SurfaceProblem:
        links = self.given.realization({name: inputs[name] for name in self.given.tensors}, self.batch)
        of_each_problem = {name: inputs[name] for name in LinkBudget._fields if name in inputs}
        budget = self.downlink.budget._replace(**of_each_problem)
        serving = inputs.get("serving", self.downlink.serving)
        downlink = self.downlink._replace(budget=budget, serving=serving)
        return SurfaceProblem(self.surfaces, links, self.objective, downlink)

    def searched(self, inputs: Inputs, is_local: bool) -> Found:
        """Search once, from the `first_point` among the inputs."""
        return self.search(self.problem(inputs), inputs["first_point"], is_local)

    def solved(self, inputs: Inputs, found: Found, first_theta: Tensor) -> Solved:
        """Return the result at the setting that was found, or at `first_theta` where that is no worse."""
        problem = self.problem(inputs)
        value, ours = self._at(problem, self.search.coordinates.theta_of(found.point), found.rounds)
        first_value, at_first = self._at(problem, first_theta.expand(len(value), -1), found.rounds)
        return Solved(*[where_rows(value > first_value, *pair) for pair in zip(ours, at_first, strict=True)])

    def _at(self, problem: SurfaceProblem, theta: Tensor, rounds: Tensor) -> tuple[Tensor, Solved]:
        """Return F and the result at a setting. Everything is computed anew, from a θ that the surface can take."""
        element = self.surfaces.element
        theta = FeasibleSet(element.parameters, theta).project(theta)
        c = self.surfaces.coefficients(theta)
        if isinstance(element, AdjustableGains):
            share = share_within_budget(problem, c)
            phase, amplitude = theta.chunk(2, -1)
            theta = torch.cat([phase, amplitude * share], -1)
            c = c * share
        h = problem.channel(c)
        precoder, rates, value, _, _ = problem.objective.solve(h, problem.downlink)
        power = torch.full_like(value, math.nan)
        if precoder.shape[-1]:
            power = squared(side_by_side(precoder, h)).flatten(1).sum(-1) / problem.downlink.subcarriers
        if isinstance(problem.objective, MinPower):
            is_infeasible = problem.objective.scores(h, problem.downlink)["infeasible"][:, 0] > 0
            power = torch.where(is_infeasible, math.inf, power)
            precoder = where_rows(is_infeasible, torch.zeros_like(precoder), precoder)
            rates = rates * ~is_infeasible[:, None]
        sum_rate = problem.downlink.weighted_sum(rates)
        return value, Solved(element.reported(theta, c), theta, h, precoder, rates, sum_rate, power, rounds.long())


def rows_of(inputs: Inputs, rows: slice) -> dict[str, Any]:
    return {name: x if len(x) == 1 else x[rows] for name, x in inputs.items()}


def solve_all(solver: "ChunkSolver", inputs: Inputs, problems: int, shows_progress: bool) -> Solved:
    """Solve all problems, in chunks that bound the memory and take about a second."""
    task = solver.task
    entries = solver.entries
    most = max(1, ENTRIES_AT_ONCE["cpu" if task.given.like.is_cpu else "cuda"] // entries)
    like = task.given.like
    processors = torch.cuda.get_device_properties(like.device).multi_processor_count if like.is_cuda else 1
    length = (
        problems if task.given.is_black_box else min(most, max(WHOLE_VECTORS, processors * FIRST_ENTRIES // entries))
    )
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


class ChunkSolver:
    """Searches a chunk of problems once for each restart, and keeps each problem's best.

    Args:
        first_thetas: θ `[B or 1, S]` of each restart.
        key: All that the search depends on besides its inputs, if that is known.
    """

    def __init__(self, task: Task, first_thetas: Sequence[Tensor], is_first_given: bool, key: str | None) -> None:
        self.task = task
        self._first_thetas = first_thetas
        self._is_first_given = is_first_given
        self._key = key
        self._replays: dict[bool, Replay] = {}
        is_plain_torch = all(is_traceable(each) for each in (task.surfaces.element, task.objective))
        given = task.given
        needs_torch = given.is_black_box or (given.traits.bounces and given.elements > MOST_REPLAYED_BOUNCING)
        self._is_replayed = task.downlink.backend != "torch" and is_plain_torch and not needs_torch

    def __call__(self, inputs: Inputs, rows: slice) -> Solved:
        problems = rows.stop - rows.start
        inputs = rows_of(inputs, rows)
        thetas = [theta if len(theta) == 1 else theta[rows] for theta in self._first_thetas]
        points = map(self.task.search.coordinates.point_of, thetas)
        ends = (
            self._searched(inputs | {"first_point": point}, problems, is_local=self._is_first_given and restart == 0)
            for restart, point in enumerate(points)
        )
        best = functools.reduce(Found.or_better, ends)
        return self.task.solved(inputs, best, thetas[0])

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

    @property
    def entries(self) -> int:
        """Roughly the numbers that the search for one problem holds."""
        task = self.task
        given = task.given
        links = given.elements * task.surfaces.element.group_size * (given.rows + given.columns) + given.rows**2
        stored = sum(x.shape[-given.own_axes[name] :].numel() for name, x in given.tensors.items())
        return task.downlink.subcarriers * links + stored + task.search.entries


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _kept_programs(key: Hashable) -> list[Program]:
    """Return the recordings of a recent call, as making one takes as long as a hundred problems."""
    return []


def _hold_to_python(task: Task, inputs: Inputs) -> None:
    """Compare all that a search asks of a user's classes, at random settings. Whole searches part ways by rounding."""
    coordinates = task.search.coordinates

    def at_start(given: Inputs) -> Outputs:
        point = given["first_point"]
        value, g = task.problem(given).value_and_gradient(coordinates.coefficients(point))
        return Outputs(value, {"first_point": coordinates.gradient(point, g)})

    thetas = torch.cat([task.search.random_theta(0, number) for number in range(COMPARED_PROBLEMS)])
    some = {name: x[torch.arange(COMPARED_PROBLEMS) % len(x)] if len(x) > 1 else x for name, x in inputs.items()}
    replay = Replay(lambda given, *_: ReadyStep(functools.partial(at_start, given), task.users_objects))
    replay.hold_to_python(some | {"first_point": coordinates.point_of(thetas)}, range(COMPARED_PROBLEMS), 0)
