"""Two bounces, from one surface to another: H = H_d + (H_r + H_r Θ H_s) Θ G.

Each product with Θ is an `effective` of the element model, so this serves connected surfaces too.
"""

from dataclasses import replace

import torch
from torch import Tensor

from zosga_torch.channel.realization import Realization, spans_of
from zosga_torch.kernels.launch import is_recording
from zosga_torch.surface.model import ElementModel


def _without(x: Tensor, span: range, width: int = 1) -> Tensor:
    """Leave one surface's elements out of the last axis, which has `width` entries for each."""
    return torch.cat([x[..., : span.start * width], x[..., span.stop * width :]], -1)


def _hop(element: ElementModel, links: Realization, c: Tensor, rows: Tensor, added: Tensor) -> Tensor:
    """Return `added` + `rows` Θ H_s, `[P, B, ..., rows, N]`."""
    if len(links.between) == 1:  # a caller's H_s is whole. A launch of its own would copy it for each SIMD lane
        backend = links.backend if is_recording() else "torch"
        return element.effective(Realization(added, rows, links.between[0], backend), c)
    parts = []
    for span, between in zip(spans_of(each.shape[-1] for each in links.between), links.between, strict=True):
        hop = Realization(added[..., span.start : span.stop], _without(rows, span), between, links.backend)
        parts.append(element.effective(hop, _without(c, span, c.shape[-1] // links.elements)))
    return torch.cat(parts, -1)


def _to_users(element: ElementModel, links: Realization, c: Tensor) -> Tensor:
    """Return H_r + H_r Θ H_s: from each element to the users, also by another surface."""
    return _hop(element, links, c, links.irs_user, added=links.irs_user)


def _by_another_surface(element: ElementModel, links: Realization, c: Tensor) -> Tensor:
    """Return H_s Θ G = (Gᵀ Θ H_sᵀ)ᵀ: from the access points to each element, by another surface. Θ is symmetric."""
    if len(links.between) == 1:  # so is a scenario's H_s, but a caller's need not be
        links = replace(links, between=(links.between[0].mT,))
    return _hop(element, links, c, links.ap_irs.mT, added=torch.zeros_like(links.ap_irs.mT)).mT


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
