"""What the network's layout adds to any kind of surface: users behind it, and a second bounce."""

import warnings
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.bouncing import Relay, spans_of
from zosga_torch.channel.links import Links
from zosga_torch.checks import InputError
from zosga_torch.surface.circuit import Circuit, Site, Wiring


def rows_behind(site: Site) -> Tensor:
    """Boolean `[rows, 1]`."""
    return torch.tensor(site.is_behind, device=site.like.device)[:, None]


class FrontOnly:
    """For the users behind it, the surface is switched off."""

    def __init__(self, inner: Wiring, site: Site) -> None:
        if not site.traits.can_be_off:
            raise InputError(
                "scenario.user_sides=back takes effective(c) at c = 0, where this scenario's is not finite or not "
                "continuous; model the sides within it instead"
            )
        if all(site.is_behind):
            warnings.warn(
                "all users are behind the surfaces, which only amplitude=star reaches, so there is nothing to learn",
                stacklevel=2,
            )
        self._inner, self._is_behind = inner, rows_behind(site)

    def effective(self, channel: Channel, links: Any, c: Tensor) -> Tensor:
        h = self._inner.effective(channel, links, torch.cat([c, torch.zeros_like(c[:1])]))
        return torch.where(self._is_behind, h[-1:], h[:-1])

    def gradient(self, channel: Channel, links: Any, c: Tensor, d: Tensor) -> Tensor:
        return self._inner.gradient(channel, links, c, d.masked_fill(self._is_behind, 0))


def _without(x: Tensor, span: range, width: int = 1) -> Tensor:
    return torch.cat([x[..., : span.start * width], x[..., span.stop * width :]], -1)


class TwoBounces:
    """H = H_d + (H_r + H_r Θ S) Θ G. Each product with Θ is one that the circuit knows."""

    def __init__(self, circuit: Circuit, site: Site) -> None:
        self._circuit, self._spans = circuit, spans_of(site.surfaces.values())

    def _through_others(self, channel: Channel, links: Links, c: Tensor, span: range) -> Tensor:
        return self._circuit.effective(channel, links, _without(c, span, self._circuit.width))

    def _onward(self, channel: Channel, links: Relay, c: Tensor) -> Tensor:
        """H_r + H_r Θ S, `[P, B, ..., rows, N]`."""
        rows = links.hops.irs_user
        parts = [
            self._through_others(channel, Links(rows[..., s.start : s.stop], _without(rows, s), between), c, s)
            for s, between in zip(self._spans, links.between, strict=True)
        ]
        return torch.cat(parts, -1)

    def _relayed(self, channel: Channel, links: Relay, c: Tensor) -> Tensor:
        """S Θ G, `[P, B, ..., N, columns]`."""
        g = links.hops.ap_irs
        parts = [
            self._through_others(
                channel, Links(torch.zeros_like(g[..., s.start : s.stop, :]), between.mT, _without(g.mT, s).mT), c, s
            )
            for s, between in zip(self._spans, links.between, strict=True)
        ]
        return torch.cat(parts, -2)

    def effective(self, channel: Channel, links: Relay, c: Tensor) -> Tensor:
        settings = zip(self._onward(channel, links, c).unbind(0), c.unbind(0), strict=True)
        return torch.cat(
            [self._circuit.effective(channel, links.hops._replace(irs_user=rows), one[None]) for rows, one in settings]
        )

    def gradient(self, channel: Channel, links: Relay, c: Tensor, d: Tensor) -> Tensor:
        as_first = links.hops._replace(irs_user=self._onward(channel, links, c[None])[0])
        as_second = links.hops._replace(ap_irs=self._relayed(channel, links, c[None])[0])
        return self._circuit.gradient(channel, as_first, c, d) + self._circuit.gradient(channel, as_second, c, d)


def wiring_of(circuit: Circuit, site: Site) -> Wiring:
    wiring: Wiring = TwoBounces(circuit, site) if site.traits.bounces else circuit
    return FrontOnly(wiring, site) if any(site.is_behind) and not circuit.reaches_behind else wiring
