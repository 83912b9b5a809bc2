"""The two baselines that bracket every static setting: no surface at all, and one that is set for each realization."""

import cmath
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.checks import InputError, require_count
from zosga_torch.clock import Carry
from zosga_torch.methods.model_based import phase_of, require_free_phases
from zosga_torch.methods.policy import Context, Oracle, Policy, State
from zosga_torch.network import Network
from zosga_torch.surface.catalogue import ROUNDING_BITS
from zosga_torch.surface.feasible import FeasibleSet

BEAM_ROUNDS, ROTATIONS, DISCRETE_ROUNDS = 2, 4, 4
LEAST_ROUNDS, MOST_ROUNDS = 20, 1000
TOLERANCE, QUIET_ROUNDS, QUIET_SHARE = 1e-4, 5, 0.25
"""It has converged once the rate has risen by less than this share in so many rounds, and this share of all."""


class Reactor(Policy):
    """It learns nothing, and sets c for each realization."""

    has_setting, learning_steps = False, 0

    @abstractmethod
    def react(self, start: Tensor, oracle: Oracle) -> Tensor:
        """c `[B, N]`, from that of the start."""

    def rounded(self, c: Tensor, bits: int, network: Network) -> Tensor:
        return c

    def ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        return self.react(context.oracle.network.coefficients(state["theta"]), context.oracle)[None], None

    def deployed(self, c: Tensor, context: Context) -> Tensor:
        if len(c) == 1:
            return c
        network = context.oracle.network
        reaction = self.react(network.of_tuned(c[0]), context.oracle)
        settings = [reaction, *[self.rounded(reaction, bits, network) for bits in ROUNDING_BITS[: len(c) - 2]]]
        return torch.cat([c[:1], network.of_all(torch.stack(settings), c[1:])])


class NoIrs(Reactor):
    def require(self, network: Network) -> None:
        if not network.traits.can_be_off:
            raise InputError(
                "no_irs sets c = 0, and this scenario's effective(c) is not finite or not continuous there; use "
                "method=random as the baseline"
            )

    def react(self, start: Tensor, oracle: Oracle) -> Tensor:
        return start * 0

    def standing_factor(self, network: Network) -> float:
        return 0 if network.tunes_all else math.nan


class Candidate(NamedTuple):
    """F `[B]` and D after WMMSE, at the coefficients c `[B, N]`."""

    rate: Tensor
    c: Tensor
    d: Tensor


def better(a: Candidate, b: Candidate) -> Candidate:
    return Candidate(*[where_rows(b.rate > a.rate, new, old) for old, new in zip(a, b, strict=True)])


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return functools.reduce(better, candidates)


class Search(NamedTuple):
    """For the best c on one realization."""

    oracle: Oracle
    is_discrete: bool = False

    def nearest(self, z: Tensor) -> Tensor:
        """The coefficients that are nearest in phase to `z`."""
        if self.is_discrete:
            element: Any = self.oracle.network.element.ideal
            return element.coefficients(element.of_phase(phase_of(z)))
        size = squared(z).sqrt()
        return torch.where(size > 0, z / size, 1)

    def channel(self, c: Tensor) -> Tensor:
        return self.oracle.realization.effective(c[None])[0]

    def settle(self, z: Tensor) -> Candidate:
        precoding = self.oracle.objective.solve(self.channel(c := self.nearest(z)))
        return Candidate(precoding.sum_rate, c, precoding.d)

    def beam(self, c: Tensor, row: Tensor) -> Candidate:
        """It raises the power of one row of H, whose D is that row."""
        for _ in range(BEAM_ROUNDS):
            c = self.nearest(self.oracle.realization.gradient(c, self.channel(c) * row))
        return self.settle(c)

    def step(self, at: Candidate, damping: Any) -> Candidate:
        """c ← phase(g + damping · mean|g| · c), with g = ∂F/∂conj(c), and then WMMSE. It can overshoot."""
        g = self.oracle.realization.gradient(at.c, at.d)
        return self.settle(g + squared(g).sqrt().sum(-1, keepdim=True) * (damping / g.shape[-1]) * at.c)

    def converge(self, start: Candidate, least: int, most: int) -> Candidate:
        """The best of all rounds. They go on while that has lately risen, as the rate may fall before it rises."""

        def one_round(carry: Carry) -> tuple[Carry, Tensor]:
            count, patience, anchor = carry[:3]
            at = self.step(Candidate(*carry[3:6]), damping=1)
            best = better(Candidate(*carry[6:]), at)
            has_risen = best.rate > anchor + TOLERANCE * anchor.abs()
            patience = torch.maximum(patience - 1, torch.where(has_risen, QUIET_ROUNDS + QUIET_SHARE * count, 0))
            return (count + 1, patience, torch.where(has_risen, best.rate, anchor), *at, *best), patience > 0

        zero = torch.zeros_like(start.rate)
        carry = (zero, zero + least, start.rate, *start, *start)
        return Candidate(*self.oracle.clock.repeat(one_round, carry, most)[6:])


class Instantaneous(Reactor):
    """It knows the true links of every realization.

    A line of sight has a local optimum for each user, so it alternates from the random start and from the best beam
    towards one user. Damping would freeze discrete states, so those come from rounding the continuous result.
    """

    def __init__(self, feasible: FeasibleSet, *, rounds: int | None) -> None:
        super().__init__(feasible)
        if rounds is not None:
            require_count("rounds", rounds, most=MOST_ROUNDS)
        self._rounds = rounds

    @property
    def channels_per_block(self) -> int:
        return self.feasible.elements + 1

    def require(self, network: Network) -> None:
        require_free_phases("instantaneous", network)

    def react(self, start: Tensor, oracle: Oracle) -> Tensor:
        search = Search(oracle)
        first = search.settle(start)
        rows = torch.eye(first.d.shape[-2], dtype=first.rate.dtype, device=start.device)[..., None]
        starts = (first, best_of(search.beam(start, row) for row in rows))
        best = best_of(
            search.converge(each, self._rounds or LEAST_ROUNDS, self._rounds or MOST_ROUNDS) for each in starts
        )
        if not (levels := self.feasible.parameters[0].levels):
            return best.c
        search, turns = (
            Search(oracle, True),
            [cmath.exp(2j * math.pi * i / (levels * ROTATIONS)) for i in range(ROTATIONS)],
        )
        rounded = best_of(search.settle(best.c * turn) for turn in turns)
        return best_of(itertools.accumulate([0] * DISCRETE_ROUNDS, search.step, initial=rounded)).c

    def rounded(self, c: Tensor, bits: int, network: Network) -> Tensor:
        element: Any = network.element.ideal
        return element.rounded(element.of_phase(phase_of(c)), bits)
