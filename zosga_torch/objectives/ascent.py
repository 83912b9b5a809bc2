"""L-BFGS, in a form in which each problem of a batch goes its own way: a round tries one point, and takes it or not."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.precoding.linear import positive
from zosga_torch.replay.steps import Carry, repeat

MEMORY = 6
"""The steps from which the curvature is estimated."""
BACKTRACKING = 0.3
QUIET_ROUNDS = 6
ROUNDINGS = 8
MOST_SCALE = 1e8
MOST_SHORTENING = 10
"""What a rejected step teaches is cut to this. One that ends in a steep wall would make all later steps tiny."""
LEAST_CURVATURE = 1e-3
"""The cosine between a step and the fall of the gradient, below which they say nothing of the curvature."""


Slope = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a point to F `[B]`, and its derivative in a step."""


class Limits(NamedTuple):
    """When each stage of a search stops."""

    iterations: int = 500
    tol: float = 1e-5
    """F has converged once it rises by less than this share, several times in a row."""


class Found(NamedTuple):
    """The best point so far."""

    value: Tensor
    """F `[B]`"""
    point: Tensor
    """Real `[B, n]`, in the coordinates of the search."""
    rounds: Tensor
    """The evaluations of F that the search has spent, `[B]`."""

    def or_better(self, other: "Found") -> "Found":
        """Return for each problem the better of the two, with the rounds of both. A tie keeps this one."""
        wins = other.value > self.value
        point = where_rows(wins, other.point, self.point)
        return Found(torch.where(wins, other.value, self.value), point, self.rounds + other.rounds)


class Space:
    """Where a climb moves. A point is real `[B, n]`, and a step real `[B, S]`."""

    def moved(self, point: Tensor, step: Tensor) -> Tensor:
        return point + step

    def length(self, step: Tensor) -> Tensor:
        """Return a step's length `[B, 1]`, as a share of the longest that `moved` should take."""
        return step.abs().amax(-1, keepdim=True)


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

    @classmethod
    def at(cls, value: Tensor, point: Tensor, gradient: Tensor, memory: int = MEMORY) -> "Climb":
        """Return a climb that has evaluated its first point, and knows no curvature."""
        zero = torch.zeros_like(value)
        history = gradient.new_zeros(len(gradient), memory, gradient.shape[1])
        return cls(
            value=value,
            point=point,
            rounds=zero + 1,
            quiet=zero,
            anchor=value,
            gradient=gradient,
            step=gradient,
            steps=history,
            falls=history,
            scale=zero[:, None] + 1,
        )

    def resumed(self, value: Tensor, gradient: Tensor, space: Space) -> "Climb":
        """Return the climb on another F that is much like the last. It keeps the point and the curvature."""
        step = _direction(gradient, self.steps, self.falls, self.scale)
        step = step / space.length(step).clamp(min=1)
        quiet = torch.zeros_like(value)
        return self._replace(
            value=value, rounds=self.rounds + 1, quiet=quiet, anchor=value, gradient=gradient, step=step
        )


def norm_of(x: Tensor) -> Tensor:
    """Return the Euclidean norm `[..., 1]` along the last axis."""
    return (squared(x) if x.is_complex() else x.square()).sum(-1, keepdim=True).sqrt()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[..., None]


def _direction(gradient: Tensor, steps: Tensor, falls: Tensor, scale: Tensor) -> Tensor:
    """Return the inverse Hessian times the gradient, by the two-loop recursion. Steps of 0 have no effect."""
    curvatures = positive(_dot(steps, falls))
    direction = gradient
    shares = []
    for i in range(steps.shape[1]):
        shares.append(_dot(steps[:, i], direction) / curvatures[:, i])
        direction = torch.addcmul(direction, -shares[i], falls[:, i])
    direction = direction * scale
    for i in reversed(range(steps.shape[1])):
        correction = shares[i] - _dot(falls[:, i], direction) / curvatures[:, i]
        direction = torch.addcmul(direction, correction, steps[:, i])
    return direction


def _pushed(history: Tensor, latest: Tensor, condition: Tensor) -> Tensor:
    return where_rows(condition, torch.cat([latest[:, None], history[:, :-1]], 1), history)


def climb(
    slope: Slope,
    space: Space,
    first: Climb,
    most: int,
    least_rise: Callable[[Tensor], Tensor | float],
    patience: int | None = None,
) -> Climb:
    """Go on for at `most` so many rounds, or until F has stopped rising by `least_rise(F)`.

    With a `patience`, which replaces `QUIET_ROUNDS`, the climb is a fine one. It trusts the gradient where the rounding
    of F hides a rise. And it learns from the steps that it rejects, which turns it along a kink.
    """
    is_fine = patience is not None

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        old = Climb(*carry)
        point = space.moved(old.point, old.step)
        value, gradient = slope(point)
        is_taken = value > old.value
        if is_fine:
            is_level = value > old.value - ROUNDINGS * torch.finfo(value.dtype).eps * (1 + old.value.abs())
            is_taken = is_taken | (is_level & (_dot(old.step, old.gradient + gradient)[:, 0] > 0))

        fall = old.gradient - gradient
        curvature = _dot(old.step, fall)
        is_concave = (curvature > LEAST_CURVATURE * norm_of(old.step) * norm_of(fall))[:, 0]
        teaches = is_taken & is_concave
        if is_fine:
            teaches = is_concave
            share = MOST_SHORTENING * _dot(old.step, old.gradient).abs() / positive(curvature)
            fall = where_rows(is_taken, fall, fall * share.clamp(max=1))
        steps = _pushed(old.steps, old.step, teaches)
        falls = _pushed(old.falls, fall, teaches)
        scale = where_rows(is_concave, curvature / positive(_dot(fall, fall)), 3 * old.scale).clamp(max=MOST_SCALE)
        scale = where_rows(is_taken, scale, old.scale)
        gradient = where_rows(is_taken, gradient, old.gradient)
        step = _direction(gradient, steps, falls, scale)
        if is_fine:
            longest = where_rows(is_taken, torch.ones_like(scale), 0.5 * positive(space.length(old.step)))
            step = step / (space.length(step) / longest).clamp(min=1)
            step = torch.where(step == step, step, 0)  # an overflow here must not pass for a NaN of F
        else:
            step = where_rows(is_taken, step / space.length(step).clamp(min=1), BACKTRACKING * old.step)

        value = torch.where(is_taken, value, old.value)
        has_risen = value > old.anchor + least_rise(value)
        new = Climb(
            value=value,
            point=where_rows(is_taken, point, old.point),
            rounds=old.rounds + 1,
            quiet=torch.where(has_risen, 0, old.quiet + 1),
            anchor=torch.where(has_risen, value, old.anchor),
            gradient=gradient,
            step=step,
            steps=steps,
            falls=falls,
            scale=scale,
        )
        return new, new.quiet < (patience or QUIET_ROUNDS)

    return Climb(*repeat(one_round, first, most))
