"""What every source of links offers: to a run, and to a user who draws from it."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.links import coefficient_gradient
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import require_count
from zosga_torch.clock import Clock


class Traits(NamedTuple):
    """What holds of H as a function of c."""

    is_linear: bool = True
    is_differentiable: bool = True
    can_be_off: bool = True
    """Whether c = 0 is a surface that reflects nothing."""


class Channel(ABC):
    """The links of a batch of B simulations."""

    serving: Tensor | None = None
    """With `serving=nearest`: boolean `[B, T, K]`, whether an access point serves a user."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self.data: dict[str, Tensor] = {}
        """What a replayed step reads that differs between simulations."""

    def using(self, data: dict[str, Tensor]) -> "Channel":
        other = copy.copy(self)
        other.data = {key: data[key] for key in self.data}
        return other

    @abstractmethod
    def links(self, purpose: Purpose, clock: Clock) -> Any:
        """The same arguments give the same realization. A link that all share may have a first axis of 1."""

    def detached(self, links: Any) -> Any:
        """A user's model may have parameters that require grad, which a run must not follow."""
        return links.map(Tensor.detach)

    def scoring(self, purpose: Purpose, draws: int, is_noisy: bool) -> tuple["Channel", int]:
        """The channel to score on, and how many of the `draws` that needs."""
        return self, draws

    def draw(self, step: int) -> Any:
        """The realization that a run with this seed learns from at `step`, which counts from 0."""
        require_count("step", step, least=0)
        return self._handed_out(self.links(Purpose.LEARNING, Clock(int(step))))

    def _handed_out(self, links: Any) -> Any:
        """Copies, so that the caller may change them or ask for their gradient."""
        count = self.streams.count
        return links.map(lambda x: x.expand(count, *x.shape[1:]).clone(memory_format=torch.contiguous_format))

    def effective(self, links: Any, c: Tensor) -> Tensor:
        """H `[P, B, rows, columns]` for coefficients `[P, B, N]`."""
        return links.effective(c)

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """∂F/∂conj(c) at c `[B, N]`, for D `[B, rows, columns]`."""
        return coefficient_gradient(links, d)
