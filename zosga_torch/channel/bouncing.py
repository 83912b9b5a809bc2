"""The link S between surfaces. It does not fade, and is zero within a surface, so only the rest is kept."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel, Extension
from zosga_torch.channel.geometry import RicianLaw, as_points, distances
from zosga_torch.channel.links import BouncingLinks, Links, in_bands
from zosga_torch.channel.streams import PURPOSES, Purpose, Streams
from zosga_torch.clock import Clock


class Relay(NamedTuple):
    hops: Links
    between: tuple[Tensor, ...]
    """For each surface, its columns of S without its own rows: `[B, ..., N − N_s, N_s]`."""

    def map(self, change: Callable[[Tensor], Tensor]) -> "Relay":
        return Relay(self.hops.map(change), tuple(map(change, self.between)))


def spans_of(sizes: Iterable[int]) -> list[range]:
    """Each surface's elements."""
    return [range(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _block(law: RicianLaw, streams: Streams, s: int, t: int) -> Tensor:
    """Between the surfaces s < t. Like every fixed part, it is the line of sight or Gaussian."""
    assert law.irs_irs is not None
    a, b, device = law.surfaces[s], law.surfaces[t], streams.device
    if law.wavelength is None:
        purpose = Purpose.BETWEEN_SURFACES + PURPOSES * (t * (t - 1) // 2 + s)
        unit = streams.gaussian(purpose, 0, a.elements * b.elements).unflatten(1, (a.elements, b.elements))
    else:
        unit = law.line_of_sight(a.points(device), b.points(device))
    amplitude, _ = law.irs_irs.amplitudes(distances(as_points([a.centre], device), as_points([b.centre], device)))
    block = unit.to(streams.dtype.to_complex()) * amplitude.to(streams.dtype)
    return in_bands(block) if len(law.offsets) > 1 else block


class BouncingChannel(Extension):
    """Its `effective` and `gradient` are those of one bounce, and take `Links`."""

    def __init__(self, inner: Channel, law: RicianLaw) -> None:
        count = len(law.surfaces)
        blocks = {pair: _block(law, inner.streams, *pair) for pair in itertools.combinations(range(count), 2)}
        self._names, self._spans = [f"between_{t}" for t in range(count)], spans_of(s.elements for s in law.surfaces)
        columns = [
            torch.cat([blocks[s, t] if s < t else blocks[t, s].mT for s in range(count) if s != t], -2).contiguous()
            for t in range(count)
        ]
        super().__init__(inner, dict(zip(self._names, columns, strict=True)))

    def links(self, purpose: Purpose, clock: Clock) -> Relay:
        return Relay(self.inner.links(purpose, clock), tuple(self.data[name] for name in self._names))

    def _handed_out(self, links: Relay) -> Any:
        hops, columns = super()._handed_out(links.hops), []
        for span, others in zip(self._spans, links.between, strict=True):
            own = others.new_zeros(*others.shape[:-2], len(span), len(span))
            columns.append(torch.cat([others[..., : span.start, :], own, others[..., span.start :, :]], -2))
        between = torch.cat(columns, -1).expand(*hops.direct.shape[:-2], -1, -1).clone()
        return BouncingLinks(**hops._asdict(), irs_irs=between)
