"""What every source of links offers: to a run, and to a user who draws from it."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from zosga_torch.channel.links import Links, coefficient_gradient
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import require_count


class Channel(ABC):
    """The links of a batch of B simulations."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self.per_simulation: dict[str, Tensor] = {}
        """What its kernels read that differs between simulations."""

    @abstractmethod
    def links(self, purpose: Purpose, step: int) -> Links:
        """The same arguments give the same realization. A link that all share may have a first axis of 1."""

    def draw(self, step: int) -> Links:
        """The realization that a run with this seed learns from at `step`, which counts from 0."""
        require_count("step", step, least=0)
        links, count = self.links(Purpose.LEARNING, int(step)), self.streams.count
        # Copies, so that the caller may change them or ask for their gradient.
        return links.map(lambda x: x.expand(count, *x.shape[1:]).clone(memory_format=torch.contiguous_format))

    def effective(self, links: Links, c: Tensor) -> Tensor:
        """H `[P, B, K, M]` for coefficients `[P, B, N]`."""
        return links.effective(c)

    def gradient(self, links: Links, d: Tensor) -> Tensor:
        """∂F/∂conj(c) `[B, N]` for D `[B, K, M]`."""
        return coefficient_gradient(links, d)
