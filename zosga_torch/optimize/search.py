"""The whole search for one kind of surface, from its stages."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, from_pairs, real_product, where_rows
from zosga_torch.objectives.ascent import MEMORY, Found, Limits
from zosga_torch.optimize.budget import search_within_budget
from zosga_torch.optimize.coordinates import GRID, Amplitudes, Coordinates, Parameters, Phases, Splits
from zosga_torch.optimize.problem import SurfaceProblem, ascend
from zosga_torch.optimize.starts import from_all_starts
from zosga_torch.optimize.unitary import Unitary
from zosga_torch.plugins import is_ours
from zosga_torch.replay.steps import Carry, repeat
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.connected import Connected
from zosga_torch.surface.feasible import nearest_level, spacing_of
from zosga_torch.surface.ideal import AdjustableAmplitude, UnitAmplitude, phase_of
from zosga_torch.surface.model import ElementModel, size_of
from zosga_torch.surface.star import Star
from zosga_torch.surface.surfaces import Surfaces


def coordinates_of(element: ElementModel, like: Tensor, keeps_levels: bool = True) -> Coordinates:
    """Return the coordinates that suit an element model. A user's, also one that extends ours, has the general ones."""
    if not is_ours(type(element)):
        return Parameters(element)
    if isinstance(element, Connected):
        return Unitary(element, like)
    if isinstance(element, Star):
        return Splits(element, keeps_levels)
    if isinstance(element, AdjustableAmplitude):
        return Amplitudes(element)
    return Phases(element, keeps_levels) if isinstance(element, UnitAmplitude) else Parameters(element)


def _plain_beside(surfaces: Surfaces, elements: int) -> Surfaces | None:
    """Return the same surfaces with plain phases, if a search may begin on those."""
    sets_all = elements == sum(surfaces.surroundings.surfaces.values())
    if surfaces.has_users_effective or surfaces.element.reaches_behind or not sets_all:
        return None
    return Surfaces(UnitAmplitude().placed_in(surfaces.surroundings), surfaces.surroundings)


def seed_of_restart(seed: int, number: int) -> int:
    return (seed + number * 1_000_003) % 2**32


class Search:
    """The search for the best setting of some surfaces.

    It first climbs with free phases, from the starts of starts.py. Any other surface then goes on from
    its nearest setting, so that a connected or an adjustable one never ends below the plain one.

    Args:
        elements: The number that are set. They may be fewer than the surfaces have.
    """

    def __init__(self, surfaces: Surfaces, elements: int, limits: Limits) -> None:
        self._like = surfaces.surroundings.like
        self._element = surfaces.element
        self._plain = _plain_beside(surfaces, elements)
        self._elements = elements
        self._limits = limits
        self.coordinates = coordinates_of(surfaces.element, self._like)
        self._point_size = self.coordinates.point_of(self.random_theta(0, 0)).shape[-1]

    @property
    def entries(self) -> int:
        """Roughly the real numbers that it holds for one problem, besides the links and the channels."""
        copies = 6 * MEMORY  # the steps and the falls, old, new and chosen
        if type(self.coordinates) is Parameters:
            copies += 4 * GRID
        return copies * size_of(self._element, self._elements)

    def random_theta(self, seed: int, number: int) -> Tensor:
        """Return a random θ `[1, S]`. All problems share it, so that none depends on its place in the batch."""
        size = size_of(self._element, self._elements)
        like = torch.empty(1, size, dtype=torch.float64, device="cpu")
        normal = fixed_noise(like, seed_of_restart(seed, number))
        return self._element.start(torch.special.ndtr(normal).clamp(max=1 - 1e-6).to(self._like)).detach()

    def __call__(self, problem: SurfaceProblem, first_point: Tensor, is_local: bool) -> Found:
        """Search from points `[B, n]` of its `coordinates`. With `is_local`, it only climbs from there."""
        coordinates = self.coordinates
        if isinstance(coordinates, Amplitudes) and isinstance(self._element, AdjustableGains):
            return search_within_budget(problem, coordinates, first_point, self._limits, is_local)
        problem = problem.quick()
        best = self._at(problem, first_point)
        if isinstance(coordinates, Phases | Splits) and not is_local:
            best = self._climb_phases(problem, coordinates, best)
            if not self._is_discrete:  # the default surface ends here
                return best
        elif self._plain is not None and not is_local:
            best = self._via_unit_surface(problem, self._plain, best)
        return self._refined(problem, best)

    def split(self, point: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the surface's part of a result's point, and the entries of W if the search has chosen that too."""
        own, rest = point[:, : self._point_size], point[:, self._point_size :]
        return own, from_pairs(rest.unflatten(-1, (-1, 2))) if rest.shape[-1] else None

    @property
    def _is_discrete(self) -> bool:
        return any(parameter.levels for parameter in self._element.parameters)

    def _at(self, problem: SurfaceProblem, point: Tensor) -> Found:
        value = problem.value(self.coordinates.coefficients(point))
        return Found(value, point, torch.ones_like(value))

    def _climb_phases(self, problem: SurfaceProblem, coordinates: Parameters, first: Found) -> Found:
        """Climb with continuous phases. Discrete ones are then rounded, at several common rotations."""
        relaxed = coordinates_of(self._element, self._like, keeps_levels=False)
        found = from_all_starts(problem, relaxed, first.point, self._limits)
        if not self._is_discrete:
            return first.or_better(found)
        first = first._replace(rounds=first.rounds + found.rounds)
        return best_rounding(problem, coordinates, lambda share: shifted(coordinates, found.point, share), first)

    def _via_unit_surface(self, problem: SurfaceProblem, plain: Surfaces, first: Found) -> Found:
        """Climb on a plain surface, and take the nearest setting. A user's elements may prefer a common rotation."""
        coordinates = self.coordinates
        phases = Phases(plain.element)
        first_point = phase_of(coordinates.coefficients(first.point).unflatten(-1, (self._elements, -1)).sum(-1))
        found = from_all_starts(problem._replace(surfaces=plain), phases, first_point, self._limits)
        first = first._replace(rounds=first.rounds + found.rounds)

        def near(share: Tensor | float) -> Tensor:
            return coordinates.near(phases.coefficients(found.point + 2 * math.pi * share))

        if type(coordinates) is Parameters:
            return best_rounding(problem, coordinates, near, first)
        return first.or_better(self._at(problem, near(0.0)))

    def _refined(self, problem: SurfaceProblem, best: Found) -> Found:
        """Change discrete parameters one at a time, and climb in the continuous ones."""
        coordinates = self.coordinates
        if self._is_discrete and isinstance(coordinates, Parameters):
            best = change_elements(problem, coordinates, best, self._limits)
        if not all(parameter.levels for parameter in self._element.parameters):
            best = best.or_better(ascend(problem, coordinates, best.point, self._limits))
        return best


ROTATIONS = 32
MOST_FAILURES = 48
"""The search ends once so many of the most promising changes have all failed."""


def best_rounding(
    problem: SurfaceProblem, coordinates: Parameters, rounding: Callable[[Tensor], Tensor], first: Found
) -> Found:
    """Return the best of `first` and of the points `rounding(share)`, for shares `[B, 1]` from −1/2 to 1/2."""

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        count, *best = carry
        point = rounding(count[:, None] / ROTATIONS - 0.5)
        tried = Found(problem.value(coordinates.coefficients(point)), point, torch.ones_like(count))
        return (count + 1, *Found(*best).or_better(tried)), count < ROTATIONS

    return Found(*repeat(one_round, (torch.zeros_like(first.value), *first), ROTATIONS)[1:])


def shifted(coordinates: Parameters, point: Tensor, share: Tensor | float, kinds: range | None = None) -> Tensor:
    """Move the discrete parameters, or those `kinds` of them, by a share of the gap between levels. Then round them."""
    parts = list(point.chunk(len(coordinates.parameters), -1))
    for kind, parameter in enumerate(coordinates.parameters):
        if parameter.levels and (kinds is None or kind in kinds):
            moved = parts[kind] + share * spacing_of(parameter, parameter.levels)
            parts[kind] = nearest_level(parameter, moved, parameter.levels)
    return torch.cat(parts, -1)


def _neighbours(coordinates: Parameters, point: Tensor) -> Tensor:
    """Return the points `[B, A, n]` in which one kind of parameter is a level up or down, in all elements."""
    points = []
    for kind, parameter in enumerate(coordinates.parameters):
        if parameter.levels:
            shares = [1.0] if parameter.levels == 2 and parameter.periodic else [1.0, -1.0]
            points += [shifted(coordinates, point, share, range(kind, kind + 1)) for share in shares]
    return torch.stack(points, 1)


def change_elements(problem: SurfaceProblem, coordinates: Parameters, first: Found, limits: Limits) -> Found:
    """Move one element by one level while that raises F. The gradient says which change to try next."""
    kinds = len(coordinates.parameters)
    elements = first.point.shape[-1] // kinds
    alternatives = _neighbours(coordinates, first.point).shape[1]
    numbers = torch.arange(alternatives * elements, dtype=first.value.dtype, device=first.value.device)
    lowest = -torch.finfo(numbers.dtype).max

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        value, point, rounds, g, has_failed = carry
        neighbours = _neighbours(coordinates, point)
        changes = coordinates.coefficients(neighbours.movedim(1, 0)) - coordinates.coefficients(point)
        promise = real_product(g, changes).movedim(0, 1).unflatten(-1, (elements, -1)).sum(-1).flatten(1)
        is_chosen = numbers == torch.where(has_failed > 0, lowest, promise).max(-1, keepdim=True)[1]
        tried = point
        for mask, neighbour in zip(is_chosen.chunk(alternatives, -1), neighbours.unbind(1), strict=True):
            tried = torch.where(mask.repeat(1, kinds), neighbour, tried)

        new_value, new_g = problem.value_and_gradient(coordinates.coefficients(tried))
        is_taken = new_value > value
        has_failed = where_rows(is_taken, torch.zeros_like(has_failed), has_failed + is_chosen)
        best = Found(value, point, rounds).or_better(Found(new_value, tried, torch.ones_like(rounds)))
        goes_on = has_failed.sum(-1) < min(MOST_FAILURES, len(numbers))
        return (*best, where_rows(is_taken, new_g, g), has_failed), goes_on

    _, first_g = problem.value_and_gradient(coordinates.coefficients(first.point))
    none_failed = first.value.new_zeros(len(first.value), len(numbers))
    return Found(*repeat(one_round, (*first, first_g, none_failed), limits.iterations)[:3])
