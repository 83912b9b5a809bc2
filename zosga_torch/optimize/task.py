"""A checked call of `optimize_surface`: all problems as one flat batch, and how a chunk of them is solved."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.objective import Objective
from zosga_torch.objectives.sinr_targets import MinPower
from zosga_torch.optimize.links import GivenLinks
from zosga_torch.plugins import is_ours
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.inputs import Batch
from zosga_torch.search.budget import share_within_budget
from zosga_torch.search.problem import Found, Problem
from zosga_torch.search.search import Search
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.surfaces import Surfaces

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
    """Its levels count where the inputs have none."""

    @property
    def users_objects(self) -> list[tuple[Any, tuple[()]]]:
        return [(each, ()) for each in (self.surfaces.element, self.objective) if not is_ours(type(each))]

    def problem(self, inputs: Inputs) -> Problem:
        links = self.given.realization({name: inputs[name] for name in self.given.tensors}, self.batch)
        levels = [inputs.get(name, level) for name, level in zip(LinkBudget._fields, self.downlink.budget, strict=True)]
        serving = inputs.get("serving", self.downlink.serving)
        downlink = self.downlink._replace(budget=LinkBudget(*levels), serving=serving)
        return Problem(self.surfaces, links, self.objective, downlink)

    def searched(self, inputs: Inputs, is_local: bool) -> Found:
        """Search from the points `inputs["start"]`. A recording can follow this."""
        return self.search(self.problem(inputs), inputs["start"], is_local)

    def solved(self, inputs: Inputs, found: Found, start: Tensor) -> Solved:
        """Return the result at the setting that was found, or at θ = `start` where that is no worse."""
        problem = self.problem(inputs)
        value, ours = self._at(problem, self.search.coordinates.theta_of(found.point), found.rounds)
        start_value, of_start = self._at(problem, start.expand(len(value), -1), found.rounds)
        return Solved(*[where_rows(value > start_value, *pair) for pair in zip(ours, of_start, strict=True)])

    def _at(self, problem: Problem, theta: Tensor, rounds: Tensor) -> tuple[Tensor, Solved]:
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
