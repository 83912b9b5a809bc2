"""Rician links on several subcarriers. Each tap of their scattered part is a draw of the narrowband law.

The kernel taps.h computes `over_frequency` too, and is checked against it at first use.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.fading import amplitudes, fixed_part
from zosga_torch.channel.geometry import RicianLaw
from zosga_torch.channel.links import Links, in_bands
from zosga_torch.channel.model import Random
from zosga_torch.channel.rician import Rician, links_named, named
from zosga_torch.channel.rician_kernel import own_operands
from zosga_torch.channel.streams import PURPOSES, Streams
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel, recorder
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, kernel_for
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, Deferred, reads, shares, writes
from zosga_torch.replay.steps import StepNumber

REPLAYED_BANDS = 4
"""A replay makes the links of so many subcarriers at a time, and uses them before it makes the next."""
TAPS = Deferred(
    "taps",
    weights=shares(COMPLEX, "subcarriers", "count"),
    fixed=reads(COMPLEX, PROBLEMS, "parts", "entries", anywhere=True),  # one part, or one for each subcarrier
    taps=reads(COMPLEX, PROBLEMS, "count", "entries"),
    link=writes(COMPLEX, PROBLEMS, "subcarriers", "entries"),
)


def over_frequency(fixed: Tensor, weights: Tensor, taps: Tensor, backend: str) -> Tensor:
    """Return fixed + Σ_l w_fl z_l, `[B, N_f, E]`, for w `[N_f, L]` and taps z `[B, L, E]`. `fixed` broadcasts."""
    kernel = kernel_for(Build(TAPS, taps.dtype.to_real()), check_taps, backend, taps.device)
    if not kernel:
        return fixed + weights @ taps
    recording = recorder.get()
    if recording is None:
        return kernel(len(taps), weights=weights, fixed=fixed, taps=taps)[0]
    taps = recording.gathered(taps)
    parts = []
    for first in range(0, len(weights), REPLAYED_BANDS):
        bands = slice(first, first + REPLAYED_BANDS)
        own_fixed = fixed[:, bands] if fixed.shape[1] > 1 else fixed
        parts += kernel(1, weights=weights[bands], fixed=own_fixed, taps=taps)
    return torch.cat(parts, 1)


class WidebandRician(Rician):
    """The taps are narrowband draws with no fixed part. That part is added on each subcarrier."""

    def __init__(self, law: RicianLaw) -> None:
        super().__init__(law)
        offsets = torch.tensor(law.offsets, dtype=torch.float64, device="cpu")
        self._weights = [link.taps.weights(offsets) for link in (law.ap_user, law.irs_user, law.ap_irs)]

    def precompute(self, fixed: Random) -> dict[str, Tensor]:
        streams = fixed.streams
        sizes, spread = amplitudes(self.law, streams)
        on_bands = fixed_part(self.law, streams, sizes).map(in_bands)
        none = spread.map(lambda link: torch.zeros_like(link[:1], dtype=streams.dtype.to_complex()))
        return own_operands(self.law, none, spread) | named("spread", spread) | named("band", on_bands)

    def links(self, fixed: Random, fresh: Random) -> Any:
        return Links(*self._over_band(fixed.precomputed, fresh.streams, fresh.purpose, fresh.counter, count=3))

    def user_links(
        self, precomputed: Mapping[str, Tensor], streams: Streams, purpose: int, counter: StepNumber
    ) -> tuple[Tensor, ...]:
        return self._over_band(precomputed, streams, purpose, counter, count=2)

    def user_means(self, precomputed: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        return links_named("band", precomputed)[:2]

    def _over_band(
        self, precomputed: Mapping[str, Tensor], streams: Streams, purpose: int, counter: StepNumber, count: int
    ) -> tuple[Tensor, ...]:
        """Draw the first `count` of the three links."""
        draws = [
            self._draw(precomputed, streams, purpose + PURPOSES * tap, counter)
            for tap in range(max(weights.shape[1] for weights in self._weights[:count]))
        ]
        links = []
        for weights, mean, *drawn in zip(self._weights[:count], links_named("band", precomputed), *draws, strict=False):
            taps = torch.stack(drawn[: weights.shape[1]], 1)
            weights = weights.to(streams.device, streams.dtype.to_complex(), non_blocking=True)
            link = over_frequency(mean.flatten(2), weights, taps.flatten(2), streams.backend)
            links.append(link.unflatten(2, taps.shape[2:]))
        return tuple(links)


def check_taps(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    weights = check_values(kernel, 5, 3, is_complex=True)
    taps = check_values(kernel, CHECKED_PROBLEMS, 3, 39, is_complex=True)
    for parts in (1, 5):
        fixed = check_values(kernel, CHECKED_PROBLEMS, parts, 39, is_complex=True, seed=1)
        in_double = [x.to(torch.complex128) for x in (fixed, weights, taps)]
        expected = over_frequency(in_double[0], in_double[1], in_double[2], "torch").to(taps.dtype)
        yield kernel(CHECKED_PROBLEMS, weights=weights, fixed=fixed, taps=taps)[0], expected
