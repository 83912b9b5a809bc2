"""What every source of links offers: to a run, and to a user who draws from it."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.links import coefficient_gradient, reflect, subcarriers_of
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import require_count
from zosga_torch.clock import Clock


class Traits(NamedTuple):
    """What holds of H as a function of c."""

    is_linear: bool = True
    is_differentiable: bool = True
    can_be_off: bool = True
    """Whether c = 0 is a surface that reflects nothing."""
    has_hops: bool = True
    """Whether the links to the surfaces and from them are known, and not only what they make together."""
    is_black_box: bool = False
    bounces: bool = False
    """Whether signals pass from one surface to another. H is then linear in each, while the others stay as they are."""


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
        batch = (self.streams.count, subcarriers_of(links))
        return links.map(lambda x: x.expand(*batch[: x.ndim - 2], -1, -1).clone(memory_format=torch.contiguous_format))

    def effective(self, links: Any, c: Tensor) -> Tensor:
        """H `[P, B, ..., rows, columns]` for coefficients `[P, B, N]`, or for each subcarrier's own `[P, B, F, N]`."""
        return reflect(links, c if c.ndim == links.direct.ndim else c[:, :, None])

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """∂F/∂conj(c) at one of those c, for D `[B, ..., rows, columns]`."""
        g = self.gradient_by_band(links, d)
        return g if g.ndim == c.ndim else g.sum(1)

    def gradient_by_band(self, links: Any, d: Tensor) -> Tensor:
        return coefficient_gradient(links, d)


class Extension(Channel):
    """Makes more of another channel's links."""

    def __init__(self, inner: Channel, own_data: dict[str, Tensor]) -> None:
        super().__init__(inner.streams)
        self.inner, self.data = inner, inner.data | own_data

    def using(self, data: dict[str, Tensor]) -> Channel:
        other = copy.copy(self)
        other.inner, other.data = self.inner.using(data), {key: data[key] for key in self.data}
        return other
