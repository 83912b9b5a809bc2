"""`Scenario.from_sionna`: its arguments, the three traces, and what they show of a misplaced surface or user."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, require_finite
from zosga_torch.channel.geometry import SPEED_OF_LIGHT, UserDrop
from zosga_torch.channel.links import Links, entries_of, fitted_together
from zosga_torch.channel.ray_tracing import (
    CPU,
    LEAST_DISTANCE,
    Aperture,
    Tracer,
    bytes_per_source,
    carrier_of,
    sionna,
    solver_options,
)
from zosga_torch.channel.recorded import MOST_SAMPLES
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError, not_a_setting, require_count, require_number
from zosga_torch.compute import memory_bytes
from zosga_torch.plugins import Tree
from zosga_torch.progress import progress_bar
from zosga_torch.scenario.rician import linear_array, surface_array
from zosga_torch.scenario.settings import (
    MOST_SUBCARRIERS,
    MOST_USER_ANTENNAS,
    Antennas,
    Positive,
    RecordedSettings,
    RicianSettings,
    SurfaceSettings,
    Vector,
)
from zosga_torch.scenario.source import Source
from zosga_torch.typed import plain, typed

MOST_TRACED_ENTRIES = 2**28
AP_IN_PLANE = "the surface faces away from the access point, which lies in its plane; turn it with surface.along_row"
NO_PATH_ADVICE = (
    "check that neither stands inside a wall, keep the surface a little in front of its own, or raise max_depth"
)


@dataclass(kw_only=True)
class ArraySettings:
    """The keys of a scenario file that shape the antennas' arrays."""

    ap_position_m: Vector
    antennas: Antennas
    ap_axis: Vector = field(default_factory=lambda: [0, 1, 0])
    ap_spacing: Positive = RicianSettings.ap_spacing
    user_axis: Vector = field(default_factory=lambda: [0, 1, 0])
    user_spacing: Positive = RicianSettings.user_spacing


def _placements(positions: Array, samples: int, jitter_m: float, seed: int) -> Tensor:
    """Return the users' positions `[samples, K, 3]`, each uniform on a level disc about the given one."""
    places = as_real("user_positions_m", plain(positions)).to(CPU, torch.float64)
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


class SceneTracer:
    """The arrays and the users' positions in a Sionna scene, whose links `trace` computes.

    The constructor checks the arguments, so that a mistake is refused before the first ray.
    """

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
        self._rt = sionna()
        self._scene = scene
        rest = dict(plain(settings))  # the solver's and the arrays' keys are taken out, and the scenario's stay
        if not isinstance(scene, self._rt.Scene):
            raise InputError(f"scene must come from sionna.rt.load_scene(); got {type(scene).__name__}")
        if "carrier_ghz" in rest:
            raise InputError("the scene sets the carrier; assign scene.frequency, in Hz, in place of carrier_ghz")
        # Sionna's buildings are empty shells of thin walls, so a refracted ray would cross a whole block.
        self._options = {"refraction": False} | {key: rest.pop(key) for key in solver_options(self._rt) if key in rest}
        array_keys = [setting.name for setting in fields(ArraySettings)]
        known = [setting.name for setting in fields(RecordedSettings)] + array_keys + solver_options(self._rt)
        unknown = sorted(rest.keys() - {*known, "progress"})
        if unknown:
            raise not_a_setting(unknown[0], known)
        self._shows_progress = rest.pop("progress", True)
        of_arrays = {key: rest.pop(key) for key in array_keys if key in rest}
        arrays = typed(ArraySettings, of_arrays | {"ap_position_m": ap_position_m, "antennas": antennas}, "")
        if not isinstance(surface, Mapping) or "shape" not in surface or {"lit_by", "reaches_users"} & surface.keys():
            raise InputError(
                "surface must be a dict of position_m and shape, and maybe along_row, across_rows and spacing"
            )
        seed = self._options.get("seed", 0)
        user_antennas = rest.get("user_antennas", 1)
        subcarriers = rest.get("subcarriers", 1)
        require_count("seed", seed, least=0)
        require_count("user_antennas", user_antennas, most=MOST_USER_ANTENNAS)
        require_count("subcarriers", subcarriers, most=MOST_SUBCARRIERS)

        carrier = carrier_of(scene)
        wavelength = SPEED_OF_LIGHT / carrier
        grid = typed(SurfaceSettings, dict(surface), "surface.")
        self._surface = surface_array(grid, grid.shape, wavelength, "surface")
        antennas = arrays.antennas
        self._ap = linear_array(
            arrays.ap_position_m, antennas, arrays.ap_spacing * wavelength, arrays.ap_axis, "ap_axis"
        )
        self._user = linear_array(
            (0, 0, 0), user_antennas, arrays.user_spacing * wavelength, arrays.user_axis, "user_axis"
        )
        self._places = _placements(users, samples, jitter_m, seed)
        samples, user_count, _ = self._places.shape
        receive_antennas = user_count * user_antennas
        elements = self._surface.elements
        entries = samples * subcarriers * entries_of(receive_antennas, antennas, elements)
        if entries > MOST_TRACED_ENTRIES:
            raise InputError(
                f"these links would have {entries:,} entries, past the limit of {MOST_TRACED_ENTRIES:,}; take fewer "
                "samples"
            )
        if not self._options.get("synthetic_array", True):
            self._require_memory(max(antennas, elements))

        self.settings: Tree = {
            "name": "sionna",
            "bandwidth_mhz": RicianSettings.bandwidth_mhz if subcarriers > 1 else None,
            "carrier_ghz": carrier / 1e9,
            "irs_shape": list(self._surface.shape),
            "ap_position_m": arrays.ap_position_m,
            "irs_position_m": list(self._surface.centre),
            "user_positions_m": self._places.mean(0).round(decimals=3).tolist(),
        } | rest
        shapes = [(receive_antennas, antennas), (receive_antennas, elements), (elements, antennas)]
        blank = torch.zeros((), dtype=torch.complex64, device=CPU)
        self.blank = _as_recorded([blank.expand(samples, subcarriers, *shape) for shape in shapes])
        """Links of the right sizes, to check the settings on."""

    def _require_memory(self, sources: int) -> None:
        """Refuse to trace from so many antennas or elements at once that Sionna would run out of memory."""
        needed = sources * bytes_per_source(self._rt, self._options)
        free = memory_bytes(CPU)
        if needed > free:
            raise InputError(
                f"synthetic_array=False traces from {sources:,} antennas or elements at once, which needs about "
                f"{needed / 1e9:,.0f} GB, and {free / 1e9:.1f} GB are free; leave it out, or lower max_depth, "
                "samples_per_src and max_num_paths_per_src"
            )

    def _front_normal(self, is_behind: list[bool]) -> Tensor:
        """Return the surface's unit normal `[3]` on the access point's side, and check that it faces the users."""
        centre = self._places.new_tensor(self._surface.centre)
        ap = self._places.new_tensor(self._ap.centre)
        gaps = [
            (ap - centre).norm(),
            (self._places - ap).norm(dim=-1).min(),
            (self._places - centre).norm(dim=-1).min(),
        ]
        if min(gaps) <= LEAST_DISTANCE:
            raise InputError(
                f"two of the access point, the surface and the users stand {min(gaps) * 1e3:.3g} mm apart, and Sionna "
                f"finds no path shorter than {LEAST_DISTANCE * 1e3:g} mm; move one of them"
            )
        normal = self._places.new_tensor(np.cross(self._surface.along_row, self._surface.across_rows))
        if not normal.any():
            raise InputError("surface.along_row and .across_rows span its plane, and must not be parallel")
        side_of_ap = ((ap - centre) @ normal).sign()
        if side_of_ap == 0:
            raise InputError(AP_IN_PLANE)
        normal = normal / normal.norm() * side_of_ap
        sides = self._places.new_tensor([-1 if behind else 1 for behind in is_behind])
        heights = (self._places - centre) @ normal * sides
        on_wrong_side = (heights <= 0).all(0).nonzero()[:, 0] + 1  # the users' numbers, from 1
        numbers = ", ".join(map(str, on_wrong_side.tolist()))
        fault = (
            f"the surface faces away from user(s) {numbers}: it reflects on the access "
            "point's side of the plane of surface.along_row and .across_rows. Turn or move it, or for surface=star "
            "say which users are behind with user_sides"
        )
        if len(on_wrong_side) == len(is_behind):
            raise InputError(fault)
        if len(on_wrong_side):
            warnings.warn(fault, stacklevel=4)
        return normal

    def _to_users(self, tracer: Tracer, sender: Aperture, users: list[int], progress: Any) -> Tensor:
        """Trace the links `[samples, users, N_f, R, sending antennas]` to some users, once for each position."""
        places = self._places[:, users]
        distinct, index, counts = places.flatten(0, 1).unique(dim=0, return_inverse=True, return_counts=True)
        links = []
        for place, count in zip(distinct, counts.tolist(), strict=True):
            links.append(tracer.link(sender, Aperture(self._user), place).to(torch.complex64))
            progress.update(count)
        return torch.stack(links)[index].unflatten(0, places.shape[:2])

    def trace(self, source: Source) -> Links:
        """Trace the links AP–IRS, AP–user and IRS–user. `source` has the checked settings."""
        normal = self._front_normal(source.is_behind)
        samples, user_count, _ = self._places.shape
        tracer = Tracer(self._rt, self._scene, source.offsets or [0.0], self._options)
        ap = Aperture(self._ap)
        link_count = 2 * samples * user_count + 1
        with progress_bar(link_count, "link", self._shows_progress, desc="tracing", waits=False) as progress:
            front = Aperture(self._surface, normal.tolist())
            ap_irs = tracer.link(ap, front, self._places.new_tensor(self._surface.centre))[None]
            progress.update()
            if not ap_irs.any():
                raise InputError(f"no path leads from the access point to the front of the surface; {NO_PATH_ADVICE}")
            direct = self._to_users(tracer, ap, list(range(user_count)), progress)
            by_user: dict[int, Tensor] = {}
            for is_back in set(source.is_behind):
                users = [k for k, behind in enumerate(source.is_behind) if behind == is_back]
                face = Aperture(self._surface, (-normal if is_back else normal).tolist())
                from_face = self._to_users(tracer, face, users, progress)
                by_user.update(zip(users, from_face.unbind(1), strict=True))
        irs_user = torch.stack([by_user[k] for k in range(user_count)], 1)
        _require_reached(direct, irs_user)
        for warning in tracer.warnings.values():
            warnings.warn(warning, stacklevel=3)
        # [samples, K, N_f, R, sending] becomes [samples, N_f, K R, sending].
        links = [link.movedim(1, 2).flatten(2, 3) for link in (direct, irs_user)]
        links.append(ap_irs.to(torch.complex64))
        return _as_recorded(links).map(Tensor.contiguous)


def _as_recorded(links: list[Tensor]) -> Links:
    """Return traced links as a recorded scenario holds them, with the axis N_f only if there are several."""
    return fitted_together(dict(zip(Links._fields, links, strict=True)), "the traced links do not fit each other")


def _require_reached(direct: Tensor, irs_user: Tensor) -> None:
    """Refuse links `[samples, K, ...]` that never reach a user, and warn if they miss one in some samples."""
    by_surface = irs_user.flatten(2).any(-1)
    is_reached = direct.flatten(2).any(-1) | by_surface
    missed_samples = (~is_reached).sum(0).tolist()
    for user, missed in enumerate(missed_samples, 1):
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
        raise InputError(f"no path leads from the surface to any user; {NO_PATH_ADVICE}")
