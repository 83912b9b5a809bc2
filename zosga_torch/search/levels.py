"""The search among a discrete surface's levels: the best of several roundings, and then one element at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from zosga_torch.arrays import real_product, where_rows
from zosga_torch.replay.steps import Carry, repeat
from zosga_torch.search.coordinates import Parameters
from zosga_torch.search.problem import Found, Limits, Problem
from zosga_torch.surface.feasible import nearest_level, spacing_of

ROTATIONS = 32
MOST_FAILURES = 48
"""The search ends once so many of the most promising changes have all failed."""


def best_rounding(
    problem: Problem, coordinates: Parameters, rounding: Callable[[Tensor], Tensor], first: Found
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


def change_elements(problem: Problem, coordinates: Parameters, first: Found, limits: Limits) -> Found:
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
