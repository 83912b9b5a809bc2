"""The search in θ and W together: for an objective without a precoder of its own, and under an active surface's budget.

That budget is one more constraint, g = 1 − use, where use = Σ load_n(W) |c_n|² is the share of it that is sent out.
"""

import torch
from torch import Tensor

from zosga_torch.arrays import as_pairs, squared
from zosga_torch.objectives.ascent import Found, Limits, norm_of
from zosga_torch.objectives.beams import BeamCoordinates, first_precoders
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.lagrangian import Constrained, Penalty, has_met_nan, maximize
from zosga_torch.objectives.objective import Objective, is_searched
from zosga_torch.objectives.precoder_search import Goal, envelope_d, search_precoder
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.optimize.budget import SLACK, climb_at_loads, scaled_to_budget, with_gains_scaled
from zosga_torch.optimize.coordinates import Amplitudes, Coordinates, Parameters, Phases, Splits
from zosga_torch.optimize.goals import goal_of, has_goal
from zosga_torch.optimize.problem import QUICK, SurfaceProblem
from zosga_torch.optimize.search import Search, best_rounding, change_elements, coordinates_of, shifted
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.solution import Precoding
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.surfaces import Surfaces

Pair = tuple[Tensor, Tensor]
"""A point of the surface's coordinates, and a precoder."""


class Together(Constrained):
    """A point is the surface's, and then the precoder's. The steps are scaled so that F bends alike in all of them."""

    def __init__(self, problem: SurfaceProblem, goal: Goal, coordinates: Coordinates, first: Pair) -> None:
        point, w = first
        self._problem = problem
        self._goal = goal
        self._coordinates = coordinates
        self.rows = len(problem.surfaces.surroundings.noise)
        self._beams = BeamCoordinates(goal.downlink, w)
        element = problem.surfaces.element
        self._amplifier = element if isinstance(element, AdjustableGains) else None
        elements = sum(problem.surfaces.surroundings.surfaces.values())
        self._beam_scale = min(1.0, goal.downlink.subcarriers / elements) ** 0.5
        self._own_scale: Tensor | float = 1.0
        if self._amplifier:  # the budget may hold the gains far below their limit
            phase, amplitude = point.chunk(2, -1)
            share = positive(norm_of(amplitude.sin())) / amplitude.shape[-1] ** 0.5
            self._own_scale = torch.cat([torch.ones_like(phase), share.expand(amplitude.shape)], -1)

    def point_of(self, pair: Pair) -> Tensor:
        return torch.cat([self._coordinates.inside(pair[0]), self._beams.point_of(pair[1])], -1)

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return point[:, : -self._beams.size], point[:, -self._beams.size :]

    def pair_of(self, point: Tensor) -> Pair:
        own, of_beams = self._split(point)
        return own, self._beams.precoder(of_beams)

    def moved(self, point: Tensor, step: Tensor) -> Tensor:
        own, of_beams = self._split(point)
        own_step, beam_step = self._split(step)
        own = self._coordinates.moved(own, own_step * self._own_scale)
        return torch.cat([own, of_beams + beam_step * self._beam_scale], -1)

    def length(self, step: Tensor) -> Tensor:
        own_step, beam_step = self._split(step)
        return torch.maximum(self._coordinates.length(own_step), super().length(beam_step))

    def _use(self, c: Tensor, w: Tensor) -> Tensor:
        assert self._amplifier
        return (self._amplifier.loads(self._problem.links, w) * squared(c)).sum(-1, keepdim=True)

    def terms(self, point: Tensor) -> tuple[Tensor, Tensor]:
        own, w = self.pair_of(point)
        c = self._coordinates.coefficients(own)
        value, slack = self._goal.terms(self._problem.channel(c), w)
        return value, torch.cat([slack, 1 - SLACK - self._use(c, w)], -1) if self._amplifier else slack

    def slopes(self, point: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Tensor]:
        problem = self._problem
        own, w = self.pair_of(point)
        c = self._coordinates.coefficients(own)
        of_goal = penalty._replace(multipliers=penalty.multipliers[:, :-1]) if self._amplifier else penalty
        value, slack, in_w, d = self._goal.slopes(problem.channel(c), w, of_goal)
        g = problem.gradient(c, d)
        if self._amplifier:
            slack = torch.cat([slack, 1 - SLACK - self._use(c, w)], -1)
            price = penalty.pull(slack)[:, -1:]
            g = g - c * (price * self._amplifier.loads(problem.links, w))
            in_w = in_w - self._amplifier.load_slopes(problem.links, w, price * squared(c))
        in_own = self._coordinates.gradient(own, g) * self._own_scale
        in_beams = self._beams.gradient(self._split(point)[1], in_w) * self._beam_scale
        return value, slack, torch.cat([in_own, in_beams], -1)

    def judged(self, pair: Pair, rounds: Tensor) -> Found:
        """Return a pair as the search's result, once it keeps the surface's budget exactly."""
        own, w = pair
        c = self._coordinates.coefficients(own)
        w = self._goal.settled(self._problem.channel(c), w)
        if self._amplifier:
            own = with_gains_scaled(own, ((1 - SLACK / 8) / positive(self._use(c, w))).sqrt().clamp(max=1))
        merit = self._goal.merit(self._problem.channel(self._coordinates.coefficients(own)), w)
        return Found(merit, _joined(own, w), rounds)


def _joined(point: Tensor, w: Tensor) -> Tensor:
    return torch.cat([point, as_pairs(w).flatten(1)], -1)


class Nearby(Objective):
    """The merit on a channel near one that is solved. It has only `solve`, for trying discrete settings."""

    def __init__(self, goal: Goal, w: Tensor, multipliers: Tensor, limits: Limits) -> None:
        self.extra_receivers = goal.downlink.extra_receivers
        self._goal = goal
        self._from = ([w], limits, multipliers)

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        w, optimum = search_precoder(self._goal, h, *self._from)
        return Precoding(w, optimum.merit, optimum.merit, optimum.rounds, envelope_d(self._goal, h, w, optimum))


class JointSearch(Search):
    """Its result has W after the surface's point. It starts where the plain search ends, and from the first point."""

    def __call__(
        self, problem: SurfaceProblem, first_point: Tensor, is_local: bool, first_precoder: Tensor | None = None
    ) -> Found:
        starts, rounds = self._starts(problem, first_point, is_local)
        if first_precoder is not None:  # it cannot stand alone, as a beam of 0 would stay so
            starts.append((first_point, first_precoder))
        goal = goal_of(problem.objective, problem.downlink, starts[0][1])
        together = Together(problem, goal, self.coordinates, starts[0])
        if self._is_discrete and isinstance(self.coordinates, Parameters):
            starts, rounds = self._discrete_starts(problem, goal, self.coordinates, starts, is_local, rounds)
        optimum = maximize(together, [together.point_of(pair) for pair in starts], self._limits)
        found = together.judged(together.pair_of(optimum.point), rounds + optimum.rounds)
        found = found._replace(value=torch.where(has_met_nan(optimum.merit), optimum.merit, found.value))
        if first_precoder is not None:
            given = BeamCoordinates(goal.downlink, first_precoder).within_budgets(first_precoder)
            found = together.judged((first_point, given), torch.ones_like(rounds)).or_better(found)
        if is_searched(problem.objective):
            return found
        return self._with_own_precoder(problem, first_point).or_better(found)

    def _with_own_precoder(self, problem: SurfaceProblem, point: Tensor) -> Found:
        """Return a point with the objective's own precoder, and its gains scaled down to the budget."""
        assert isinstance(self.coordinates, Amplitudes)
        found = scaled_to_budget(problem, self.coordinates, point)
        h = problem.channel(self.coordinates.coefficients(found.point))
        w = side_by_side(problem.objective.solve(h, problem.downlink).precoder, h)
        return found._replace(point=_joined(found.point, w))

    def _starts(self, problem: SurfaceProblem, first_point: Tensor, is_local: bool) -> tuple[list[Pair], Tensor]:
        """Return pairs to start from. For an objective without a precoder, the users' sum rate stands in."""
        plain = problem.quick()
        if is_searched(problem.objective):
            plain = problem._replace(objective=SumRate(), downlink=problem.downlink._replace(options=QUICK))
        if isinstance(self.coordinates, Amplitudes) and isinstance(self._element, AdjustableGains):
            _, best, rounds = climb_at_loads(plain, self.coordinates, first_point, self._limits, is_local)
            first_point = first_point if is_local else scaled_to_budget(plain, self.coordinates, first_point).point
        elif is_local:
            best, rounds = first_point, torch.zeros_like(first_point[:, 0])
        else:
            _, best, rounds = super().__call__(plain, first_point, is_local)
        h, first_h = (problem.channel(self.coordinates.coefficients(point)) for point in (best, first_point))
        if is_searched(problem.objective):
            precoders = [first_precoders(h, problem.downlink)[0], first_precoders(first_h, problem.downlink)[1]]
        else:
            precoders = [side_by_side(plain.objective.solve(x, plain.downlink).precoder, x) for x in (h, first_h)]
        return [(best, precoders[0]), (first_point, precoders[1])], rounds

    def _discrete_starts(
        self,
        problem: SurfaceProblem,
        goal: Goal,
        coordinates: Parameters,
        starts: list[Pair],
        is_local: bool,
        rounds: Tensor,
    ) -> tuple[list[Pair], Tensor]:
        """Climb with continuous phases, round those, and change one element at a time. Return starts from there."""
        is_relaxed = isinstance(coordinates, Phases | Splits) and not is_local
        relaxed = Together(problem, goal, coordinates_of(self._element, self._like, not is_relaxed), starts[0])
        optimum = maximize(relaxed, [relaxed.point_of(pair) for pair in starts], self._limits)
        point, w = relaxed.pair_of(optimum.point)
        nearby = problem._replace(objective=Nearby(goal, w, optimum.multipliers, self._limits))
        best = self._at(nearby, starts[0][0] if is_relaxed else point)
        if is_relaxed:
            best = best_rounding(nearby, coordinates, lambda share: shifted(coordinates, point, share), best)
        best = change_elements(nearby, coordinates, best, self._limits)
        others = first_precoders(problem.channel(coordinates.coefficients(best.point)), problem.downlink)
        return [(best.point, each) for each in (w, *others)], rounds + optimum.rounds + best.rounds


def search_for(objective: Objective, surfaces: Surfaces, elements: int, limits: Limits, knows_h: bool = True) -> Search:
    """Return the search that suits an objective. Without `knows_h`, W will be found for an estimate of H."""
    is_joint = is_searched(objective)
    if isinstance(surfaces.element, AdjustableGains):
        is_joint = knows_h and has_goal(objective)
    return (JointSearch if is_joint else Search)(surfaces, elements, limits)
