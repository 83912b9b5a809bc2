"""Channel ageing: the scattered parts of the users' links move on, with the correlation J₀(2π f_D τ) of Jakes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import j0
from torch import Tensor

from zosga_torch.channel.channel import Channel
from zosga_torch.channel.realization import Realization
from zosga_torch.channel.rician import Rician
from zosga_torch.channel.streams import PURPOSES
from zosga_torch.replay.steps import StepNumber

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

    def at(self, time: float) -> Realization:
        time = round(time, 15)  # so that a delay may coincide with a probe
        if time not in self._by_time:
            self._by_time[time] = self._drawn_at(time)
        return self._by_time[time]

    def _drawn_at(self, time: float) -> Realization:
        model = self._ageing.model
        channel = self._channel
        purpose = self._purpose + PURPOSES * STREAMS_PER_DRAW * len(self._draws)
        self._draws.append(model.user_links(channel.data, channel.streams, purpose, self._counter))
        weights = mixing_weights(self._ageing.dopplers, [*self._by_time, time])[:, -1]
        # Every draw holds the fixed part, which must come out once.
        weights = np.column_stack([weights, 1 - weights.sum(1)])
        by_row = torch.tensor(weights.T[..., None], dtype=channel.streams.dtype, device=channel.streams.device)
        directs, irs_users = zip(*self._draws, model.user_means(channel.data), strict=True)
        return replace(self._by_time[0.0], direct=_mixed(directs, by_row), irs_user=_mixed(irs_users, by_row))


def _mixed(links: Sequence[Tensor], weights: Tensor) -> Tensor:
    total = links[0] * weights[0]
    for link, weight in zip(links[1:], weights[1:], strict=True):
        total = total + link * weight
    return total
