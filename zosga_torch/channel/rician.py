"""Correlated Rician links: a fixed part per simulation, and a scattered part per step.

The kernel rician.h computes the same, and is checked against this file at first use.
"""

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.geometry import RicianLaw, as_points, distances
from zosga_torch.channel.links import Links, entries_of, in_bands
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.clock import Clock


def correlate_(x: Tensor, axis: int, r: Tensor) -> None:
    """x_i ← r x_{i−1} + √(1−r²) x_i along `axis` gives correlation r^|i−j|, also at the singular r = 1."""
    pairs = torch.view_as_real(x)  # reals round the same at every place in a batch
    memory, fresh = r[..., None].to(pairs.dtype), (1 - r * r).sqrt()[..., None].to(pairs.dtype)
    for i in range(1, x.shape[axis]):
        pairs.select(axis, i).mul_(fresh).add_(pairs.select(axis, i - 1) * memory)


def white_links(law: RicianLaw, streams: Streams, purpose: Purpose, step: int) -> Links:
    """Independent CN(0, 1) entries. The stream holds H_d, and then each element's K entries of H_r and M of G."""
    users, antennas = law.rows, law.antennas
    entries = streams.gaussian(purpose, step, entries_of(users, antennas, law.elements))
    direct = entries[:, : users * antennas].unflatten(1, (users, antennas))
    reflected = entries[:, users * antennas :].unflatten(1, (law.elements, users + antennas))
    return Links(direct, reflected[..., :users].mT, reflected[..., users:])


def _amplitudes(law: RicianLaw, users: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Of each link's two parts, by the distance between centres. They have the shapes of narrowband links."""
    device = users.device
    owners = [s for s, surface in enumerate(law.surfaces) for _ in range(surface.elements)]
    rows = users.repeat_interleave(law.user_array.elements, 1)
    aps = as_points([law.aps[t].centre for t in law.transmitters], device)
    surfaces = as_points([surface.centre for surface in law.surfaces], device)[:, owners]
    reaches = torch.tensor([s not in law.hidden for s in range(len(law.surfaces))], device=device)[owners]
    lit = [[(s, t) not in law.unlit for t in law.transmitters] for s in range(len(law.surfaces))]
    ends = (
        (law.ap_user, rows, aps, True),
        (law.irs_user, rows, surfaces, reaches),
        (law.ap_irs, surfaces, aps, torch.tensor(lit, device=device)[owners]),
    )
    return [propagation.amplitudes(distances(a, b), is_open) for propagation, a, b, is_open in ends]


def _line_of_sight(law: RicianLaw, users: Tensor) -> Links:
    device = users.device
    antennas, elements = (
        torch.cat([array.points(device) for array in arrays], 1) for arrays in (law.aps, law.surfaces)
    )
    rows = (users[:, :, None] + law.user_array.points(device)[:, None]).flatten(1, 2)
    return Links(*[law.line_of_sight(a, b) for a, b in ((rows, antennas), (rows, elements), (elements, antennas))])


def fixed_part(law: RicianLaw, streams: Streams) -> Links:
    """Only a wideband line of sight has the axis F."""
    users = law.user_points(streams)
    unit = white_links(law, streams, Purpose.FIXED_LINKS, 0) if law.wavelength is None else _line_of_sight(law, users)
    amplitudes = Links(*[fixed.to(streams.dtype) for fixed, _ in _amplitudes(law, users)])
    parts = zip(amplitudes.map(in_bands) if unit.direct.ndim == 4 else amplitudes, unit, strict=True)
    return Links(*[(amplitude * link.to(streams.dtype.to_complex())).contiguous() for amplitude, link in parts])


class RicianChannel(Channel):
    """Narrowband."""

    def __init__(self, law: RicianLaw, streams: Streams, has_fixed_part: bool = True) -> None:
        super().__init__(streams)
        self.law = law
        correlations = [law.ap_correlation, law.irs_correlation, *law.row_correlations]
        self._correlations = torch.tensor(correlations, dtype=torch.float64, device=streams.device)
        self.spread = Links(*[part.to(streams.dtype) for _, part in _amplitudes(law, law.user_points(streams))])
        self.fixed = (
            fixed_part(law, streams)
            if has_fixed_part
            else self.spread.map(lambda link: torch.zeros_like(link[:1], dtype=streams.dtype.to_complex()))
        )

    def scattered(self, purpose: Purpose, step: int) -> Links:
        """CN(0, 1) entries, correlated along each access point's array and along both axes of each surface."""
        links, first = white_links(self.law, self.streams, purpose, step), 0
        r_antennas, r_elements, r_users = self._correlations[0], self._correlations[1], self._correlations[2:]
        for link in (links.direct, links.ap_irs) if self.law.ap_correlation else ():
            for of_one_ap in link.split([ap.elements for ap in self.law.aps], 2):
                correlate_(of_one_ap, 2, r_antennas)
        for surface in self.law.surfaces:
            for link, r in ((links.irs_user.mT, r_users), (links.ap_irs, r_elements)):
                grid = link[:, first : first + surface.elements].unflatten(1, surface.shape)
                correlate_(grid, 2, r)
                correlate_(grid, 1, r)
            first += surface.elements
        return links

    def links(self, purpose: Purpose, clock: Clock) -> Links:
        """Each link is √(C₀ d^−a) · (√(β/(1+β)) · fixed + √(1/(1+β)) · scattered)."""
        parts = zip(self.fixed, self.spread, self.scattered(purpose, clock.step), strict=True)
        return Links(*[fixed + spread * scattered for fixed, spread, scattered in parts])
