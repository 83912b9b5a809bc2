"""The two parts of Rician links: a fixed one for each simulation, and a correlated scattered one for each step.

The kernel rician.h computes `rician_links` too, and is checked against this file at first use.
"""

import torch
from torch import Tensor

from zosga_torch.channel.geometry import RicianLaw, as_points, distances
from zosga_torch.channel.links import Links, in_bands
from zosga_torch.channel.streams import Purpose, Streams


def white_links(law: RicianLaw, streams: Streams, purpose: int, step: int) -> Links:
    """Draw independent CN(0, 1) entries. The stream holds H_d, and then each element's K entries of H_r and M of G."""
    rows = law.rows
    antennas = law.antennas
    width = rows + antennas if law.draws_ap_irs else rows
    entries = streams.gaussian(purpose, step, rows * antennas + law.elements * width)
    direct = entries[:, : rows * antennas].unflatten(1, (rows, antennas))
    reflected = entries[:, rows * antennas :].unflatten(1, (law.elements, width))
    ap_irs = reflected[..., rows:] if law.draws_ap_irs else entries.new_zeros(len(entries), law.elements, antennas)
    return Links(direct, reflected[..., :rows].mT, ap_irs)


def _points(law: RicianLaw, streams: Streams) -> tuple[Tensor, Tensor, Tensor]:
    """Return the positions of all receive antennas, elements and transmit antennas, each `[B or 1, count, 3]`."""
    device = streams.device
    rows = (law.user_points(streams)[:, :, None] + law.user_array.points(device)[:, None]).flatten(1, 2)
    elements = torch.cat([surface.points(device) for surface in law.surfaces], 1)
    return rows, elements, torch.cat([ap.points(device) for ap in law.aps], 1)


def amplitudes(law: RicianLaw, streams: Streams) -> tuple[Links, Links]:
    """Return the amplitudes of each entry's fixed part and of its scattered part."""
    device = streams.device
    surface_of = [s for s, surface in enumerate(law.surfaces) for _ in range(surface.elements)]
    if law.has_own_distances:
        rows, surfaces, aps = _points(law, streams)
    else:
        rows = law.user_points(streams).repeat_interleave(law.user_array.elements, 1)
        aps = as_points([law.aps[t].centre for t in law.transmitters], device)
        surfaces = as_points([surface.centre for surface in law.surfaces], device)[:, surface_of]
    reaches_users = [s not in law.hidden for s in range(len(law.surfaces))]
    is_lit = [[(s, t) not in law.unlit for t in law.transmitters] for s in range(len(law.surfaces))]
    parts = [
        law.ap_user.amplitudes(distances(rows, aps)),
        law.irs_user.amplitudes(distances(rows, surfaces), torch.tensor(reaches_users, device=device)[surface_of]),
        law.ap_irs.amplitudes(distances(surfaces, aps), torch.tensor(is_lit, device=device)[surface_of]),
    ]
    fixed = Links(*[part.to(streams.dtype) for part, _ in parts])
    scattered = Links(*[part.to(streams.dtype) for _, part in parts])
    return fixed, scattered


def _line_of_sight(law: RicianLaw, streams: Streams) -> Links:
    rows, elements, antennas = _points(law, streams)
    return Links(
        direct=law.line_of_sight(rows, antennas),
        irs_user=law.line_of_sight(rows, elements),
        ap_irs=law.line_of_sight(elements, antennas),
    )


def fixed_part(law: RicianLaw, streams: Streams, sizes: Links) -> Links:
    """Return the fixed part with amplitudes `sizes`: Gaussian, or the line of sight, which may have the axis N_f."""
    is_gaussian = law.wavelength is None
    unit = white_links(law, streams, Purpose.FIXED_LINKS, 0) if is_gaussian else _line_of_sight(law, streams)
    if unit.direct.ndim == 4:
        sizes = sizes.map(in_bands)
    parts = zip(sizes, unit, strict=True)
    return Links(*[(size * link.to(streams.dtype.to_complex())).contiguous() for size, link in parts])


def correlate_(x: Tensor, axis: int, r: Tensor) -> None:
    """Give white numbers the correlation r^|i−j| along `axis`, by x_i ← r x_{i−1} + √(1−r²) x_i. r may be 1."""
    pairs = torch.view_as_real(x)  # reals round the same at every place in a batch
    memory = r[..., None].to(pairs.dtype)
    innovation = (1 - r * r).sqrt()[..., None].to(pairs.dtype)
    for i in range(1, x.shape[axis]):
        pairs.select(axis, i).mul_(innovation).add_(pairs.select(axis, i - 1) * memory)


def scattered_part(law: RicianLaw, streams: Streams, purpose: int, step: int) -> Links:
    """Draw CN(0, 1) entries, correlated along each access point's array and along both axes of each surface."""
    links = white_links(law, streams, purpose, step)
    correlations = [law.ap_correlation, law.irs_correlation, *law.row_correlations]
    r = torch.tensor(correlations, dtype=torch.float64, device="cpu").to(streams.device, non_blocking=True)
    if law.ap_correlation:
        for link in (links.direct, links.ap_irs):
            for of_one_ap in link.split([ap.elements for ap in law.aps], 2):
                correlate_(of_one_ap, 2, r[0])
    first = 0
    for surface in law.surfaces:
        for link, own in ((links.irs_user.mT, r[2:]), (links.ap_irs, r[1])):
            grid = link[:, first : first + surface.elements].unflatten(1, surface.shape)
            correlate_(grid, 2, own)
            correlate_(grid, 1, own)
        first += surface.elements
    return links


def rician_links(fixed: Links, spread: Links, scattered: Links) -> Links:
    """Return each link as √(C₀ d^−a) · (√(β/(1+β)) · fixed + √(1/(1+β)) · scattered).

    `fixed` has its amplitude already, and `spread` is that of the scattered part.
    """
    return Links(*[mean + size * fading for mean, size, fading in zip(fixed, spread, scattered, strict=True)])
