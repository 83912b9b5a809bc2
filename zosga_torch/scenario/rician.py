"""Checks a Rician scenario's settings, and turns them into the statistics of its links."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from zosga_torch.channel.geometry import (
    LEAST_DISTANCE,
    SPEED_OF_LIGHT,
    PlanarArray,
    Position,
    Propagation,
    RicianLaw,
    Taps,
    UserDrop,
    from_db,
    from_dbm,
)
from zosga_torch.channel.imperfect import Ageing
from zosga_torch.channel.links import entries_of
from zosga_torch.channel.model import ChannelModel
from zosga_torch.channel.rician import Bouncing, Rician
from zosga_torch.channel.streams import Streams
from zosga_torch.channel.traits import Traits
from zosga_torch.channel.wideband import WidebandRician
from zosga_torch.checks import (
    MOST_DECIBELS,
    InputError,
    require_count,
    require_number,
)
from zosga_torch.plugins import Tree
from zosga_torch.scenario.composing import builtin_scenarios
from zosga_torch.scenario.parsing import group_defaults
from zosga_torch.scenario.settings import MOST_ANTENNAS, AccessPointSettings, RicianSettings, SurfaceSettings
from zosga_torch.scenario.source import Source, offsets_of, per_user
from zosga_torch.scenario.unused_keys import FADING_LINKS, unused_keys


def _direction(key: str, value: Position) -> Position:
    if not any(value):
        raise InputError(f"{key} is a direction, and cannot be all 0")
    return value


def linear_array(centre: Position, antennas: int, spacing_m: float, axis: Position, key: str) -> PlanarArray:
    """Return a uniform linear array along `axis`."""
    return PlanarArray(centre, (1, antennas), spacing_m, _direction(key, axis))


def surface_array(surface: SurfaceSettings, shape: list[int], wavelength: float, key: str) -> PlanarArray:
    """Return the grid of a surface's elements."""
    along_row = _direction(f"{key}.along_row", surface.along_row)
    across_rows = _direction(f"{key}.across_rows", surface.across_rows)
    tolerance = 1e-3 * math.hypot(*along_row) * math.hypot(*across_rows)
    if min(shape) > 1 and abs(np.dot(along_row, across_rows)) > tolerance:
        raise InputError(f"{key}.along_row and .across_rows must be at right angles; got {along_row} and {across_rows}")
    return PlanarArray(surface.position_m, (shape[0], shape[1]), surface.spacing * wavelength, along_row, across_rows)


MOST_LINK_ENTRIES = 2**24
"""The kernels index one realization's entries with 32-bit integers."""
MOST_SPEED = 1e5
LEAST_DELAY_NS = 1e-3
"""A wave travels 0.3 mm in this time."""
INVERSE_DIRECT_GAIN = "inverse_direct_gain"


def inverse_direct_gains(law: RicianLaw) -> list[float]:
    """Return weights that sum to 1, in proportion to each user's path loss from its nearest access point."""
    if isinstance(law.user_places, UserDrop):  # they are all alike before they fall
        return [1 / law.users] * law.users
    losses = [min(math.dist(ap.centre, at) for ap in law.aps) ** law.ap_user.exponent for at in law.user_places]
    return [loss / sum(losses) for loss in losses]


def _own_or_shared(settings: RicianSettings, name: str, key: str) -> tuple[str, Any]:
    """Return one of an access point's values, which is its own or else the scenario's, after the key that has it."""
    own = getattr(settings.access_points.get(name, AccessPointSettings()), key)
    if own is not None:
        return f"access_points.{name}.{key}", own
    shared_key = key if key in ("antennas", "power_dbm") else f"ap_{key}"
    return shared_key, getattr(settings, shared_key)


def _access_point(settings: RicianSettings, name: str, wavelength: float) -> PlanarArray:
    _, position = _own_or_shared(settings, name, "position_m")
    _, antennas = _own_or_shared(settings, name, "antennas")
    key, axis = _own_or_shared(settings, name, "axis")
    return linear_array(position, antennas, settings.ap_spacing * wavelength, axis, f"scenario.{key}")


def _unlit(settings: RicianSettings) -> set[tuple[int, int]]:
    """Return the pairs of a surface and an access point that does not reach it."""
    names = list(settings.access_points)
    pairs: set[tuple[int, int]] = set()
    for s, (name, surface) in enumerate(settings.surfaces.items()):
        if surface.lit_by is None:
            continue
        if set(surface.lit_by) - set(names):
            raise InputError(
                f"scenario.surfaces.{name}.lit_by must list some of scenario.access_points, [{','.join(names)}]; "
                f"got {surface.lit_by}"
            )
        pairs |= {(s, t) for t, ap in enumerate(names or [""]) if ap not in surface.lit_by}
    return pairs


def _user_places(settings: RicianSettings) -> list[Position] | UserDrop:
    drop = settings.user_drop
    if drop.count is None:
        if not settings.user_positions_m:
            raise InputError("scenario.user_positions_m is empty; it needs at least one entry")
        return list(settings.user_positions_m)
    if drop.centre_m is None or drop.radius_m is None:
        raise InputError("scenario.user_drop.count needs .centre_m and .radius_m; give both")
    return UserDrop(drop.count, drop.centre_m, drop.radius_m)


def _taps(settings: RicianSettings, name: str) -> Taps:
    key = f"scenario.{name}.taps"
    taps = getattr(settings, name).taps
    if taps.delays_ns is None and taps.powers_db is None:
        return Taps.exponential(settings.delay_spread_ns * 1e-9)
    if taps.delays_ns is None or taps.powers_db is None or len(taps.delays_ns) != len(taps.powers_db):
        raise InputError(f"{key} needs as many delays_ns as powers_db; got {taps.delays_ns} and {taps.powers_db}")
    return Taps([delay * 1e-9 for delay in taps.delays_ns], [from_db(power) for power in taps.powers_db])


def _delays_in_seconds(settings: RicianSettings) -> Iterator[str]:
    """Yield a refusal for each delay that is too short to be meant in nanoseconds."""
    delays = {f"{link}.taps.delays_ns": max(getattr(settings, link).taps.delays_ns or [0]) for link in FADING_LINKS}
    for key, delay in ({"delay_spread_ns": settings.delay_spread_ns} | delays).items():
        if 0 < delay < LEAST_DELAY_NS:
            yield f"scenario.{key} is in nanoseconds; for {delay:g} s, write {delay * 1e9:g}"


def _reference_gain_db(settings: RicianSettings, link: Any) -> float:
    return settings.reference_gain_db if link.reference_gain_db is None else link.reference_gain_db


def _propagation(settings: RicianSettings, name: str) -> Propagation:
    link = getattr(settings, name)
    return Propagation(
        reference_gain_db=_reference_gain_db(settings, link),
        exponent=link.exponent,
        rician_db=link.rician_db,
        blocked=getattr(link, "blocked", False),
        taps=_taps(settings, name),
    )


def _between_surfaces(settings: RicianSettings) -> Propagation | None:
    link = settings.irs_irs
    if link.blocked or len(settings.surfaces) < 2:
        return None
    return Propagation(_reference_gain_db(settings, link), link.exponent, rician_db=MOST_DECIBELS)


def entries_in(law: RicianLaw) -> int:
    """Return the complex numbers that one realization takes, with its taps and the link between its surfaces."""
    subcarriers = len(law.offsets)
    copies = subcarriers
    if subcarriers > 1:
        copies += max(len(link.taps.delays) for link in (law.ap_user, law.irs_user, law.ap_irs))
    entries = copies * entries_of(law.rows, law.antennas, law.elements)
    if law.irs_irs is not None:
        entries += subcarriers * (law.elements**2 - sum(surface.elements**2 for surface in law.surfaces))
    return entries


def _require_apart(settings: RicianSettings, law: RicianLaw) -> None:
    """Refuse two ends of a link that stand in one place."""

    def require(key: str, distance: float, other: str, at: Position) -> None:
        if distance < LEAST_DISTANCE:
            raise InputError(
                f"scenario.{key} stands on scenario.{other}, at {list(at)}, where path loss is undefined; "
                "move one of them"
            )

    surfaces = {
        f"surfaces.{name}.position_m": s.centre for name, s in zip(settings.surfaces, law.surfaces, strict=True)
    }
    aps = dict(_own_or_shared(settings, name, "position_m") for name in settings.access_points or [""])
    bouncing = itertools.combinations(surfaces.items() if law.irs_irs else (), 2)
    for (key, position), (other, at) in (*itertools.product(surfaces.items(), aps.items()), *bouncing):
        require(key, math.dist(position, at), other, position)
    users = law.user_places
    for other, at in (surfaces | aps).items():
        if isinstance(users, UserDrop):
            beside = max(0, math.dist(at[:2], users.centre[:2]) - users.radius)
            require("user_drop", math.hypot(beside, at[2] - users.centre[2]), other, at)
        else:
            for k, position in enumerate(users):
                require(f"user_positions_m[{k}]", math.dist(position, at), other, at)


def _user_correlations(given: Any, users: int, are_dropped: bool) -> list[float]:
    """Return each user's correlation. Dropped users take a list in turn, and any users a built-in list."""
    key = "scenario.irs_user.correlation"
    in_turn = are_dropped
    if isinstance(given, list) and len(given) != users and not are_dropped:
        in_turn = any(given == group_defaults("scenario", name).get(key) for name in builtin_scenarios())
    return per_user(key, given, users, 0, 1, in_turn)


def rician_law(settings: RicianSettings) -> RicianLaw:
    """Return the statistics of the links. The limits of single keys stand at their fields, in scenario/settings.py."""
    require_number("scenario.ap_irs.correlation", settings.ap_irs.correlation, 0, 1)
    carrier = settings.carrier_ghz * 1e9
    wavelength = SPEED_OF_LIGHT / carrier
    subcarriers = settings.subcarriers or 1
    offsets = offsets_of(settings, subcarriers, carrier)
    if offsets is None and subcarriers > 1:
        raise InputError("scenario.bandwidth_mhz is missing; several subcarriers need it")
    places = _user_places(settings)
    users = places.count if isinstance(places, UserDrop) else len(places)
    spacing = settings.user_spacing * wavelength
    user_array = linear_array((0, 0, 0), settings.user_antennas or 1, spacing, settings.user_axis, "scenario.user_axis")
    surfaces = [
        surface_array(surface, surface.shape or settings.irs_shape, wavelength, f"scenario.surfaces.{name}")
        for name, surface in settings.surfaces.items()
    ]
    law = RicianLaw(
        aps=[_access_point(settings, name, wavelength) for name in settings.access_points or [""]],
        surfaces=surfaces,
        user_places=places,
        user_array=user_array,
        ap_user=_propagation(settings, "ap_user"),
        irs_user=_propagation(settings, "irs_user"),
        ap_irs=_propagation(settings, "ap_irs"),
        irs_irs=_between_surfaces(settings),
        ap_correlation=settings.ap_correlation,
        irs_correlation=settings.ap_irs.correlation,
        user_correlations=_user_correlations(settings.irs_user.correlation, users, isinstance(places, UserDrop)),
        wavelength=wavelength if settings.fixed_part == "steering" else None,
        has_own_distances=settings.fixed_part == "steering" and settings.distances == "own",
        unlit=_unlit(settings),
        hidden={s for s, surface in enumerate(settings.surfaces.values()) if not surface.reaches_users},
        offsets=offsets or [0.0],
        settings=settings,
    )
    _require_apart(settings, law)
    require_count("the number of all access points' antennas", law.antennas, most=MOST_ANTENNAS)
    entries = entries_in(law)
    if entries > MOST_LINK_ENTRIES:
        raise InputError(
            f"scenario.irs_shape, .antennas, .user_antennas and .subcarriers give links of {entries:,} entries, past "
            f"the limit of {MOST_LINK_ENTRIES:,} for one simulation's memory; make them smaller"
        )
    return law


def _hops(law: RicianLaw) -> Rician:
    return Rician(law) if len(law.offsets) == 1 else WidebandRician(law)


def _model_of(law: RicianLaw) -> ChannelModel:
    return _hops(law) if law.irs_irs is None else Bouncing(_hops(law))


def _ageing(settings: RicianSettings, law: RicianLaw) -> Ageing | None:
    given = 0 if settings.speed_mps is None else settings.speed_mps
    speeds = per_user("scenario.speed_mps", given, law.users, 0, MOST_SPEED, isinstance(law.user_places, UserDrop))
    if not any(speeds) or not (settings.delay_ms or settings.probe_gap_ms):
        return None
    wavelength = SPEED_OF_LIGHT / (settings.carrier_ghz * 1e9)
    return Ageing(
        model=_hops(replace(law, draws_ap_irs=False)),
        dopplers=[speed / wavelength for speed in speeds for _ in range(law.user_array.elements)],
        delay=(settings.delay_ms or 0) / 1e3,
        probe_gap=(settings.probe_gap_ms or 0) / 1e3,
    )


class RicianSource(Source):
    """The source of the built-in networks."""

    def __init__(self, settings: RicianSettings, tree: Tree) -> None:
        law = rician_law(settings)
        refusals = unused_keys(settings, tree)
        if settings.weights == INVERSE_DIRECT_GAIN:
            settings = replace(settings, weights=inverse_direct_gains(law))
        self.law = law
        self.carrier = settings.carrier_ghz * 1e9
        super().__init__(
            _model_of(law),
            settings,
            tree,
            rows=law.rows,
            columns=law.antennas,
            surfaces={name: surface.elements for name, surface in zip(settings.surfaces, law.surfaces, strict=True)},
            subcarriers=len(law.offsets),
            has_dropped_users=isinstance(law.user_places, UserDrop),
        )
        self.traits = Traits(is_linear=law.irs_irs is None, bounces=law.irs_irs is not None)
        self.refusals += refusals + list(_delays_in_seconds(settings))
        self.ageing = _ageing(settings, law)
        self._serves_nearest = settings.serving == "nearest" and len(law.aps) > 1
        if settings.access_points and not settings.shared_budget:
            self.power = [from_dbm(_own_or_shared(settings, name, "power_dbm")[1]) for name in settings.access_points]
            self.transmitters = tuple(law.transmitters)

    @property
    def entries(self) -> int:
        return entries_in(self.law)

    def serving(self, streams: Streams) -> Tensor | None:
        return self.law.nearest_aps(streams) if self._serves_nearest else None

    def by_budget(self, serving: Tensor) -> Tensor:
        return serving if self.transmitters else serving[..., self.law.transmitters, :]

    def __str__(self) -> str:
        access_points = len(self.law.aps)
        return super().__str__() + (f" at {access_points} access points" if access_points > 1 else "")
