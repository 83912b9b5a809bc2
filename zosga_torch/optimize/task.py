"""A checked call of `optimize_surface` or `optimize_precoder`, with all its problems as one flat batch."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import State, as_pairs, from_pairs, squared, where_rows
from zosga_torch.objectives.ascent import MEMORY, Found, Limits
from zosga_torch.objectives.beams import BeamCoordinates, first_precoders, nulling_start, precoder_shape
from zosga_torch.objectives.calls import slack_at
from zosga_torch.objectives.checking import require_no_nan
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.lagrangian import has_met_nan
from zosga_torch.objectives.objective import Objective, feasible_at, has_constraints, is_searched, value_of
from zosga_torch.objectives.precoder_search import UsersGoal, search_precoder
from zosga_torch.objectives.sinr_targets import MinPower
from zosga_torch.optimize.budget import share_within_budget
from zosga_torch.optimize.joint import JointSearch
from zosga_torch.optimize.links import GivenLinks
from zosga_torch.optimize.problem import SurfaceProblem
from zosga_torch.optimize.search import Search
from zosga_torch.plugins import is_ours
from zosga_torch.precoding.inputs import Batch, LinkBudget
from zosga_torch.replay.program import Outputs
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.surfaces import Surfaces

Inputs = dict[str, Tensor]
"""What may differ between problems. Each tensor's first axis counts them, or is 1."""
DATA = "data."
"""Begins the names of an objective's data among the inputs."""


class Start(NamedTuple):
    """Where one restart begins."""

    inputs: Inputs
    """`first_theta`, `first_precoder` or both."""
    is_local: bool = False
    """Whether the search only climbs from there."""


@dataclass(frozen=True)
class Task(ABC):
    """All that the problems of one call share."""

    given: GivenLinks
    batch: Batch
    objective: Objective
    downlink: Downlink
    """Its budget counts where the inputs have none."""

    @property
    def parts(self) -> list[Any]:
        return [self.objective]

    @property
    def users_objects(self) -> list[tuple[Any, tuple[()]]]:
        return [(each, ()) for each in self.parts if not is_ours(type(each))]

    @property
    def entries(self) -> int:
        """Roughly the numbers that the search for one problem holds."""
        given = self.given
        stored = sum(x.shape[-given.own_axes[name] :].numel() for name, x in given.tensors.items())
        beams = given.columns * (given.rows + self.downlink.extra_beams)
        return stored + self.downlink.subcarriers * (given.rows**2 + 12 * MEMORY * beams * self.searches_precoder)

    @property
    def searches_precoder(self) -> bool:
        return is_searched(self.objective)

    def downlink_of(self, inputs: Inputs) -> Downlink:
        of_each_problem = {name: inputs[name] for name in LinkBudget._fields if name in inputs}
        dtype = next((x.dtype for x in of_each_problem.values()), torch.float64)  # a recording has only one
        return self.downlink._replace(
            budget=LinkBudget(*[x.to(dtype) for x in self.downlink.budget._replace(**of_each_problem)]),
            serving=inputs.get("serving", self.downlink.serving),
            data={name.removeprefix(DATA): x for name, x in inputs.items() if name.startswith(DATA)},
        )

    @abstractmethod
    def first_inputs(self, start: Inputs) -> Inputs:
        """Return a start as the search takes it, with a `first_point`."""

    @abstractmethod
    def searched(self, inputs: Inputs, is_local: bool) -> Found:
        """Search once, from the `first_point` among the inputs."""

    @abstractmethod
    def solved(self, inputs: Inputs, found: Found, first: Start) -> State:
        """Return the fields of the solution."""

    @abstractmethod
    def tried_start(self, problems: int) -> Inputs:
        """Return the `first_inputs` at which a replay is held to Python."""

    @abstractmethod
    def at_start(self, inputs: Inputs) -> Outputs:
        """Return all that a search asks of a user's classes."""

    def _slopes_at(self, h: Tensor, downlink: Downlink) -> tuple[Tensor, Tensor]:
        """Return F and the constraints side by side, and the slope of their sum in H, at a fixed precoder."""
        w = nulling_start(h, downlink)
        value, slack, in_w, d = UsersGoal(self.objective, downlink).slopes_of_sum(h, w)
        return torch.cat([value[:, None], slack, as_pairs(in_w * w.conj()).flatten(1)], -1), d

    def outcome(self, h: Tensor, downlink: Downlink, precoder: Tensor | None = None) -> tuple[Tensor, State]:
        """Return F and the fields that both solutions have, with a given precoder or the objective's own."""
        objective = self.objective
        if precoder is None:
            own = None
            precoder, rates, value, _, _ = objective.solve(h, downlink)
        else:
            own = precoder
            require_no_nan(objective, h, precoder, downlink)
            rates = downlink.mean_over_band(objective.evaluate(h, downlink, precoder))
            value = value_of(objective, h, downlink, precoder)
        power = torch.full_like(value, math.nan)
        if precoder.shape[-1]:
            power = squared(side_by_side(precoder, h)).flatten(1).sum(-1) / downlink.subcarriers
        feasible = torch.ones_like(value, dtype=torch.bool)
        slack = value.new_empty(len(value), 0)
        if isinstance(objective, MinPower):
            feasible = objective.scores(h, downlink, own)["infeasible"][:, 0] == 0
            power = torch.where(feasible, power, math.inf)
            precoder = where_rows(feasible, precoder, torch.zeros_like(precoder))
            rates = rates * feasible[:, None]
        elif has_constraints(objective):
            slack = slack_at(objective, h, precoder, downlink).detach()
            feasible = feasible_at(objective, h, precoder, downlink) > 0
            rates = torch.where(feasible[:, None], rates, math.nan)
        sum_rate = torch.where(feasible, downlink.weighted_sum(rates), math.nan)
        fields = {"precoder": precoder, "rates": rates, "sum_rate": sum_rate, "power": power}
        return value, fields | {"feasible": feasible, "slack": slack}


@dataclass(frozen=True)
class PrecoderTask(Task):
    """A point is the precoder's real and imaginary parts."""

    limits: Limits
    has_start: bool
    """Whether the first restart climbs from its point too, beside the usual starts."""

    def first_inputs(self, start: Inputs) -> Inputs:
        return {"first_point": as_pairs(start["first_precoder"]).flatten(1)}

    def channels(self, inputs: Inputs, problems: int) -> Tensor:
        return inputs["h"].expand(problems, *inputs["h"].shape[1:])

    def _at(self, inputs: Inputs, point: Tensor) -> tuple[Tensor, Downlink, Tensor]:
        h = self.channels(inputs, len(point))
        downlink = self.downlink_of(inputs)
        return h, downlink, from_pairs(point.reshape(*precoder_shape(h.shape, downlink), 2))

    def searched(self, inputs: Inputs, is_local: bool) -> Found:
        h, downlink, first = self._at(inputs, inputs["first_point"])
        goal = UsersGoal(self.objective, downlink)
        usual = [] if is_local else first_precoders(h, downlink)
        w, optimum = search_precoder(goal, h, [first, *usual] if is_local or self.has_start else usual, self.limits)
        found = Found(optimum.merit, as_pairs(w).flatten(1), optimum.rounds)
        if is_local or not self.has_start:
            return found
        first = BeamCoordinates(downlink, first).within_budgets(first)
        merit = goal.merit(h, first)
        merit = torch.where(has_met_nan(merit), -merit, merit)  # a start of 0 is no fault of the class
        return Found(merit, as_pairs(first).flatten(1), torch.ones_like(merit)).or_better(found)

    def solved(self, inputs: Inputs, found: Found, first: Start) -> State:
        return self.outcome(*self._at(inputs, found.point))[1] | {"iterations": found.rounds.long()}

    def tried_start(self, problems: int) -> Inputs:
        shape = precoder_shape(self.given.tensors["h"].shape[-self.given.own_axes["h"] :], self.downlink)
        return {"first_point": self.given.like.new_zeros(problems, 2 * math.prod(shape))}

    def at_start(self, inputs: Inputs) -> Outputs:
        h, downlink, _ = self._at(inputs, inputs["first_point"])
        return Outputs(self._slopes_at(h, downlink)[0], {})


@dataclass(frozen=True)
class SurfaceTask(Task):
    surfaces: Surfaces
    search: Search

    @property
    def parts(self) -> list[Any]:
        return [self.surfaces.element, self.objective]

    @property
    def searches_precoder(self) -> bool:
        return isinstance(self.search, JointSearch)

    @property
    def entries(self) -> int:
        given = self.given
        links = given.elements * self.surfaces.element.group_size * (given.rows + given.columns)
        return super().entries + self.downlink.subcarriers * links + self.search.entries

    def problem(self, inputs: Inputs) -> SurfaceProblem:
        links = self.given.realization({name: inputs[name] for name in self.given.tensors}, self.batch)
        return SurfaceProblem(self.surfaces, links, self.objective, self.downlink_of(inputs))

    def first_inputs(self, start: Inputs) -> Inputs:
        others = {name: x for name, x in start.items() if name != "first_theta"}
        return others | {"first_point": self.search.coordinates.point_of(start["first_theta"])}

    def searched(self, inputs: Inputs, is_local: bool) -> Found:
        point = inputs["first_point"]
        if "first_precoder" in inputs:
            assert isinstance(self.search, JointSearch)
            w = inputs["first_precoder"]
            return self.search(self.problem(inputs), point, is_local, w.expand(len(point), *w.shape[1:]))
        return self.search(self.problem(inputs), point, is_local)

    def solved(self, inputs: Inputs, found: Found, first: Start) -> State:
        """Return the result at the setting that was found, or at the first where that is no worse."""
        problem = self.problem(inputs)
        point, precoder = self.search.split(found.point)
        value, ours = self._at(problem, self.search.coordinates.theta_of(point), precoder)
        if precoder is None:  # a joint search has compared them itself
            first_value, at_first = self._at(problem, first.inputs["first_theta"].expand(len(value), -1), None)
            ours = {name: where_rows(value > first_value, x, at_first[name]) for name, x in ours.items()}
        return ours | {"iterations": found.rounds.long()}

    def _at(self, problem: SurfaceProblem, theta: Tensor, precoder: Tensor | None) -> tuple[Tensor, State]:
        """Return F and the result at a setting. Everything is computed anew, from a θ that the surface can take."""
        element = self.surfaces.element
        theta = FeasibleSet(element.parameters, theta).project(theta)
        c = self.surfaces.coefficients(theta)
        if isinstance(element, AdjustableGains) and precoder is None:
            share = share_within_budget(problem, c)
            phase, amplitude = theta.chunk(2, -1)
            theta = torch.cat([phase, amplitude * share], -1)
            c = c * share
        h = problem.channel(c)
        value, fields = self.outcome(h, problem.downlink, None if precoder is None else problem.shaped(precoder, h))
        return value, fields | {"coefficients": element.reported(theta, c), "theta": theta, "channel": h}

    def tried_start(self, problems: int) -> Inputs:
        return self.first_inputs({"first_theta": torch.cat([self.search.random_theta(0, n) for n in range(problems)])})

    def at_start(self, inputs: Inputs) -> Outputs:
        coordinates = self.search.coordinates
        problem = self.problem(inputs)
        point = inputs["first_point"]
        c = coordinates.coefficients(point)
        if is_searched(self.objective):
            values, d = self._slopes_at(problem.channel(c), problem.downlink)
        else:
            _, _, values, _, d = problem.solve(c)
        return Outputs(values, {"first_point": coordinates.gradient(point, problem.gradient(c, d))})
