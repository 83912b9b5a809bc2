"""The kernel rician.h: its signature, its operands and its self-check. The equations are in fading.py."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.fading import amplitudes, fixed_part, rician_links, scattered_part
from zosga_torch.channel.geometry import PlanarArray, Propagation, RicianLaw, UserDrop
from zosga_torch.channel.link_kernels import EFFECTIVE, LINK_AXES, READS_LINKS
from zosga_torch.channel.links import Links
from zosga_torch.channel.realization import spans_of
from zosga_torch.channel.streams import COUNTER, Purpose, Streams, streams_to_check
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, select
from zosga_torch.kernels.signature import (
    COMPLEX,
    INDEX,
    PROBLEMS,
    REAL,
    Field,
    Signature,
    reads,
    scratch,
    shares,
    writes,
)

ELEMENTS_AT_ONCE = 12
"""On a CPU."""
TILE_ROWS = 4
TILE_ENTRIES = 1280
"""A GPU draws a tile at a time: so many rows of a surface at most, with so many entries of H_r and G."""


class Tile(NamedTuple):
    """Consecutive elements: whole rows of a surface, or part of one row."""

    begin: int
    rows: int
    columns: int
    row: int
    """Of its first element, like the next two."""
    column: int
    patch: int
    patch_stride: int


class Drawing(Signature):
    def joined_with(self, kernel: Kernel, reader: Kernel) -> Kernel | None:
        """Where a step needs the links only for H, they are never stored. Its replay is held to Python as a whole."""
        if reader.build.signature is not EFFECTIVE:
            return None
        return select(kernel.build._replace(signature=RICIAN_EFFECTIVE), kernel.device, "fused", lambda _: ())


DRAWING: dict[str, Field] = {
    **COUNTER,
    "columns": int,  # the most of any surface, or 0 if no row is kept for later
    "drawn": int,  # the most white numbers at a time
    "places": shares(INDEX, "elements", 3),  # each element's patch, row and column
    "tiles": shares(INDEX, "tile_count", "TILE_FIELDS"),
    "memory": shares(REAL, "CORRELATIONS", 2),  # r and √(1−r²): along a surface for K + M entries, then the antennas
    "transmitters": shares(INDEX, "ANTENNAS"),
    "direct_spread": reads(REAL, PROBLEMS, "USERS", "SOURCES", anywhere=True),
    "reflected_spread": reads(REAL, PROBLEMS, "patches", "SPREADS", anywhere=True),  # to each user, from each source
    **{f"fixed_{name}": operand for name, operand in READS_LINKS.items()},
    "white": scratch(COMPLEX, "drawn"),
    "left": scratch(COMPLEX, "CORRELATIONS"),
    "above": scratch(COMPLEX, "CORRELATIONS", "columns"),
}
RICIAN = Drawing(
    "rician", **DRAWING, **{name: writes(COMPLEX, *axes, anywhere=True) for name, axes in LINK_AXES.items()}
)
RICIAN_EFFECTIVE = Signature("rician_effective", **DRAWING, c=EFFECTIVE.fields["c"], h=EFFECTIVE.fields["h"])
OWN_OPERANDS = [name for name, operand in RICIAN.operands.items() if operand.role == "reads"]


@functools.cache
def rician_build(
    users: int,
    antennas: int,
    dtype: torch.dtype,
    aps: int = 1,
    draws_ap_irs: bool = True,
    has_own_distances: bool = False,
) -> Build:
    """A source is the antennas that share a path loss, and a patch the elements that do."""
    sources = antennas if has_own_distances else aps
    width = users + antennas if draws_ap_irs else users
    constants = {
        "USERS": users,
        "ANTENNAS": antennas,
        "SLICE": ELEMENTS_AT_ONCE,
        "TILE_ROWS": TILE_ROWS,
        "TILE_FIELDS": len(Tile._fields),
        "CORRELATIONS": width + 1,
        "APS": aps,
        "SOURCES": sources,
        "SPREADS": users + sources,
        "DRAWS_G": int(draws_ap_irs),
    }
    return Build(RICIAN, dtype, tuple(constants.items()))


def _tiles(law: RicianLaw, most_elements: int) -> list[Tile]:
    tiles = []
    begin = 0
    for s, surface in enumerate(law.surfaces):
        rows, columns = surface.shape
        rows_at_once = min(TILE_ROWS, max(1, most_elements // columns))
        for row, column in itertools.product(range(0, rows, rows_at_once), range(0, columns, most_elements)):
            shape = min(rows_at_once, rows - row), min(most_elements, columns - column)
            patch = (begin, 1) if law.has_own_distances else (s, 0)
            tiles.append(Tile(begin, *shape, row, column, *patch))
            begin += math.prod(shape)
    return tiles


def shared_operands(law: RicianLaw, streams: Streams, is_gpu: bool) -> dict[str, Any]:
    """Return the operands that all simulations share."""
    places = []
    for s, surface in enumerate(law.surfaces):
        places += [(s, *divmod(n, surface.shape[1])) for n in range(surface.elements)]
    if law.has_own_distances:
        places = [(n, row, column) for n, (_, row, column) in enumerate(places)]
    of_ap_irs = [law.irs_correlation] * law.antennas if law.draws_ap_irs else []
    correlations = [*law.row_correlations, *of_ap_irs, law.ap_correlation]
    memory = [[r, math.sqrt(1 - r * r)] for r in correlations]
    width = len(correlations) - 1
    tiles = _tiles(law, max(1, TILE_ENTRIES // width))
    at_once = max(tile.rows * tile.columns for tile in tiles) if is_gpu else ELEMENTS_AT_ONCE
    keeps_rows = not is_gpu or any(tile.row for tile in tiles)
    return {
        "transmitters": torch.tensor(law.transmitters, device=streams.device),
        "columns": max(surface.shape[1] for surface in law.surfaces) if keeps_rows else 0,
        "drawn": max(law.rows * law.antennas, at_once * width) + 6,  # a stretch may begin and end within a block
        "tiles": torch.tensor(tiles, device=streams.device),
        "places": torch.tensor(places, device=streams.device),
        "memory": torch.tensor(memory, dtype=streams.dtype, device=streams.device),
    }


def own_operands(law: RicianLaw, fixed: Links, spread: Links) -> dict[str, Tensor]:
    """Return each simulation's operands. The kernel takes one spread for each patch and each source."""
    first_elements = [span.start for span in spans_of(surface.elements for surface in law.surfaces)]
    first_antennas = [span.start for span in spans_of(ap.elements for ap in law.aps)]
    if law.has_own_distances:
        first_elements = list(range(law.elements))
        first_antennas = list(range(law.antennas))
    to_users = spread.irs_user.mT[:, first_elements]
    from_aps = spread.ap_irs[:, first_elements][..., first_antennas].expand(len(to_users), -1, -1)
    return {
        "direct_spread": spread.direct[..., first_antennas],
        "reflected_spread": torch.cat([to_users, from_aps], -1),
        **{f"fixed_{name}": link for name, link in fixed._asdict().items()},
    }


def check_rician(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    users, antennas, aps = (int(dict(kernel.build.constants)[name]) for name in ("USERS", "ANTENNAS", "APS"))
    law = RicianLaw(
        aps=[PlanarArray((-t, 0, 1), (1, (antennas + t) // aps), 0.5 / antennas) for t in range(aps)],
        surfaces=[PlanarArray((2, 0, 1), (3, 5), 0.3), PlanarArray((1, 2, 1), (2, 1), 0.3)],
        has_own_distances=dict(kernel.build.constants)["SOURCES"] == antennas,
        user_places=UserDrop(users, (1, 1, 0), 2),
        ap_user=Propagation(0, 1, rician_db=-2),
        irs_user=Propagation(0, 1, rician_db=1),
        ap_irs=Propagation(0, 1, rician_db=3),
        ap_correlation=0.3,
        irs_correlation=0.6,
        user_correlations=[1 - k / max(1, users - 1) for k in range(users)],
        draws_ap_irs=bool(dict(kernel.build.constants)["DRAWS_G"]),
    )
    streams = streams_to_check(kernel)
    sizes, spread = amplitudes(law, streams)
    fixed = fixed_part(law, streams, sizes)
    operands = shared_operands(law, streams, kernel.module.is_gpu) | own_operands(law, fixed, spread)
    links = kernel(CHECKED_PROBLEMS, **streams.counter(Purpose.MODEL, 4), **operands)
    expected = rician_links(fixed, spread, scattered_part(law, streams, Purpose.MODEL, 4))
    yield from zip(links[: 3 if law.draws_ap_irs else 2], expected, strict=False)
