"""The kernels of the random streams and the links: their signatures, launches and self-checks."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.bouncing import BouncingChannel
from zosga_torch.channel.custom import CustomChannel
from zosga_torch.channel.geometry import PlanarArray, Propagation, RicianLaw, UserDrop
from zosga_torch.channel.links import Links, coefficient_gradient, subcarriers_of
from zosga_torch.channel.recorded import CascadedChannel, RecordedChannel, RecordedLinks
from zosga_torch.channel.rician import RicianChannel
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.channel.wideband import WidebandChannel, over_frequency
from zosga_torch.clock import Clock
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel, recorder
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, SelfCheck, check_values, select
from zosga_torch.kernels.signature import (
    COMPLEX,
    INDEX,
    PROBLEMS,
    REAL,
    Deferred,
    Field,
    Signature,
    Step,
    reads,
    scratch,
    shares,
    writes,
)
from zosga_torch.tracking import is_traced, needs_torch

COUNTER: dict[str, Field] = {"seed": int, "first_simulation": int, "step": Step, "purpose": int}
LINK_AXES = {
    "direct": (PROBLEMS, "USERS", "ANTENNAS"),
    "irs_user": (PROBLEMS, "USERS", "elements"),
    "ap_irs": (PROBLEMS, "elements", "ANTENNAS"),
}
PER_SIMULATION = ("spread", *LINK_AXES)
"""The endings of those operands of the Rician kernel."""
READS_LINKS = {name: reads(COMPLEX, *axes) for name, axes in LINK_AXES.items()}
REPLAYED_BANDS = 4
"""A replay makes the links of so many subcarriers at a time, and uses them before it makes the next."""

UNIFORM = Signature("uniform", **COUNTER, blocks=int, values=writes(REAL, PROBLEMS, "blocks", 4))
GAUSSIAN = Signature("gaussian", **COUNTER, blocks=int, scale=float, values=writes(COMPLEX, PROBLEMS, "blocks", 4))
RICIAN = Signature(
    "rician",
    **COUNTER,
    columns=int,  # the most of any surface
    places=shares(INDEX, "elements", 3),  # each element's surface, row and column
    memory=shares(REAL, "CORRELATIONS", 2),  # r and √(1−r²): along a surface for K + M entries, then along the antennas
    transmitters=shares(INDEX, "ANTENNAS"),
    direct_spread=reads(REAL, PROBLEMS, "USERS", "APS"),
    reflected_spread=reads(REAL, PROBLEMS, "surfaces", "SPREADS"),  # to each user, and then from each access point
    **{f"fixed_{name}": operand for name, operand in READS_LINKS.items()},
    **{name: writes(COMPLEX, *axes) for name, axes in LINK_AXES.items()},
    white=scratch(COMPLEX, "WHITE"),
    left=scratch(COMPLEX, "CORRELATIONS"),
    above=scratch(COMPLEX, "CORRELATIONS", "columns"),
)
SAMPLE = Signature(
    "sample",
    recorded=shares(COMPLEX, "samples", "entries"),
    uniform=reads(REAL, PROBLEMS),
    link=writes(COMPLEX, PROBLEMS, "entries"),
)
TAPS = Deferred(
    "taps",
    weights=shares(COMPLEX, "subcarriers", "count"),
    fixed=reads(COMPLEX, PROBLEMS, "parts", "entries"),  # one part, or one for each subcarrier
    taps=reads(COMPLEX, PROBLEMS, "count", "entries"),
    link=writes(COMPLEX, PROBLEMS, "subcarriers", "entries"),
)
EFFECTIVE = Signature(
    "effective",
    **READS_LINKS,
    c=reads(COMPLEX, "settings", PROBLEMS, "elements"),
    h=writes(COMPLEX, "settings", PROBLEMS, "USERS", "ANTENNAS"),
)
COEFFICIENT_GRADIENT = Signature(
    "coefficient_gradient",
    irs_user=READS_LINKS["irs_user"],
    ap_irs=READS_LINKS["ap_irs"],
    d=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    g=writes(COMPLEX, PROBLEMS, "elements"),
)


def _counter(streams: Streams, purpose: int, step: int) -> dict[str, Any]:
    return {"seed": streams.seed, "first_simulation": streams.first, "step": step, "purpose": int(purpose)}


def _check_streams(kernel: Kernel) -> Streams:
    return Streams(2**40 + 3, 5, CHECKED_PROBLEMS, kernel.build.dtype, kernel.device)


def _draw(kernel: Kernel, streams: Streams, purpose: int, step: int, length: int, **others: float) -> Tensor:
    (values,) = kernel(streams.count, **_counter(streams, purpose, step), blocks=-(-length // 4), **others)
    return values.flatten(1)[:, :length]


def check_uniform(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    streams = _check_streams(kernel)
    yield _draw(kernel, streams, Purpose.START, 7, 139), streams.uniform(Purpose.START, 7, 139)


def check_gaussian(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    streams = _check_streams(kernel)
    yield _draw(kernel, streams, Purpose.DIRECTION, 7, 139, scale=1.5), streams.gaussian(Purpose.DIRECTION, 7, 139, 1.5)


@dataclass(frozen=True)
class FusedStreams(Streams):
    backend: str

    def kernel(self, build: Build, self_check: SelfCheck, *inputs: Tensor) -> Kernel | None:
        """None where torch must follow the computation."""
        return None if is_traced() or needs_torch(*inputs) else select(build, self.device, self.backend, self_check)

    def uniform(self, purpose: int, step: int, length: int) -> Tensor:
        if kernel := self.kernel(Build(UNIFORM, self.dtype), check_uniform):
            return _draw(kernel, self, purpose, step, length)
        return super().uniform(purpose, step, length)

    def gaussian(self, purpose: int, step: int, length: int, scale: float = 1.0) -> Tensor:
        if kernel := self.kernel(Build(GAUSSIAN, self.dtype), check_gaussian):
            return _draw(kernel, self, purpose, step, length, scale=scale)
        return super().gaussian(purpose, step, length, scale)


def sized_build(signature: Signature, users: int, antennas: int, dtype: torch.dtype) -> Build:
    return Build(signature, dtype, (("USERS", users), ("ANTENNAS", antennas)))


def _check_links(kernel: Kernel, elements: int = 23) -> Links:
    users, antennas = (int(value) for _, value in kernel.build.constants[:2])
    shapes = (users, antennas), (users, elements), (elements, antennas)
    return Links(*[check_values(kernel, CHECKED_PROBLEMS, *s, is_complex=True, seed=i) for i, s in enumerate(shapes)])


def _in_double(links: Links) -> Links:
    """The caller's program may have turned TF32 on, which would spoil a reference in single precision."""
    return links.map(lambda link: link.to(torch.complex128))


def check_effective(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    links = _check_links(kernel)
    c = check_values(kernel, 3, *links.ap_irs.shape[:2], is_complex=True, seed=3)
    yield (
        kernel(CHECKED_PROBLEMS, **links._asdict(), c=c)[0],
        _in_double(links).effective(c.to(torch.complex128)).to(c.dtype),
    )


def check_coefficient_gradient(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    d, irs_user, ap_irs = links = _check_links(kernel)
    equation = coefficient_gradient(_in_double(links), d.to(torch.complex128)).to(d.dtype)
    yield kernel(CHECKED_PROBLEMS, irs_user=irs_user, ap_irs=ap_irs, d=d)[0], equation


def _band_by_band(links: Links, batch: tuple[int, int]) -> Links:
    """Each subcarrier of each simulation is a problem of the kernels."""
    return links.map(lambda x: x[0] if x.shape[:2] == (1, 1) else x.expand(*batch, -1, -1).flatten(0, 1))


class FusedProducts(Channel):
    """Applies any channel's links by kernel."""

    streams: FusedStreams

    def effective(self, links: Links, c: Tensor) -> Tensor:
        build = sized_build(EFFECTIVE, links.irs_user.shape[-2], links.ap_irs.shape[-1], self.streams.dtype)
        if not (kernel := self.streams.kernel(build, check_effective, *links, c)):
            return super().effective(links, c)
        if links.direct.ndim == 3:
            return kernel(c.shape[1], **links._asdict(), c=c)[0]
        batch = c.shape[1], max(subcarriers_of(links), c.shape[2:-1].numel())
        c = (c if c.ndim == 4 else c[:, :, None].expand(-1, *batch, -1)).flatten(1, 2)
        return kernel(c.shape[1], **_band_by_band(links, batch)._asdict(), c=c)[0].unflatten(1, batch)

    def gradient_by_band(self, links: Links, d: Tensor) -> Tensor:
        build = sized_build(COEFFICIENT_GRADIENT, d.shape[-2], d.shape[-1], self.streams.dtype)
        if not (kernel := self.streams.kernel(build, check_coefficient_gradient, *links, d)):
            return super().gradient_by_band(links, d)
        if d.ndim == 3:
            return kernel(len(d), irs_user=links.irs_user, ap_irs=links.ap_irs, d=d)[0]
        flat, irs_user, ap_irs = _band_by_band(links._replace(direct=d), batch := (d.shape[0], d.shape[1]))
        return kernel(len(flat), irs_user=irs_user, ap_irs=ap_irs, d=flat)[0].unflatten(0, batch)


@functools.cache
def rician_build(users: int, antennas: int, dtype: torch.dtype, aps: int = 1) -> Build:
    elements_at_once, width = 12, users + antennas
    constants = {
        "USERS": users,
        "ANTENNAS": antennas,
        "SLICE": elements_at_once,
        "WHITE": max(users * antennas, elements_at_once * width) + 4,
        "CORRELATIONS": width + 1,
        "APS": aps,
        "SPREADS": users + aps,
    }
    return Build(RICIAN, dtype, tuple(constants.items()))


def rician_operands(channel: RicianChannel) -> dict[str, Any]:
    law, spread, device = channel.law, channel.spread, channel.streams.device
    shapes = [surface.shape for surface in law.surfaces]
    places = [(s, *divmod(n, columns)) for s, (rows, columns) in enumerate(shapes) for n in range(rows * columns)]
    firsts = [n for n, (_, row, column) in enumerate(places) if row == column == 0]
    to_users = spread.irs_user.mT[:, firsts]
    correlations = [*law.row_correlations, *[law.irs_correlation] * law.antennas, law.ap_correlation]
    of_aps = [law.transmitters.index(t) for t in range(len(law.aps))]
    from_aps = spread.ap_irs[:, firsts][..., of_aps].expand(len(to_users), -1, -1)
    return {
        "transmitters": torch.tensor(law.transmitters, device=device),
        "columns": max(columns for _, columns in shapes),
        "places": torch.tensor(places, device=device),
        "memory": spread.direct.new_tensor([[r, math.sqrt(1 - r * r)] for r in correlations]),
        "direct_spread": spread.direct[..., of_aps],
        "reflected_spread": torch.cat([to_users, from_aps], -1),
        **{f"fixed_{name}": link for name, link in channel.fixed._asdict().items()},
    }


def check_rician(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    users, antennas = (int(value) for _, value in kernel.build.constants[:2])
    surfaces = [PlanarArray((2, 0, 1), (3, 5)), PlanarArray((1, 2, 1), (2, 1))]
    links = [Propagation(0, 1, rician_db) for rician_db in (-2, 1, 3)]
    correlations = [1 - k / max(1, users - 1) for k in range(users)]
    count, drop = int(dict(kernel.build.constants)["APS"]), UserDrop(users, (1, 1, 0), 2)
    aps = [PlanarArray((-t, 0, 1), (1, (antennas + t) // count)) for t in range(count)]
    law = RicianLaw(aps, surfaces, drop, links[0], links[1], links[2], 0.3, 0.6, correlations)
    channel = RicianChannel(law, _check_streams(kernel))
    fused = kernel(CHECKED_PROBLEMS, **_counter(channel.streams, Purpose.MODEL, 4), **rician_operands(channel))
    yield from zip(fused, channel.links(Purpose.MODEL, Clock(4)), strict=True)


class FusedRicianChannel(FusedProducts, RicianChannel):
    def __init__(self, law: RicianLaw, streams: FusedStreams, has_fixed_part: bool = True) -> None:
        super().__init__(law, streams, has_fixed_part)
        self._operands = rician_operands(self)
        self.data = {key: self._operands.pop(key) for key in list(self._operands) if key.endswith(PER_SIMULATION)}

    def links(self, purpose: Purpose, clock: Clock) -> Links:
        streams = self.streams
        build = rician_build(self.law.rows, self.law.antennas, streams.dtype, len(self.law.aps))
        if kernel := streams.kernel(build, check_rician):
            return Links(
                *kernel(streams.count, **_counter(streams, purpose, clock.step), **self._operands, **self.data)
            )
        return super().links(purpose, clock)


def check_taps(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    weights, taps = (check_values(kernel, *shape, is_complex=True) for shape in ((5, 3), (CHECKED_PROBLEMS, 3, 39)))
    for fixed in (check_values(kernel, CHECKED_PROBLEMS, parts, 39, is_complex=True, seed=1) for parts in (1, 5)):
        equation = over_frequency(*[x.to(torch.complex128) for x in (fixed, weights, taps)]).to(taps.dtype)
        yield kernel(CHECKED_PROBLEMS, weights=weights, fixed=fixed, taps=taps)[0], equation


class FusedWidebandChannel(FusedProducts, WidebandChannel):
    def over_frequency(self, fixed: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
        if not (kernel := self.streams.kernel(Build(TAPS, self.streams.dtype), check_taps)):
            return super().over_frequency(fixed, weights, taps)
        if (recording := recorder.get()) is None:
            return kernel(len(taps), weights=weights, fixed=fixed, taps=taps)[0]
        parts = [slice(first, first + REPLAYED_BANDS) for first in range(0, len(weights), REPLAYED_BANDS)]
        taps = recording.gathered(taps)
        return torch.cat(
            [
                kernel(1, weights=weights[p], fixed=fixed[:, p] if fixed.shape[1] > 1 else fixed, taps=taps)[0]
                for p in parts
            ],
            1,
        )


class FusedBouncingChannel(FusedProducts, BouncingChannel):
    pass


def rician_channel(law: RicianLaw, streams: FusedStreams) -> Channel:
    is_narrow = len(law.offsets) == 1
    narrowband = FusedRicianChannel(law, streams, has_fixed_part=is_narrow)
    channel = narrowband if is_narrow else FusedWidebandChannel(narrowband)
    return channel if law.irs_irs is None else FusedBouncingChannel(channel, law)


def check_sample(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    streams, samples = _check_streams(kernel), check_values(kernel, 7, 37, is_complex=True)
    uniform = streams.uniform(Purpose.LEARNING, 0, 1)[:, 0]
    channel = RecordedChannel(RecordedLinks(Links(samples, samples, samples), 0), streams)
    yield kernel(CHECKED_PROBLEMS, recorded=samples, uniform=uniform)[0], channel.pick(samples, uniform)


class FusedRecordedChannel(FusedProducts, RecordedChannel):
    def pick(self, samples: Tensor, uniform: Tensor) -> Tensor:
        if kernel := self.streams.kernel(Build(SAMPLE, self.streams.dtype), check_sample):
            return kernel(len(uniform), recorded=samples.flatten(1), uniform=uniform)[0].unflatten(1, samples.shape[1:])
        return super().pick(samples, uniform)


class FusedCascadedChannel(CascadedChannel, FusedRecordedChannel):
    pass


class FusedCustomChannel(FusedProducts, CustomChannel):
    pass
