"""Two bounces, from one surface to another: H = H_d + (H_r + H_r Θ H_s) Θ G.

Each product with Θ is an `effective` of the element model, so this serves connected surfaces too.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.realization import Realization, spans_of
from zosga_torch.surface.model import ElementModel


def _without(x: Tensor, span: range, width: int = 1) -> Tensor:
    """Leave one surface's elements out of the last axis, which has `width` entries for each."""
    return torch.cat([x[..., : span.start * width], x[..., span.stop * width :]], -1)


class Hop(NamedTuple):
    """The part of H_s that belongs to one surface."""

    span: range
    """Its elements."""
    unheard: range
    """The elements that it has no link to, which the next two leave out."""
    columns: Tensor
    rows: Tensor


def _hops(links: Realization) -> list[Hop]:
    first, *others = links.between
    if not others:  # a caller's H_s is whole, and need not be symmetric
        return [Hop(range(links.elements), range(0), first, first)]
    spans = spans_of(block.shape[-1] for block in links.between)
    return [Hop(span, span, block, block.mT) for span, block in zip(spans, links.between, strict=True)]


def _to_users(element: ElementModel, links: Realization, c: Tensor) -> Tensor:
    """Return H_r + H_r Θ H_s, `[P, B, ..., rows, N]`: from each element to the users, also by another surface."""
    irs_user = links.irs_user
    parts = []
    for span, unheard, columns, _ in _hops(links):
        hops = Realization(irs_user[..., span.start : span.stop], _without(irs_user, unheard), columns, links.backend)
        parts.append(element.effective(hops, _without(c, unheard, c.shape[-1] // links.elements)))
    return torch.cat(parts, -1)


def _by_another_surface(element: ElementModel, links: Realization, c: Tensor) -> Tensor:
    """Return H_s Θ G, `[P, B, ..., N, columns]`: from the access points to each element, by another surface."""
    ap_irs = links.ap_irs
    parts = []
    for span, unheard, _, rows in _hops(links):
        no_direct = torch.zeros_like(ap_irs[..., span.start : span.stop, :])
        hops = Realization(no_direct, rows, _without(ap_irs.mT, unheard).mT, links.backend)
        parts.append(element.effective(hops, _without(c, unheard, c.shape[-1] // links.elements)))
    return torch.cat(parts, -2)


def effective(element: ElementModel, links: Realization, c: Tensor) -> Tensor:
    """Return H `[P, B, ..., rows, columns]` for c `[P, B, N]`."""
    channels = []
    for rows, setting in zip(_to_users(element, links, c).unbind(0), c.unbind(0), strict=True):
        channels.append(element.effective(replace(links, irs_user=rows), setting[None]))
    return torch.cat(channels)


def gradient(element: ElementModel, links: Realization, c: Tensor, d: Tensor) -> Tensor:
    """Return g = ∂F/∂conj(c) at c `[B, N]`. An element is the first on some paths, and the second on others."""
    as_first = replace(links, irs_user=_to_users(element, links, c[None])[0])
    as_second = replace(links, ap_irs=_by_another_surface(element, links, c[None])[0])
    return element.gradient(as_first, c, d) + element.gradient(as_second, c, d)
