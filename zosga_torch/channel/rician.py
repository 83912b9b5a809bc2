"""The built-in channel model: correlated Rician links on one carrier, and the link between its surfaces."""

import itertools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.fading import amplitudes, fixed_part, rician_links, scattered_part
from zosga_torch.channel.geometry import RicianLaw, as_points, distances
from zosga_torch.channel.links import Links, in_bands
from zosga_torch.channel.model import ChannelModel, Random
from zosga_torch.channel.realization import Realization
from zosga_torch.channel.rician_kernel import OWN_OPERANDS, check_rician, own_operands, rician_build, shared_operands
from zosga_torch.channel.streams import PURPOSES, Purpose, Streams
from zosga_torch.kernels.loader import kernel_for
from zosga_torch.replay.steps import StepNumber


def named(prefix: str, links: Links) -> dict[str, Tensor]:
    """Return three links as entries of `precompute`."""
    return {f"{prefix}_{name}": link for name, link in links._asdict().items()}


def links_named(prefix: str, precomputed: Mapping[str, Tensor]) -> Links:
    return Links(*[precomputed[f"{prefix}_{name}"] for name in Links._fields])


class Rician(ChannelModel):
    """Each link is a fixed part, which a simulation keeps, plus a scattered part that every step draws anew."""

    traceable = True

    def __init__(self, law: RicianLaw) -> None:
        self.law = law
        self._shared_operands: dict[tuple[torch.dtype, torch.device], dict[str, Any]] = {}

    def precompute(self, fixed: Random) -> dict[str, Tensor]:
        sizes, spread = amplitudes(self.law, fixed.streams)
        mean = fixed_part(self.law, fixed.streams, sizes)
        return own_operands(self.law, mean, spread) | named("spread", spread)

    def links(self, fixed: Random, fresh: Random) -> Any:
        return self._draw(fixed.precomputed, fresh.streams, fresh.purpose, fresh.counter)

    def user_links(
        self, precomputed: Mapping[str, Tensor], streams: Streams, purpose: int, counter: StepNumber
    ) -> tuple[Tensor, ...]:
        """Draw H_d and H_r."""
        return self._draw(precomputed, streams, purpose, counter)[:2]

    def user_means(self, precomputed: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        """Return the fixed parts of H_d and H_r."""
        return links_named("fixed", precomputed)[:2]

    def _draw(self, precomputed: Mapping[str, Tensor], streams: Streams, purpose: int, counter: StepNumber) -> Links:
        law = self.law
        build = rician_build(
            law.rows, law.antennas, streams.dtype, len(law.aps), law.draws_ap_irs, law.has_own_distances
        )
        kernel = kernel_for(build, check_rician, streams.backend, streams.device)
        if not kernel:
            scattered = scattered_part(law, streams, purpose, counter)
            return rician_links(links_named("fixed", precomputed), links_named("spread", precomputed), scattered)
        key = (streams.dtype, streams.device)
        if key not in self._shared_operands:
            self._shared_operands[key] = shared_operands(law, streams, kernel.module.is_gpu)
        operands = self._shared_operands[key] | {name: precomputed[name] for name in OWN_OPERANDS}
        return Links(*kernel(streams.count, **streams.counter(purpose, counter), **operands))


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
