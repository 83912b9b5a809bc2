"""The link H_s between surfaces. It does not fade, and is zero within a surface, so only the rest is kept."""

import itertools

import torch
from torch import Tensor

from zosga_torch.channel.geometry import RicianLaw, as_points, distances
from zosga_torch.channel.links import in_bands
from zosga_torch.channel.model import ChannelModel, Random
from zosga_torch.channel.realization import Realization
from zosga_torch.channel.rician import Rician
from zosga_torch.channel.streams import PURPOSES, Purpose, Streams


def _between(law: RicianLaw, streams: Streams, s: int, t: int) -> Tensor:
    """Return the link between the surfaces s < t. Like every fixed part, it is the line of sight or Gaussian."""
    assert law.irs_irs is not None
    first = law.surfaces[s]
    second = law.surfaces[t]
    device = streams.device
    if law.wavelength is None:
        pair = t * (t - 1) // 2 + s
        unit = streams.gaussian(Purpose.BETWEEN_SURFACES + PURPOSES * pair, 0, first.elements * second.elements)
        unit = unit.unflatten(1, (first.elements, second.elements))
    else:
        unit = law.line_of_sight(first.points(device), second.points(device))
    ends = (x.points(device) if law.has_own_distances else as_points([x.centre], device) for x in (first, second))
    amplitude, _ = law.irs_irs.amplitudes(distances(*ends))
    link = unit.to(streams.dtype.to_complex()) * amplitude.to(streams.dtype)
    return in_bands(link) if len(law.offsets) > 1 else link


class Bouncing(ChannelModel):
    """Rician links, and the one between their surfaces."""

    traceable = True

    def __init__(self, hops: Rician) -> None:
        self._hops = hops
        self._surfaces = range(len(hops.law.surfaces))

    def precompute(self, fixed: Random) -> dict[str, Tensor]:
        blocks = {}
        for s, t in itertools.combinations(self._surfaces, 2):
            blocks[s, t] = _between(self._hops.law, fixed.streams, s, t)
            blocks[t, s] = blocks[s, t].mT
        precomputed = self._hops.precompute(fixed)
        for t in self._surfaces:
            precomputed[f"between_{t}"] = torch.cat([blocks[s, t] for s in self._surfaces if s != t], -2).contiguous()
        return precomputed

    def links(self, fixed: Random, fresh: Random) -> Realization:
        direct, irs_user, ap_irs = self._hops.links(fixed, fresh)
        between = tuple(fixed.precomputed[f"between_{t}"] for t in self._surfaces)
        return Realization(direct, irs_user, ap_irs, fresh.streams.backend, between)
