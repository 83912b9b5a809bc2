"""Rician links on several subcarriers. Each tap of their scattered part is a draw of the narrowband law.

The kernel taps.h computes the same, and is checked against this file at first use.
"""

from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.base import Extension
from zosga_torch.channel.links import Links, in_bands
from zosga_torch.channel.rician import RicianChannel, fixed_part
from zosga_torch.channel.streams import PURPOSES, Purpose
from zosga_torch.clock import Clock


def over_frequency(fixed: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
    """fixed + Σ_l w_fl z_l, `[B, F, E]`, for a fixed part `[B, F or 1, E]`, weights `[F, L]` and taps `[B, L, E]`."""
    return fixed + weights @ taps


class WidebandChannel(Extension):
    def __init__(self, scattered: RicianChannel) -> None:
        law, streams = scattered.law, scattered.streams
        fixed = fixed_part(law, streams).map(in_bands)
        super().__init__(scattered, {f"band_{name}": link for name, link in fixed._asdict().items()})
        offsets = torch.tensor(law.offsets, dtype=torch.float64, device=streams.device)
        self._weights = [
            link.taps.weights(offsets).to(streams.dtype.to_complex())
            for link in (law.ap_user, law.irs_user, law.ap_irs)
        ]

    def over_frequency(self, fixed: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
        return over_frequency(fixed, weights, taps)

    def links(self, purpose: Purpose, clock: Clock) -> Links:
        purposes: list[Any] = [purpose + PURPOSES * tap for tap in range(max(w.shape[1] for w in self._weights))]
        draws, links = [self.inner.links(each, clock) for each in purposes], []
        for name, weights, *taps in zip(Links._fields, self._weights, *draws, strict=True):
            fixed, own = self.data[f"band_{name}"], torch.stack(taps[: weights.shape[1]], 1)
            links.append(self.over_frequency(fixed.flatten(2), weights, own.flatten(2)).unflatten(2, own.shape[2:]))
        return Links(*links)
