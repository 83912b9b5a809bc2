"""Response fit on one surface: its probes, and its next setting.

Where the surface reflects once, H = H_d + Σ_n c_n a_n whatever the propagation. One step, on one realization:

1. Observe H in service, and get D.
2. Probe c = u and c = −u for a pattern u of ±1. Half their difference is y = Σ_n u_n a_n.
3. Estimate g_n = E ∂F/∂conj(c_n) from all such y and D (responses.py), and set c_n to the state nearest to it in phase.
"""

import functools
import itertools
import math
import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.methods.refined import RefinedEstimator
from zosga_torch.methods.responses import Averaging, Estimator, Measurement
from zosga_torch.replay.steps import StepNumber, at_step
from zosga_torch.surface.feasible import Parameter
from zosga_torch.surface.ideal import phase_of


class Patterns:
    """The rows of a Hadamard matrix by Paley's construction, shuffled, with random signs on its columns.

    Its order L is the first from `least` on that is one more than a prime of the form 4k + 3. Stored runs depend on
    these patterns.
    """

    def __init__(self, least: int, seed: int) -> None:
        candidates = itertools.count(max(3, least - 1) | 3, 4)
        prime = next(q for q in candidates if all(q % factor for factor in range(3, math.isqrt(q) + 1, 2)))
        self.order = prime + 1
        self._residues = np.full(prime, -1.0)
        self._residues[np.arange(prime, dtype=np.int64) ** 2 % prime] = 1
        draws = random.Random(f"patterns/{seed}")  # only random() is promised to stay the same in every Python
        self._rows = np.argsort([draws.random() for _ in range(self.order)])
        self._signs = np.sign([draws.random() - 0.5 for _ in range(self.order)])

    def at(self, step: int) -> np.ndarray:
        """Return a step's pattern `[L]`. Any L steps in a row have orthogonal patterns."""
        row = int(self._rows[step % self.order])
        if row == 0:
            return self._signs
        return self._signs * np.concatenate([[-1], self._residues[1 - row :], self._residues[: 1 - row]])


patterns = functools.lru_cache(maxsize=8)(Patterns)


Projection = Callable[[Tensor], Tensor]


class SurfaceFit:
    """The fit of N `elements` whose first parameter is their `phase`. Its state is a dict that the caller keeps.

    `recency` is 1 to count all rounds of patterns alike, and more to favour the later ones.
    """

    def __init__(
        self, phase: Parameter, elements: int, *, memory: int | None, adaptive: bool, aligns: bool, recency: float
    ) -> None:
        if not (phase.periodic or phase.levels == 2):
            raise InputError(
                "response_fit must know the phase of each state, so its parameter must be periodic or have two levels; "
                "for another, such as a varactor's, use zosga_adaptive (AdaptiveZoSGA)"
            )
        if memory is not None:
            require_count("memory", memory)
        self.elements = elements
        self.estimator = RefinedEstimator(elements) if adaptive else Estimator(elements)
        self._phase = phase
        self._memory = memory or math.inf
        self._recency = recency
        self._probes_quadrature = aligns and (phase.levels or 4) % 4 == 0
        span = phase.upper - phase.lower
        self._one_turn = span if phase.periodic else 2 * span
        levels = phase.levels or 2
        self.far_turns = levels // 2 / levels
        """The probes' two states are the lower end, and this many turns further: half of one, unless levels are odd."""

    def averaging(self, streams: Streams) -> Averaging:
        return Averaging(patterns(self.elements, streams.seed).order, self._memory, self._recency)

    def with_turns(self, theta: Tensor, turns: Tensor, project: Projection) -> Tensor:
        """Return the nearest setting to phases `[..., N]`, which count turns from the parameter's lower end."""
        if not self._phase.periodic:  # two states, half a turn apart
            turns = (turns - turns.round()).abs()
        return project(torch.cat([self._phase.lower + self._one_turn * turns, theta[..., self.elements :]], -1))

    def _pattern(self, streams: Streams, step: StepNumber, like: Tensor) -> Tensor:
        """Return this step's pattern u `[L]` of ±1."""
        return at_step(step, patterns(self.elements, streams.seed).at, like)

    def _is_in_quadrature(self, step: StepNumber, order: int) -> bool:
        """Tell whether this round probes ±ju. Aligning hides the part of y that would turn H, and those show it."""
        return self._probes_quadrature and at_step(step, lambda t: t // order % 2 == 1)

    def settings(self, theta: Tensor, streams: Streams, step: StepNumber, project: Projection) -> Tensor:
        """Return θ, and the settings for c = u and c = −u."""
        u = self._pattern(streams, step, theta)
        signs = u[: self.elements].expand(*theta.shape[:-1], -1)
        turns = [(1 - sign * signs) * (self.far_turns / 2) for sign in (1, -1)]
        if self._is_in_quadrature(step, len(u)):
            turns = [each + 0.25 for each in turns]
        return torch.stack([theta, *[self.with_turns(theta, each, project) for each in turns]])

    def sized_for(self, state: State, d: Tensor, streams: Streams) -> State:
        """Return the state with room for channels like D, whose size only the first ones tell."""
        if not state["responses"].numel():
            return self.estimator.sized_for(state, d, self.averaging(streams).order)
        if not self.estimator.fits(state, d):
            raise InputError(
                f"response fit has learned on channels of another size than {list(d.shape[-2:])}; keep their size, or "
                "start a new optimiser from this one's result()"
            )
        return state

    def update(
        self, state: State, channels: Tensor, d: Tensor, streams: Streams, step: StepNumber
    ) -> tuple[State, Tensor]:
        """Return the new state, and the phases `[..., N]` that it asks for, in turns."""
        averaging = self.averaging(streams)
        in_service, plus, minus = channels.unbind(0)
        factor = -0.5j if self._is_in_quadrature(step, averaging.order) else 0.5
        measurement = Measurement(
            u=self._pattern(streams, step, d.real),
            y=(plus - minus) * factor,
            d=d,
            in_service=torch.stack([in_service, in_service - (plus + minus) * 0.5], -3),
        )
        learned, g = self.estimator.update(state, measurement, averaging, step, streams.backend)
        # States that are not opposite turn every response by one angle.
        return state | learned, phase_of(g) / (2 * math.pi) + (self.far_turns - 0.5) / 2
