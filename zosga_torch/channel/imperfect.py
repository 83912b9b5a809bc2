"""How a run's measurements fall short of the true channel.

Estimation errors are white and Gaussian, so a run need not draw the pilots. Ageing moves the scattered parts of the
users' links on, with the correlation J₀(2π f_D τ) of Jakes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import j0
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.channel.geometry import from_db
from zosga_torch.channel.model import Channel
from zosga_torch.channel.realization import AnyLinks, CascadedRealization, Realization
from zosga_torch.channel.rician import Rician
from zosga_torch.channel.streams import PURPOSES, Streams
from zosga_torch.replay.steps import StepNumber


def white_errors(channels: Tensor, deviation: Tensor, streams: Streams, purpose: int, step: StepNumber) -> Tensor:
    """Return independent errors of CN(0, deviation²), in the shape of channels `[P, B, ..., rows, columns]`."""
    settings, count, *own = channels.shape
    errors = streams.gaussian(purpose, step, settings * math.prod(own)).reshape(count, settings, *own)
    return torch.view_as_complex(torch.view_as_real(errors.transpose(0, 1)) * deviation[..., None])


def relative_deviation(channels: Tensor, error_db: float) -> Tensor:
    """Return √(ε ‖h_k‖² / M): an error's variance lies ε = `error_db` from the mean power of its row's entries."""
    return squared(channels).sum(-1, keepdim=True).sqrt() * math.sqrt(from_db(error_db) / channels.shape[-1])


def pilot_variances(noise: Sequence[float], pilot_power: float) -> list[float]:
    """Return each row's v = σ_p² / (P_p · rows), for orthogonal pilots with one symbol for each row."""
    return [of_row / (pilot_power * len(noise)) for of_row in noise]


@dataclass(frozen=True)
class EstimatedLinks:
    """Least-squares links. H is linear in the links, so they are the true ones plus links that hold only errors."""

    true: AnyLinks
    errors: CascadedRealization

    @classmethod
    def drawn(
        cls, true: Any, shape: Sequence[int], deviations: Tensor, streams: Streams, purpose: int, step: StepNumber
    ) -> "EstimatedLinks":
        """Add errors to links whose H is `[B, *shape]`. `deviations` `[1 + N, rows]` begins with the direct link's."""
        *bands, rows, columns = shape
        own = (*bands, len(deviations), rows, columns)
        white = streams.gaussian(purpose, step, math.prod(own)).unflatten(1, own)
        errors = (white * deviations[..., None]).flatten(-2)
        ones = torch.ones(*[1] * (errors.ndim - 1), true.elements, dtype=errors.dtype, device=streams.device)
        as_one_user = Realization(errors[..., :1, :], ones, errors[..., 1:, :], streams.backend)
        return cls(true, CascadedRealization(as_one_user, rows))

    @property
    def elements(self) -> int:
        return self.errors.elements

    def effective(self, c: Tensor) -> Tensor:
        return self.true.effective(c) + self.errors.effective(c)

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return self.true.gradient(c, d) + self.errors.gradient(c, d)


STREAMS_PER_DRAW = 64
"""A wideband draw takes one for each tap."""
JITTER = 1e-12
"""Times that lie close together have a correlation matrix that is all but singular."""


def mixing_weights(dopplers: Sequence[float], times: Sequence[float]) -> np.ndarray:
    """Return the lower triangular L `[rows, T, T]` with (L Lᵀ)_ij = J₀(2π f_D (t_i − t_j)).

    From independent draws w_j, z_i = Σ_j L_ij w_j then has that correlation between every two times.
    """
    correlations = j0(2 * math.pi * np.multiply.outer(dopplers, np.subtract.outer(times, times)))
    jitter = JITTER * len(times)
    return np.linalg.cholesky((correlations + jitter * np.eye(len(times))) / (1 + jitter))


@dataclass(frozen=True)
class Ageing:
    """How the users move, and when a step meets the channel. Times are in seconds from its first measurement."""

    model: Rician
    """It draws the users' links alone."""
    dopplers: Sequence[float]
    """f_D = v f_c / c₀ of each row of H, in Hz."""
    delay: float
    probe_gap: float

    @property
    def loss_between_probes(self) -> float:
        """1 − ρ, as a mean over the users."""
        return float(np.mean(1 - j0(2 * math.pi * self.probe_gap * np.array(self.dopplers))))


class AgeingLinks:
    """One realization at later times. Each time that is asked for is drawn given those before it."""

    def __init__(self, ageing: Ageing, channel: Channel, links: Realization, purpose: int, counter: StepNumber) -> None:
        self._ageing = ageing
        self._channel = channel
        self._purpose = purpose
        self._counter = counter
        self._by_time = {0.0: links}
        self._draws: list[tuple[Tensor, ...]] = [(links.direct, links.irs_user)]

    def at(self, times: Sequence[float]) -> list[Realization]:
        times = [round(time, 15) for time in times]  # so that a delay may coincide with a probe
        new = [time for time in dict.fromkeys(times) if time not in self._by_time]
        if new:
            self._by_time.update(zip(new, self._drawn_at(new), strict=True))
        return [self._by_time[time] for time in times]

    def _drawn_at(self, times: list[float]) -> Iterator[Realization]:
        model = self._ageing.model
        channel = self._channel
        for _ in times:
            purpose = self._purpose + PURPOSES * STREAMS_PER_DRAW * len(self._draws)
            self._draws.append(model.user_links(channel.data, channel.streams, purpose, self._counter))
        weights = mixing_weights(self._ageing.dopplers, [*self._by_time, *times])[:, -len(times) :]
        # Every draw holds the fixed part, which must come out once.
        weights = np.concatenate([weights, 1 - weights.sum(-1, keepdims=True)], -1)
        by_row = torch.tensor(weights, dtype=channel.streams.dtype, device=channel.streams.device)
        directs, irs_users = zip(*self._draws, model.user_means(channel.data), strict=True)
        for direct, irs_user in zip(_mixed(directs, by_row), _mixed(irs_users, by_row), strict=True):
            yield replace(self._by_time[0.0], direct=direct, irs_user=irs_user)


def _mixed(links: Sequence[Tensor], weights: Tensor) -> Tensor:
    """Return `[T, ..., rows, columns]` from J links `[..., rows, columns]`, with the weights `[rows, T, J]`."""
    parts = torch.view_as_real(torch.stack([link.expand(links[1].shape) for link in links], -2)).flatten(-2)
    return torch.view_as_complex((weights @ parts).movedim(-2, 0).unflatten(-1, (-1, 2)).contiguous())
