"""Links replayed from stored samples.

The kernel sample.h picks them too, and is checked against this file at first use.
"""

import copy
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.clock import Clock

MOST_SAMPLES = 2**20
"""Keeps a draw by a 24-bit uniform number close to even."""
GOLDEN_SHARE = 0.618


class RecordedLinks(NamedTuple):
    samples: Links
    """A link's first axis counts the samples, or is 1 for a link that is stored once."""
    held_out: int
    """The last samples, which only evaluation sees. With none, it sees all."""
    users: int | None = None
    """The rows of H, where the samples are cascaded links in the form of one user's."""

    @property
    def total(self) -> int:
        return max(len(link) for link in self.samples)

    def span(self, purpose: Purpose) -> range:
        if purpose == Purpose.EVALUATION and self.held_out:
            return range(self.total - self.held_out, self.total)
        return range(self.total - self.held_out)


def sample_index(uniform: Tensor, samples: int) -> Tensor:
    """⌊uniform · samples⌋"""
    return (uniform.double() * samples).long()


def even_stride(samples: int) -> int:
    """It meets every sample before any twice, and any few in a row lie far apart."""
    return next(s for s in itertools.count(round(samples * GOLDEN_SHARE)) if math.gcd(s, samples) == 1)


class RecordedChannel(Channel):
    """To learn, each simulation draws its own sample at each step. To score, they take the samples in turn."""

    def __init__(self, recorded: RecordedLinks, streams: Streams) -> None:
        super().__init__(streams)
        self.recorded = recorded

    def pick(self, samples: Tensor, uniform: Tensor) -> Tensor:
        """`[B, ...]` from `[samples, ...]`, for numbers `[B]` in [0, 1)."""
        return samples[sample_index(uniform, len(samples))]

    def scoring(self, purpose: Purpose, draws: int, is_noisy: bool) -> tuple[Channel, int]:
        """Each sample counts once, or equally often where estimation errors make a second visit differ."""
        samples, streams, tour = len(self.recorded.span(purpose)), self.streams, copy.copy(self)
        if draws >= samples:
            draws = samples * (draws // samples if is_noisy else 1)
        simulations = torch.arange(streams.first, streams.first + streams.count, device=streams.device)
        tour.data = {
            "first_sample": (simulations * (draws * even_stride(samples) % samples) % samples).to(streams.dtype)
        }
        return tour, draws

    def turn(self, purpose: Purpose, clock: Clock) -> Tensor:
        """`[B]`: the place within `recorded.span(purpose)` of the sample that each simulation is scored on."""
        samples = len(self.recorded.span(purpose))
        stride = even_stride(samples)
        place = self.data["first_sample"] + clock.scheduled(lambda draw: draw * stride % samples)
        return torch.where(place < samples, place, place - samples)

    def links(self, purpose: Purpose, clock: Clock) -> Links:
        samples, span = self.recorded.samples, self.recorded.span(purpose)
        if self.data:
            uniform = (self.turn(purpose, clock) + 0.5) / len(span)
        else:
            uniform = self.streams.uniform(purpose, clock.step, 1)[:, 0]
        return samples.map(lambda link: link if len(link) == 1 else self.pick(link[span.start : span.stop], uniform))


class CascadedChannel(RecordedChannel):
    """Its links have the form of `CascadedLinks.as_one_user`."""

    def _by_user(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(-1, (self.recorded.users, -1))

    def _handed_out(self, links: Links) -> Any:
        direct, _, ap_irs = super()._handed_out(links)
        return CascadedLinks(
            self._by_user(direct[..., 0, :]).clone(), self._by_user(ap_irs).transpose(-3, -2).contiguous()
        )

    def effective(self, links: Links, c: Tensor) -> Tensor:
        return self._by_user(super().effective(links, c)[..., 0, :])

    def gradient(self, links: Links, c: Tensor, d: Tensor) -> Tensor:
        return super().gradient(links, c, d.flatten(-2)[..., None, :])
