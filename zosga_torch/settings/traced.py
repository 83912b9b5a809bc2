"""`Scenario.from_sionna`: its arguments, the three traces, and what they show of a misplaced surface or user."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from zosga_torch.arrays import Array, as_real, require_finite
from zosga_torch.channel.geometry import SPEED_OF_LIGHT, UserDrop
from zosga_torch.channel.links import Links, as_bands, entries_of
from zosga_torch.channel.ray_tracing import CPU, Aperture, Tracer, carrier_of, sionna, solver_options
from zosga_torch.channel.recorded import MOST_SAMPLES
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError, not_a_setting, require_count, require_number
from zosga_torch.settings.arrays import linear_array, surface_array, vector
from zosga_torch.settings.keys import Tree, plain
from zosga_torch.settings.parsing import typed
from zosga_torch.settings.rician import LEAST_DISTANCE, MOST_ANTENNAS
from zosga_torch.settings.schema import RecordedSettings, RicianSettings, SurfaceSettings
from zosga_torch.settings.source import MOST_SUBCARRIERS, MOST_USER_ANTENNAS, Source

PLACES_AT_ONCE, MOST_ENTRIES = 32, 2**28
EDGE_ON = "the surface faces away from the access point, which lies in its plane; turn it with surface.along_row"
BURIED = "check that neither stands inside a wall, keep the surface a little in front of its own, or raise max_depth"


@dataclass(kw_only=True)
class Arrays:
    """The keys of a scenario file that shape the antennas' arrays."""

    ap_axis: list[float] = field(default_factory=lambda: [0, 1, 0])
    ap_spacing: float = RicianSettings.ap_spacing
    user_axis: list[float] = field(default_factory=lambda: [0, 1, 0])
    user_spacing: float = RicianSettings.user_spacing


def _placements(positions: Array, samples: int, jitter_m: float, seed: int) -> Tensor:
    """`[samples, K, 3]`, each uniform on a level disc about its position."""
    places = as_real("user_positions_m", positions).detach().to(CPU, torch.float64)
    if places.ndim not in (2, 3) or places.shape[-1] != 3 or not places.numel():
        raise InputError(f"user_positions_m must be [K, 3] or [samples, K, 3]; got {list(places.shape)}")
    require_finite("user_positions_m", places)
    require_count("samples", samples, most=MOST_SAMPLES)
    require_number("jitter_m", jitter_m, least=0)
    if places.ndim == 3 and samples not in (1, len(places)):
        raise InputError(f"samples={samples}, and user_positions_m has {len(places)}; leave samples out")
    if places.ndim == 2 and samples > 1 and not jitter_m:
        warnings.warn(f"without jitter_m, all {samples} samples have the users at the same places", stacklevel=4)
    streams = Streams(seed, 0, len(places) if places.ndim == 3 else samples, torch.float64, CPU)
    return places + UserDrop(places.shape[-2], (0, 0, 0), jitter_m).points(streams)


class Survey:
    """What is to be traced. All that can be refused is refused before the first ray."""

    def __init__(
        self,
        scene: Any,
        ap_position_m: Any,
        surface: Any,
        users: Array,
        antennas: int,
        samples: int,
        jitter_m: float,
        settings: Tree,
    ) -> None:
        self._rt, self._scene, rest = sionna(), scene, dict(plain(settings))
        if not isinstance(scene, self._rt.Scene):
            raise InputError(f"scene must come from sionna.rt.load_scene(); got {type(scene).__name__}")
        if "carrier_ghz" in rest:
            raise InputError("the scene sets the carrier; assign scene.frequency, in Hz, in place of carrier_ghz")
        self._options = {key: rest.pop(key) for key in solver_options(self._rt) if key in rest}
        known = [*[f.name for kind in (RecordedSettings, Arrays) for f in fields(kind)], *solver_options(self._rt)]
        for key in rest.keys() - {*known, "progress"}:
            raise not_a_setting(key, known)
        self._shows_progress = rest.pop("progress", True)
        arrays = typed(Arrays, {f.name: rest.pop(f.name) for f in fields(Arrays) if f.name in rest}, "scenario.")
        if not isinstance(surface, Mapping) or "shape" not in surface or {"lit_by", "reaches_users"} & surface.keys():
            raise InputError(
                "surface must be a dict of position_m and shape, and maybe along_row, across_rows and spacing"
            )
        require_count("seed", seed := self._options.get("seed", 0), least=0)
        require_count("antennas", antennas, most=MOST_ANTENNAS)
        require_count("user_antennas", receivers := rest.get("user_antennas", 1), most=MOST_USER_ANTENNAS)
        require_count("subcarriers", subcarriers := rest.get("subcarriers", 1), most=MOST_SUBCARRIERS)

        wavelength = SPEED_OF_LIGHT / (carrier := carrier_of(scene))
        self._surface = surface_array(typed(SurfaceSettings, dict(surface), "surface."), "surface", wavelength)
        centre = vector("ap_position_m", plain(ap_position_m))
        self._ap = linear_array(
            centre, antennas, "ap_axis", arrays.ap_axis, "ap_spacing", arrays.ap_spacing, wavelength
        )
        self._user = linear_array(
            (0, 0, 0), receivers, "user_axis", arrays.user_axis, "user_spacing", arrays.user_spacing, wavelength
        )
        self._places = _placements(users, samples, jitter_m, seed)
        (samples, count, _), elements = self._places.shape, self._surface.elements
        if (entries := samples * subcarriers * entries_of(count * receivers, antennas, elements)) > MOST_ENTRIES:
            raise InputError(
                f"these links would have {entries:,} entries, past the limit of {MOST_ENTRIES:,}; take fewer samples"
            )

        self.settings: Tree = {
            "name": "sionna",
            "bandwidth_mhz": RicianSettings.bandwidth_mhz if subcarriers > 1 else None,
            "carrier_ghz": carrier / 1e9,
            "irs_shape": list(self._surface.shape),
            "ap_position_m": list(centre),
            "irs_position_m": list(self._surface.centre),
            "user_positions_m": self._places.mean(0).round(decimals=3).tolist(),
        } | rest
        shapes = (count * receivers, antennas), (count * receivers, elements), (elements, antennas)
        blank = torch.zeros((), dtype=torch.complex64, device=CPU)
        self.blank = Links(*as_bands([blank.expand(samples, subcarriers, *shape) for shape in shapes], "the links"))
        """Links of the right sizes, to check the settings on."""

    def _front(self, is_behind: list[bool]) -> Tensor:
        """The surface's normal, on the access point's side."""
        centre, ap = (self._places.new_tensor(array.centre) for array in (self._surface, self._ap))
        gaps = [(ap - centre).norm(), *[(self._places - at).norm(dim=-1).min() for at in (ap, centre)]]
        if min(gaps) < LEAST_DISTANCE:
            raise InputError("two of the access point, the surface and the users stand on one point; move one of them")
        normal = self._places.new_tensor(np.cross(self._surface.along_row, self._surface.across_rows))
        if not normal.any():
            raise InputError("surface.along_row and .across_rows span its plane, and must not be parallel")
        normal = normal / normal.norm() * ((ap - centre) @ normal).sign()
        heights = (self._places - centre) @ normal * self._places.new_tensor([1 - 2 * behind for behind in is_behind])
        turned = (heights <= 0).all(0).nonzero()[:, 0] + 1
        fault = (
            f"the surface faces away from user(s) {', '.join(map(str, turned.tolist()))}: it reflects on the access "
            "point's side of the plane of surface.along_row and .across_rows. Turn or move it, or for amplitude=star "
            "say which users are behind with user_sides"
        )
        if len(turned) == len(is_behind):
            raise InputError(fault if normal.any() else EDGE_ON)
        if len(turned):
            warnings.warn(fault, stacklevel=4)
        return normal

    def _to_users(self, tracer: Tracer, sender: Aperture, users: list[int], progress: Any) -> Tensor:
        """`[samples, users, F, R, sending antennas]`"""
        parts = []
        for places in self._places[:, users].flatten(0, 1).split(PLACES_AT_ONCE):
            parts.append(tracer.link(sender, Aperture(self._user), places).to(torch.complex64))
            progress.update(len(places))
        return torch.cat(parts).unflatten(0, (-1, len(users)))

    def trace(self, source: Source) -> Links:
        """`source` has the checked settings."""
        normal, (samples, count, _) = self._front(source.is_behind), self._places.shape
        tracer, ap = Tracer(self._rt, self._scene, source.offsets or [0.0], self._options), Aperture(self._ap)
        with tqdm(
            desc="tracing", total=2 * samples * count + 1, unit="link", disable=not self._shows_progress
        ) as progress:
            ap_irs = tracer.link(
                ap, Aperture(self._surface, normal.tolist()), self._places.new_tensor([self._surface.centre])
            )
            progress.update()
            if not ap_irs.any():
                raise InputError(f"no path leads from the access point to the front of the surface; {BURIED}")
            direct, by_user = self._to_users(tracer, ap, list(range(count)), progress), dict[int, Tensor]()
            for side in set(source.is_behind):
                users = [k for k, behind in enumerate(source.is_behind) if behind == side]
                face = Aperture(self._surface, (-normal if side else normal).tolist())
                by_user |= zip(users, self._to_users(tracer, face, users, progress).unbind(1), strict=True)
        irs_user = torch.stack([by_user[k] for k in range(count)], 1)
        _require_reached(direct, irs_user)
        links = [link.movedim(1, 2).flatten(2, 3) for link in (direct, irs_user)] + [ap_irs.to(torch.complex64)]
        return Links(*[link.contiguous() for link in as_bands(links, "the links")])


def _require_reached(direct: Tensor, irs_user: Tensor) -> None:
    by_surface = irs_user.flatten(2).any(-1)
    for user, missed in enumerate((~(direct.flatten(2).any(-1) | by_surface)).sum(0).tolist(), 1):
        if missed == len(direct):
            raise InputError(
                f"no path reaches user {user}, from the access point or the surface; check that it is not inside a "
                "building, raise max_depth, or allow diffraction=True"
            )
        if missed:
            warnings.warn(
                f"no path reaches user {user} in {missed} of {len(direct)} samples, where its rate is 0", stacklevel=5
            )
    if not by_surface.any():
        raise InputError(f"no path leads from the surface to any user; {BURIED}")
