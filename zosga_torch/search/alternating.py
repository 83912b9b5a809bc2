"""Alternating optimization for free phases: the precoder, and then all phases at once along the gradient."""

import cmath
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.replay.steps import Carry, repeat
from zosga_torch.search.problem import Problem
from zosga_torch.surface.ideal import UnitAmplitude
from zosga_torch.surface.phasor import phase_of

BEAM_ROUNDS = 2
ROTATIONS = 4
DISCRETE_ROUNDS = 4
LEAST_ROUNDS = 20
MOST_ROUNDS = 1000
# A search has converged once its rate has risen by less than this share in so many rounds, and this share of all.
TOLERANCE = 1e-4
QUIET_ROUNDS = 5
QUIET_SHARE = 0.25


class Candidate(NamedTuple):
    """F `[B]` and D after WMMSE, at the coefficients c `[B, N]`."""

    rate: Tensor
    c: Tensor
    d: Tensor


def better(a: Candidate, b: Candidate) -> Candidate:
    """Return for each simulation the candidate with the higher rate."""
    return Candidate(*[where_rows(b.rate > a.rate, new, old) for old, new in zip(a, b, strict=True)])


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return functools.reduce(better, candidates)


class Alternation(NamedTuple):
    """The search for the best c on one realization.

    A line of sight has a local optimum for each user, so it alternates from the start and from the best beam towards
    one user. Damping would freeze discrete states, so those come from rounding the continuous result.
    """

    problem: Problem
    element: UnitAmplitude
    is_discrete: bool = False

    def nearest(self, z: Tensor) -> Tensor:
        """Return the coefficients that are nearest in phase to `z`."""
        if self.is_discrete:
            return self.element.coefficients(self.element.with_phases(phase_of(z)))
        size = squared(z).sqrt()
        return torch.where(size > 0, z / size, 1)

    def candidate(self, z: Tensor) -> Candidate:
        """Take the phases of `z`, and precode for them."""
        c = self.nearest(z)
        solution = self.problem.solve(c)
        return Candidate(solution.sum_rate, c, solution.d)

    def beam(self, c: Tensor, row: Tensor) -> Candidate:
        """Steer towards one receive antenna: raise the power of the `row` of H, whose D is that row itself."""
        for _ in range(BEAM_ROUNDS):
            c = self.nearest(self.problem.gradient(c, self.problem.channel(c) * row))
        return self.candidate(c)

    def step(self, current: Candidate, damping: float) -> Candidate:
        """Take c ← phase(g + damping · mean|g| · c), with g = ∂F/∂conj(c), and then WMMSE. This can overshoot."""
        g = self.problem.gradient(current.c, current.d)
        total_size = squared(g).sqrt().sum(-1, keepdim=True)
        return self.candidate(g + total_size * (damping / g.shape[-1]) * current.c)

    def converge(self, start: Candidate, least: int, most: int) -> Candidate:
        """Return the best of all rounds. They go on while that has lately risen, as the rate may first fall."""

        def one_round(carry: Carry) -> tuple[Carry, Tensor]:
            count, patience, last_rise = carry[:3]
            current = self.step(Candidate(*carry[3:6]), damping=1)
            best = better(Candidate(*carry[6:]), current)
            has_risen = best.rate > last_rise + TOLERANCE * last_rise.abs()
            patience = torch.maximum(patience - 1, torch.where(has_risen, QUIET_ROUNDS + QUIET_SHARE * count, 0))
            last_rise = torch.where(has_risen, best.rate, last_rise)
            return (count + 1, patience, last_rise, *current, *best), patience > 0

        zero = torch.zeros_like(start.rate)
        carry = (zero, zero + least, start.rate, *start, *start)
        return Candidate(*repeat(one_round, carry, most)[6:])

    def best_rounding(self, c: Tensor, levels: int) -> Candidate:
        """Round continuous phases at several common rotations, and improve the best without damping."""
        search = self._replace(is_discrete=True)
        rotations = [cmath.exp(2j * math.pi * i / (levels * ROTATIONS)) for i in range(ROTATIONS)]
        current = best_of(search.candidate(c * rotation) for rotation in rotations)
        best = current
        for _ in range(DISCRETE_ROUNDS):
            current = search.step(current, damping=0)
            best = better(best, current)
        return best

    def __call__(self, start: Tensor, rounds: int | None) -> Tensor:
        """Return the best c. Without a number of `rounds`, it goes on until the rate has converged."""
        first = self.candidate(start)
        rows = torch.eye(first.d.shape[-2], dtype=first.rate.dtype, device=start.device)[..., None]
        beam = best_of(self.beam(start, row) for row in rows)
        best = best_of(self.converge(each, rounds or LEAST_ROUNDS, rounds or MOST_ROUNDS) for each in (first, beam))
        levels = self.element.parameters[0].levels
        return self.best_rounding(best.c, levels).c if levels else best.c
