"""The two baselines that bracket every static setting: no surface at all, and one that is set for each realization."""

import cmath
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, squared, where_rows
from zosga_torch.checks import require_count
from zosga_torch.methods.method import RandomSurface
from zosga_torch.methods.model_based import Model, ModelBasedMethod, require_free_phases

BEAM_ROUNDS, ROTATIONS, DISCRETE_ROUNDS = 2, 4, 4


class Candidate(NamedTuple):
    """Coefficients c `[B, N]`, with F `[B]` and D after WMMSE."""

    c: Tensor
    rate: Tensor
    d: Tensor


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    def better(a: Candidate, b: Candidate) -> Candidate:
        return Candidate(*[where_rows(b.rate > a.rate, new, old) for old, new in zip(a, b, strict=True)])

    return functools.reduce(better, candidates)


def phase_of(z: Tensor) -> Tensor:
    return torch.atan2(z.imag, z.real)


def alternate(
    start: Candidate,
    gradient: Callable[[Tensor], Tensor],
    settle: Callable[[Tensor], Candidate],
    rounds: int,
    damping: float,
) -> Iterator[Candidate]:
    """Alternate WMMSE with c ← phase(g + damping · mean|g| · c). A round can overshoot, so this yields them all.

    `gradient` gives g = ∂F/∂conj(c) from D, and `settle` solves WMMSE at the setting nearest in phase to its argument.
    """
    yield (current := start)
    for _ in range(rounds):
        g = gradient(current.d)
        yield (current := settle(g + squared(g).sqrt().sum(-1, keepdim=True) * (damping / g.shape[-1]) * current.c))


class Reactive(ModelBasedMethod, RandomSurface):
    """It has no θ to learn. The simulator asks it for the coefficients of each realization instead."""

    def react(self, model: Model, realization: Any, start: Tensor) -> Tensor:
        """c `[B, N]`, from those of the random start. `realization` is a purpose and a step."""
        raise NotImplementedError

    def rounded(self, c: Tensor, bits: int) -> Tensor:
        return c


class NoIrs(Reactive):
    def react(self, model: Model, realization: Any, start: Tensor) -> Tensor:
        return start * 0


class Instantaneous(Reactive):
    """It knows the true links of every realization.

    A line of sight has a local optimum for each user, so it alternates from the random start and from the best beam
    towards one user. Damping would freeze discrete states, so those come from rounding the continuous result.
    """

    def __init__(self, theta: Array, power: Array, noise: Array, *, rounds: int, **common: Any) -> None:
        super().__init__(theta, power, noise, **common)
        require_count("rounds", rounds, most=1000)
        self._rounds, self._element = rounds, require_free_phases("instantaneous", self._model.element)

    def _coefficients(self, z: Tensor, is_discrete: bool = False) -> Tensor:
        """Those nearest in phase to `z`."""
        if is_discrete:
            return self._element.coefficients(self._element.of_phase(phase_of(z)))
        size = squared(z).sqrt()
        return torch.where(size > 0, z / size, 1)

    def react(self, model: Model, realization: Any, start: Tensor) -> Tensor:
        purpose, step = realization
        gradient = functools.partial(model.gradient, purpose, step)

        def channel(c: Tensor) -> Tensor:
            return model.effective(purpose, step, c[None])[0]

        def settle(z: Tensor, is_discrete: bool = False) -> Candidate:
            solution, d = self._precode(channel(c := self._coefficients(z, is_discrete)))
            return Candidate(c, solution.sum_rate, d)

        def beam(user: Tensor) -> Candidate:
            """It raises ‖h_k‖², whose D is row k of H."""
            c = start
            for _ in range(BEAM_ROUNDS):
                c = self._coefficients(gradient(channel(c) * user))
            return settle(c)

        first = settle(start)
        users = torch.eye(first.d.shape[-2], dtype=first.rate.dtype, device=start.device)[..., None]
        starts = (first, best_of(map(beam, users)))
        best = best_of(one for each in starts for one in alternate(each, gradient, settle, self._rounds, damping=1))
        if not (levels := self._element.parameters[0].levels):
            return best.c
        turns = [cmath.exp(2j * math.pi * i / (levels * ROTATIONS)) for i in range(ROTATIONS)]
        settle_discrete = functools.partial(settle, is_discrete=True)
        rounded = best_of(settle_discrete(best.c * turn) for turn in turns)
        return best_of(alternate(rounded, gradient, settle_discrete, DISCRETE_ROUNDS, damping=0)).c

    def rounded(self, c: Tensor, bits: int) -> Tensor:
        return self._element.rounded(self._element.of_phase(phase_of(c)), bits)
