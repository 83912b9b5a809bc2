"""The built-in channel model: correlated Rician links on one carrier."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.fading import amplitudes, fixed_part, rician_links, scattered_part
from zosga_torch.channel.geometry import RicianLaw
from zosga_torch.channel.links import Links
from zosga_torch.channel.model import ChannelModel, Random
from zosga_torch.channel.rician_kernel import OWN_OPERANDS, check_rician, own_operands, rician_build, shared_operands
from zosga_torch.channel.streams import Streams
from zosga_torch.kernels.choosing import kernel_for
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
