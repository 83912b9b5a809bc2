"""The augmented Lagrangian method (Nocedal and Wright, 2006, chapter 17), which maximizes F under constraints g ≥ 0.

Each *pass* climbs by L-BFGS, and then moves the multipliers:

    maximize  F − Σ max(0, λ − ρ g)² / 2ρ      then      λ ← max(0, λ − ρ g)
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.objectives.ascent import FINE_QUIET_ROUNDS, Climb, Limits, Space, climb
from zosga_torch.precoding.linear import positive
from zosga_torch.replay.steps import Carry, repeat

TOLERANCE = 1e-3
"""A constraint holds down to minus this."""
AIM = 2e-5
"""A search goes on until the constraints hold this closely."""
MEMORY = 12
PASS_ROUNDS = 100
ROUNDS_PER_PASS = 20
"""A limit on the rounds allows so many times fewer passes, as most end early."""
LEAST_PASSES = 24
FIRST_STIFFNESS = 0.1
MOST_STIFFNESS = 1e5
"""Both are ρ in units of F."""
STIFFENING = 4
FAR = 0.1
FINER = 0.1
"""The multipliers are only as exact as the root of the tolerance, so a pass has this share of a plain climb's."""
INFEASIBLE = -1e20
MOST_PULL = 2.0
"""The multipliers of an infeasible problem grow without bound. They are cut to this sum, in units of F."""


class Penalty(NamedTuple):
    multipliers: Tensor
    """λ `[B, C]`"""
    stiffness: Tensor
    """ρ `[B, 1]`"""

    def pull(self, slack: Tensor) -> Tensor:
        """Return the Lagrangian's derivative in g, which is also the next λ."""
        return (self.multipliers - self.stiffness * slack).clamp(min=0)

    def counted(self, slack: Tensor) -> Tensor:
        """Return g as far as it counts. It is 0 at a solution, where each constraint is tight or has no multiplier."""
        return torch.minimum(slack, self.multipliers / self.stiffness)

    def of(self, slack: Tensor) -> Tensor:
        """Return what the Lagrangian adds to F, but for a constant."""
        counted = self.counted(slack)
        return (counted * (self.multipliers - self.stiffness * counted / 2)).sum(-1)


class Constrained(Space, ABC):
    """B problems, each with C constraints."""

    @abstractmethod
    def terms(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return F `[B]` and g `[B, C]`."""

    @abstractmethod
    def slopes(self, point: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Tensor]:
        """Return F, g, and the Lagrangian's derivative in a step."""


class Optimum(NamedTuple):
    merit: Tensor
    point: Tensor
    rounds: Tensor
    multipliers: Tensor

    @property
    def has_met_nan(self) -> Tensor:
        return self.merit == torch.finfo(self.merit.dtype).max


def is_feasible(slack: Tensor) -> Tensor:
    return slack.amin(-1) >= -TOLERANCE


def merit_of(value: Tensor, slack: Tensor) -> Tensor:
    """Return F, or for an infeasible point a far lower number, which rises as it gets nearer."""
    merit = torch.where(is_feasible(slack), value, INFEASIBLE * (1 + (-slack.amin(-1)).clamp(min=0).log1p()))
    return _nan_as_highest(merit + 0 * value)


def _nan_as_highest(value: Tensor) -> Tensor:
    """A search then ends where it meets a NaN, so that its caller can report that."""
    return torch.where(value == value, value, torch.finfo(value.dtype).max)  # a recording has no isnan


def _from(problem: Constrained, point: Tensor, limits: Limits, multipliers: Tensor | None) -> Optimum:
    value, slack = problem.terms(point)
    zero = torch.zeros_like(value)
    no_pull = torch.zeros_like(slack)
    _, _, gradient = problem.slopes(point, Penalty(no_pull, zero[:, None]))
    # In this unit, neither ρ nor the steps depend on the scale of F.
    unit = positive(value.abs()[:, None] + problem.length(gradient))
    passes = min(limits.iterations, max(LEAST_PASSES, limits.iterations // ROUNDS_PER_PASS))

    def one_pass(carry: Carry) -> tuple[Carry, Tensor]:
        count, old_error, old_multipliers, stiffness, *old = carry
        penalty = Penalty(old_multipliers, stiffness)

        def slope(at: Tensor) -> tuple[Tensor, Tensor]:
            f, g, in_step = problem.slopes(at, penalty)
            lagrangian = (f + penalty.of(g)) / unit[:, 0]
            return _nan_as_highest(lagrangian + 0 * in_step.sum(-1)), in_step / unit

        first = Climb(*old)
        first = first.resumed(*slope(first.point), problem)
        last = climb(slope, problem, first, min(PASS_ROUNDS, limits.iterations), lambda _: FINER * limits.tol, True)
        _, g = problem.terms(last.point)
        error = penalty.counted(g).abs().amax(-1)
        is_settled = last.quiet >= FINE_QUIET_ROUNDS
        # A large ρ makes a narrow valley. So near the constraints, it waits for the climb while there is time.
        is_due = is_settled | (error > FAR) | (count >= passes / 2)
        is_slow = is_due & (error > AIM) & (error > old_error / STIFFENING)
        stiffer = where_rows(is_slow, torch.minimum(STIFFENING * stiffness, MOST_STIFFNESS * unit), stiffness)
        is_hopeless = (stiffness >= MOST_STIFFNESS * unit)[:, 0] & (error > TOLERANCE) & (error > 0.9 * old_error)
        is_done = (is_settled & ((error <= AIM) | is_hopeless)) | (last.value == torch.finfo(error.dtype).max)
        return (count + 1, error, penalty.pull(g), stiffer, *last), ~is_done

    first_multipliers = no_pull if multipliers is None else multipliers
    carry = (zero, zero + math.inf, first_multipliers, FIRST_STIFFNESS * unit, *Climb.at(zero, point, gradient, MEMORY))
    _, _, multipliers, _, *end = repeat(one_pass, carry, passes)
    last = Climb(*end)
    value, slack = problem.terms(last.point)
    merit = torch.where(last.value == torch.finfo(value.dtype).max, last.value, merit_of(value, slack))
    cut = (MOST_PULL * unit / positive(multipliers.sum(-1, keepdim=True))).clamp(max=1)
    return Optimum(merit, last.point, last.rounds, where_rows(is_feasible(slack), multipliers, multipliers * cut))


def maximize(
    problem: Constrained, points: Sequence[Tensor], limits: Limits, multipliers: Tensor | None = None
) -> Optimum:
    """Search from each of the points, and return the best end."""

    def one_start(carry: Carry) -> tuple[Carry, Tensor]:  # as a loop, the search is recorded and compiled only once
        count, *so_far = carry
        point = points[0]
        for number, other in enumerate(points[1:], 1):
            point = where_rows(count == number, other, point)
        best = Optimum(*so_far)
        found = _from(problem, point, limits, multipliers)
        wins = (count == 0) | (found.merit > best.merit)
        better = Optimum(*[where_rows(wins, a, b) for a, b in zip(found, best, strict=True)])
        return (count + 1, *better._replace(rounds=best.rounds + found.rounds)), count < len(points)

    value, slack = problem.terms(points[0])
    zero = torch.zeros_like(value)
    return Optimum(*repeat(one_start, (zero, zero, points[0], zero, torch.zeros_like(slack)), len(points))[1:])
