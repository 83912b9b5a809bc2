"""The augmented Lagrangian method, which maximizes F under constraints g ≥ 0.

Each *pass* climbs by L-BFGS, and then moves the multipliers:

    maximize  F − Σ max(0, λ − ρ g)² / 2ρ      then      λ ← max(0, λ − ρ g)

In the search from a start, a violated g counts as −ln(1 − g), as that may miss a limit by many orders of magnitude.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.objectives.ascent import Climb, Limits, Space, climb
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
STIFFNESS_ANEW = 3.0
MOST_STIFFNESS = 1e5
"""These are ρ in units of F."""
STIFFENING = 4
FAR = 0.1
"""At a violation above this, ρ grows without waiting for the climb."""
LEAST_PATIENCE = 12
PATIENCE_PER_ROW = 4
"""A minimum over the receivers has a kink for each, and it takes a few rejected steps to find a way along it."""
LEAST_GAIN = 1e-4
TIE = 1e-5
"""A later end must be better by this share, so that rounding does not decide between equal ones."""
FINER = 0.1
"""The multipliers are only as exact as the root of the tolerance, so a pass has this share of a plain climb's."""
INFEASIBLE = -1e20
MOST_PULL = 2.0
"""The multipliers of an infeasible problem grow without bound. They are cut to this sum, in units of F."""


def _tamed(slack: Tensor, taming: Tensor | float = 1.0) -> Tensor:
    """Return g, or −ln(1 − g) where it is violated and `taming` is 1."""
    return torch.where(slack * taming < 0, -(-slack).clamp(min=0).log1p(), slack)


class Penalty(NamedTuple):
    """The constraints' part of the augmented Lagrangian."""

    multipliers: Tensor
    """λ `[B, C]`"""
    stiffness: Tensor
    """ρ `[B, 1]`"""
    taming: Tensor | float = 0.0
    """1 where a violated g counts by its logarithm, and else 0."""

    @classmethod
    def linear(cls, multipliers: Tensor) -> "Penalty":
        """Return the penalty with ρ = 0, whose `pull` is that of the plain Lagrangian F + λ·g."""
        return cls(multipliers, torch.zeros_like(multipliers[:, :1]))

    def updated(self, slack: Tensor) -> Tensor:
        """Return the next λ."""
        return (self.multipliers - self.stiffness * _tamed(slack, self.taming)).clamp(min=0)

    def pull(self, slack: Tensor) -> Tensor:
        """Return the Lagrangian's derivative in g."""
        return self.updated(slack) / (1 - self.taming * slack.clamp(max=0))

    def counted(self, slack: Tensor) -> Tensor:
        """Return g as far as it counts. It is 0 at a solution, where each constraint is tight or has no multiplier."""
        return torch.minimum(_tamed(slack, self.taming), self.multipliers / self.stiffness)

    def of(self, slack: Tensor) -> Tensor:
        """Return what the Lagrangian adds to F, but for a constant."""
        counted = self.counted(slack)
        return (counted * (self.multipliers - self.stiffness * counted / 2)).sum(-1)


class Constrained(Space, ABC):
    """B problems, each with C constraints."""

    rows: int
    """The number of rows of H."""

    @abstractmethod
    def terms(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return F `[B]` and g `[B, C]`."""

    @abstractmethod
    def slopes(self, point: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Tensor]:
        """Return F, g, and the Lagrangian's derivative in a step."""


class Optimum(NamedTuple):
    """The end of a search: its `merit_of`, its point, the rounds that it took, and λ."""

    merit: Tensor
    point: Tensor
    rounds: Tensor
    multipliers: Tensor


def is_feasible(slack: Tensor) -> Tensor:
    return slack.amin(-1) >= -TOLERANCE


def merit_of(value: Tensor, slack: Tensor) -> Tensor:
    """Return F, or for an infeasible point a far lower number, which rises as it gets nearer."""
    merit = torch.where(is_feasible(slack), value, INFEASIBLE * (1 - _tamed(slack.amin(-1))))
    return _nan_as_highest(merit + 0 * value)


def _nan_as_highest(value: Tensor) -> Tensor:
    """Return the largest number for a NaN. A search then ends where it meets one, and its caller can report that."""
    return torch.where(value == value, value, torch.finfo(value.dtype).max)  # a recording has no isnan


def has_met_nan(merit: Tensor) -> Tensor:
    return merit == torch.finfo(merit.dtype).max


def with_nan(result: Tensor, merit: Tensor) -> Tensor:
    """Return a result that is NaN where its search has met one. A run then stops, and says so."""
    return torch.where(has_met_nan(merit)[:, None], math.nan, result.reshape(len(merit), -1)).reshape(result.shape)


def _search_from(problem: Constrained, point: Tensor, limits: Limits, first: Penalty) -> Optimum:
    """Take passes from one point until the constraints hold. The `first` ρ is in units of F."""
    value, slack = problem.terms(point)
    zero = torch.zeros_like(value)
    _, _, gradient = problem.slopes(point, Penalty.linear(torch.zeros_like(slack)))
    # In this unit, neither ρ nor the steps depend on the scale of F.
    unit = positive(value.abs()[:, None] + problem.length(gradient))
    patience = min(max(LEAST_PATIENCE, PATIENCE_PER_ROW * problem.rows), PASS_ROUNDS // 2)
    passes = min(limits.iterations, max(LEAST_PASSES, limits.iterations // ROUNDS_PER_PASS))

    def one_pass(carry: Carry) -> tuple[Carry, Tensor]:
        count, old_error, old_multipliers, stiffness, *old = carry
        penalty = Penalty(old_multipliers, stiffness, first.taming)

        def slope(at: Tensor) -> tuple[Tensor, Tensor]:
            f, g, in_step = problem.slopes(at, penalty)
            lagrangian = (f + penalty.of(g)) / unit[:, 0]
            return _nan_as_highest(lagrangian + 0 * in_step.sum(-1)), in_step / unit

        begun = Climb(*old)
        begun = begun.resumed(*slope(begun.point), problem)
        last = climb(slope, problem, begun, min(PASS_ROUNDS, limits.iterations), lambda _: FINER * limits.tol, patience)
        _, g = problem.terms(last.point)
        error = penalty.counted(g).abs().amax(-1)
        is_settled = last.quiet >= patience
        # A large ρ makes a narrow valley. So near the constraints, it waits for the climb while there is time.
        is_due = is_settled | (error > FAR) | (count >= passes / 2)
        is_slow = is_due & (error > AIM) & (error > old_error / STIFFENING)
        stiffer = where_rows(is_slow, torch.minimum(STIFFENING * stiffness, MOST_STIFFNESS * unit), stiffness)
        is_hopeless = (stiffness >= MOST_STIFFNESS * unit)[:, 0] & (error > TOLERANCE) & (error > 0.9 * old_error)
        is_done = (is_settled & ((error <= AIM) | is_hopeless)) | has_met_nan(last.value)
        return (count + 1, error, penalty.updated(g), stiffer, *last), ~is_done

    carry = (zero, zero + math.inf, first.multipliers, first.stiffness * unit, *Climb.at(zero, point, gradient, MEMORY))
    _, _, multipliers, _, *end = repeat(one_pass, carry, passes)
    last = Climb(*end)
    value, slack = problem.terms(last.point)
    merit = torch.where(has_met_nan(last.value), last.value, merit_of(value, slack))
    cut = (MOST_PULL * unit / positive(multipliers.sum(-1, keepdim=True))).clamp(max=1)
    return Optimum(merit, last.point, last.rounds, where_rows(is_feasible(slack), multipliers, multipliers * cut))


def maximize(
    problem: Constrained, points: Sequence[Tensor], limits: Limits, multipliers: Tensor | None = None
) -> Optimum:
    """Search from each of the points, and then anew from the best end for as long as that pays.

    A new search takes the unit of F, ρ and the curvature afresh. Those of a poor start can stall it. It does not
    tame g, as a logarithm cannot hold back an F that grows with the power.
    """
    value, slack = problem.terms(points[0])
    zero = torch.zeros_like(value)
    first_multipliers = torch.zeros_like(slack) if multipliers is None else multipliers

    def one_search(carry: Carry) -> tuple[Carry, Tensor]:  # as a loop, it is recorded and compiled only once
        count, *so_far = carry
        best = Optimum(*so_far)
        point = best.point
        for number, start in enumerate(points):
            point = where_rows(count == number, start, point)
        is_anew = count >= len(points)
        keeps_multipliers = is_anew & (best.merit > INFEASIBLE)
        stiffness = torch.where(is_anew, STIFFNESS_ANEW, zero + FIRST_STIFFNESS)[:, None]
        penalty = Penalty(
            where_rows(keeps_multipliers, best.multipliers, first_multipliers),
            stiffness,
            (~is_anew).to(zero.dtype)[:, None],
        )
        found = _search_from(problem, point, limits, penalty)
        wins = (count == 0) | (found.merit > best.merit + TIE * best.merit.abs())
        pays = found.merit > best.merit + LEAST_GAIN * best.merit.abs()
        better = Optimum(*[where_rows(wins, a, b) for a, b in zip(found, best, strict=True)])
        return (count + 1, *better._replace(rounds=best.rounds + found.rounds)), ~is_anew | pays

    most = len(points) + limits.iterations // PASS_ROUNDS
    return Optimum(*repeat(one_search, (zero, zero, points[0], zero, first_multipliers), most)[1:])
