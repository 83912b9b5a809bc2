"""L-BFGS, in a form in which each problem of a batch goes its own way: a round tries one point, and takes it or not."""

from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.optimize.coordinates import Coordinates, norm_of
from zosga_torch.optimize.problem import Found, Limits, SurfaceProblem
from zosga_torch.precoding.linear import positive
from zosga_torch.replay.steps import Carry, repeat

MEMORY = 6
"""The steps from which the curvature is estimated."""
BACKTRACKING = 0.3
QUIET_ROUNDS = 6
LEAST_CURVATURE = 1e-3
"""The cosine between a step and the fall of the gradient, below which they say nothing of the curvature."""


class Climb(NamedTuple):
    """Each tensor has a row for each problem."""

    value: Tensor
    point: Tensor
    rounds: Tensor
    quiet: Tensor
    """The rounds since F last rose by more than the tolerance."""
    anchor: Tensor
    """F at that time."""
    gradient: Tensor
    step: Tensor
    """The next one to try."""
    steps: Tensor
    """The last ones that were taken, `[B, MEMORY, S]`, the latest first."""
    falls: Tensor
    """What the gradient lost over each of them."""
    scale: Tensor
    """The inverse curvature in all other directions, `[B, 1]`."""


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[..., None]


def _direction(gradient: Tensor, steps: Tensor, falls: Tensor, scale: Tensor) -> Tensor:
    """Return the inverse Hessian times the gradient, by the two-loop recursion. Steps of 0 have no effect."""
    curvatures = positive(_dot(steps, falls))
    direction = gradient
    shares = []
    for i in range(MEMORY):
        shares.append(_dot(steps[:, i], direction) / curvatures[:, i])
        direction = torch.addcmul(direction, -shares[i], falls[:, i])
    direction = direction * scale
    for i in reversed(range(MEMORY)):
        correction = shares[i] - _dot(falls[:, i], direction) / curvatures[:, i]
        direction = torch.addcmul(direction, correction, steps[:, i])
    return direction


def _pushed(history: Tensor, latest: Tensor, condition: Tensor) -> Tensor:
    return where_rows(condition, torch.cat([latest[:, None], history[:, :-1]], 1), history)


def ascend(problem: SurfaceProblem, coordinates: Coordinates, first_point: Tensor, limits: Limits) -> Found:
    """Climb F from a point, until it has converged."""
    first_point = coordinates.inside(first_point)
    first_value, first_g = problem.value_and_gradient(coordinates.coefficients(first_point))
    first_gradient = coordinates.gradient(first_point, first_g)
    # With this unit for the gradient, its squares stay within single precision at any SNR.
    unit = positive(coordinates.length(first_gradient))

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        old = Climb(*carry)
        point = coordinates.moved(old.point, old.step)
        value, g = problem.value_and_gradient(coordinates.coefficients(point))
        gradient = coordinates.gradient(point, g) / unit
        is_taken = value > old.value

        fall = old.gradient - gradient
        curvature = _dot(old.step, fall)
        is_concave = (curvature > LEAST_CURVATURE * norm_of(old.step) * norm_of(fall))[:, 0]
        steps = _pushed(old.steps, old.step, is_taken & is_concave)
        falls = _pushed(old.falls, fall, is_taken & is_concave)
        scale = where_rows(is_concave, curvature / positive(_dot(fall, fall)), 3 * old.scale)
        step = _direction(gradient, steps, falls, scale)
        step = step / coordinates.length(step).clamp(min=1)

        value = torch.where(is_taken, value, old.value)
        has_risen = value > old.anchor + limits.tol * problem.size_of(value)
        new = Climb(
            value=value,
            point=where_rows(is_taken, point, old.point),
            rounds=old.rounds + 1,
            quiet=torch.where(has_risen, 0, old.quiet + 1),
            anchor=torch.where(has_risen, value, old.anchor),
            gradient=where_rows(is_taken, gradient, old.gradient),
            step=where_rows(is_taken, step, BACKTRACKING * old.step),
            steps=steps,
            falls=falls,
            scale=where_rows(is_taken, scale, old.scale),
        )
        return new, new.quiet < QUIET_ROUNDS

    zero = torch.zeros_like(first_value)
    gradient = first_gradient / unit
    history = gradient.new_zeros(len(gradient), MEMORY, gradient.shape[1])
    first = Climb(
        value=first_value,
        point=first_point,
        rounds=zero + 1,
        quiet=zero,
        anchor=first_value,
        gradient=gradient,
        step=gradient,
        steps=history,
        falls=history,
        scale=zero[:, None] + 1,
    )
    return Found(*repeat(one_round, first, limits.iterations)[:3])
