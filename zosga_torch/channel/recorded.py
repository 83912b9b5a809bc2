"""Links replayed from stored samples.

The kernel sample.h picks them too, and is checked against this file at first use.
"""

from typing import Any, NamedTuple

from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.channel.streams import Purpose, Streams

MOST_SAMPLES = 2**20
"""Keeps a draw by a 24-bit uniform number close to even."""


class RecordedLinks(NamedTuple):
    samples: Links
    """A link's first axis counts the samples, or is 1 for a link that is stored once."""
    held_out: int
    """The last samples, which only evaluation sees. With none, it sees all."""
    users: int | None = None
    """K, where the samples are cascaded links in the form of one user's."""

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


class RecordedChannel(Channel):
    """Each simulation draws its own sample at each step."""

    def __init__(self, recorded: RecordedLinks, streams: Streams) -> None:
        super().__init__(streams)
        self.recorded = recorded

    def pick(self, samples: Tensor, uniform: Tensor) -> Tensor:
        """`[B, ...]` from `[samples, ...]`, for numbers `[B]` in [0, 1)."""
        return samples[sample_index(uniform, len(samples))]

    def index(self, purpose: Purpose, step: int) -> Tensor:
        """`[B]`: the place of each simulation's sample within `recorded.span(purpose)`."""
        return sample_index(self.streams.uniform(purpose, step, 1)[:, 0], len(self.recorded.span(purpose)))

    def links(self, purpose: Purpose, step: int) -> Links:
        samples, span = self.recorded.samples, self.recorded.span(purpose)
        uniform = self.streams.uniform(purpose, step, 1)[:, 0]
        return samples.map(lambda link: link if len(link) == 1 else self.pick(link[span.start : span.stop], uniform))


class CascadedChannel(RecordedChannel):
    """Its links have the form of `CascadedLinks.as_one_user`."""

    def _by_user(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(-1, (self.recorded.users, -1))

    def draw(self, step: int) -> Any:
        direct, _, ap_irs = super().draw(step)
        return CascadedLinks(self._by_user(direct[:, 0]).clone(), self._by_user(ap_irs).transpose(1, 2).contiguous())

    def effective(self, links: Links, c: Tensor) -> Tensor:
        return self._by_user(super().effective(links, c)[..., 0, :])

    def gradient(self, links: Links, d: Tensor) -> Tensor:
        return super().gradient(links, d.flatten(1)[:, None])
