"""Checks a Rician scenario's settings, and turns them into the statistics of its links."""

import itertools
import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from zosga_torch.channel.base import Channel, Traits
from zosga_torch.channel.fused import FusedStreams, rician_channel
from zosga_torch.channel.geometry import (
    SPEED_OF_LIGHT,
    PlanarArray,
    Position,
    Propagation,
    RicianLaw,
    Taps,
    UserDrop,
    from_db,
)
from zosga_torch.channel.links import entries_of
from zosga_torch.checks import (
    MOST_DECIBELS,
    InputError,
    require_choice,
    require_count,
    require_number,
)
from zosga_torch.settings.arrays import linear_array, surface_array, vector
from zosga_torch.settings.idle_keys import warn_of_idle_keys
from zosga_torch.settings.keys import Tree
from zosga_torch.settings.schema import AccessPointSettings, RicianSettings
from zosga_torch.settings.source import Source, offsets_of, per_user, user_antennas_of, watts

MOST_ANTENNAS, MOST_ENTRIES = 4096, 2**24
"""The kernels index one realization's entries with 32-bit integers."""
MOST_DROPPED_USERS, MOST_ACCESS_POINTS = 1024, 256
MOST_TAPS, MOST_DELAY_NS = 64, 1e6
LEAST_DISTANCE = 1e-3
INVERSE_DIRECT_GAIN = "inverse_direct_gain"


def inverse_direct_gains(law: RicianLaw) -> list[float]:
    """From the nearest access point. They sum to 1. Dropped users are all alike before they fall."""
    if isinstance(law.user_places, UserDrop):
        return [1 / law.users] * law.users
    losses = [min(math.dist(ap.centre, at) for ap in law.aps) ** law.ap_user.exponent for at in law.user_places]
    return [loss / sum(losses) for loss in losses]


def _own_or_shared(settings: RicianSettings, name: str, key: str) -> tuple[str, Any]:
    """The key that holds one of an access point's values, and that value."""
    if (value := getattr(settings.access_points.get(name, AccessPointSettings()), key)) is not None:
        return f"access_points.{name}.{key}", value
    key = key if key in ("antennas", "power_dbm") else f"ap_{key}"
    return key, getattr(settings, key)


def _access_point(settings: RicianSettings, name: str, wavelength: float) -> PlanarArray:
    position, (key, antennas), axis = (
        _own_or_shared(settings, name, key) for key in ("position_m", "antennas", "axis")
    )
    require_count(f"scenario.{key}", antennas, most=MOST_ANTENNAS)
    centre, spacing = vector(f"scenario.{position[0]}", position[1]), settings.ap_spacing
    return linear_array(centre, antennas, f"scenario.{axis[0]}", axis[1], "scenario.ap_spacing", spacing, wavelength)


def _unlit(settings: RicianSettings) -> set[tuple[int, int]]:
    names, pairs = list(settings.access_points), set[tuple[int, int]]()
    for s, (name, surface) in enumerate(settings.surfaces.items()):
        if surface.lit_by is not None:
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
        return [
            vector(f"scenario.user_positions_m[{k}]", position) for k, position in enumerate(settings.user_positions_m)
        ]
    require_count("scenario.user_drop.count", drop.count, most=MOST_DROPPED_USERS)
    require_number("scenario.user_drop.radius_m", drop.radius_m, least=0)
    return UserDrop(drop.count, vector("scenario.user_drop.centre_m", drop.centre_m), drop.radius_m or 0)


def _taps(settings: RicianSettings, name: str) -> Taps:
    key, taps = f"scenario.{name}.taps", getattr(settings, name).taps
    if taps.delays_ns is None and taps.powers_db is None:
        require_number("scenario.delay_spread_ns", settings.delay_spread_ns, 0, MOST_DELAY_NS)
        return Taps.exponential(settings.delay_spread_ns * 1e-9)
    if taps.delays_ns is None or taps.powers_db is None or len(taps.delays_ns) != len(taps.powers_db):
        raise InputError(f"{key} needs as many delays_ns as powers_db; got {taps.delays_ns} and {taps.powers_db}")
    require_count(f"the number of {key}", len(taps.delays_ns), most=MOST_TAPS)
    for delay, power in zip(taps.delays_ns, taps.powers_db, strict=True):
        require_number(f"{key}.delays_ns", delay, 0, MOST_DELAY_NS)
        require_number(f"{key}.powers_db", power, -MOST_DECIBELS, MOST_DECIBELS)
    return Taps([delay * 1e-9 for delay in taps.delays_ns], [from_db(power) for power in taps.powers_db])


def _path_loss(settings: RicianSettings, name: str) -> tuple[float, float]:
    link = getattr(settings, name)
    require_number(f"scenario.{name}.exponent", link.exponent, 0, 20)
    gain_db = settings.reference_gain_db if link.reference_gain_db is None else link.reference_gain_db
    require_number(f"scenario.{name}.reference_gain_db", gain_db, -MOST_DECIBELS, MOST_DECIBELS)
    return gain_db, link.exponent


def _propagation(settings: RicianSettings, name: str) -> Propagation:
    link, path_loss = getattr(settings, name), _path_loss(settings, name)
    require_number(f"scenario.{name}.rician_db", link.rician_db, -MOST_DECIBELS, MOST_DECIBELS)
    return Propagation(*path_loss, link.rician_db, getattr(link, "blocked", False), _taps(settings, name))


def _between_surfaces(settings: RicianSettings) -> Propagation | None:
    propagation = Propagation(*_path_loss(settings, "irs_irs"), MOST_DECIBELS)
    return None if settings.irs_irs.blocked or len(settings.surfaces) < 2 else propagation


def entries_in(law: RicianLaw) -> int:
    """The complex numbers that one realization takes, with its taps and the link between its surfaces."""
    bands, links = len(law.offsets), (law.ap_user, law.irs_user, law.ap_irs)
    taps = max(len(link.taps.delays) for link in links) * (bands > 1)
    between = (law.elements**2 - sum(s.elements**2 for s in law.surfaces)) * (law.irs_irs is not None)
    return entries_of(law.rows, law.antennas, law.elements) * (bands + taps) + between * bands


def _require_apart(settings: RicianSettings, law: RicianLaw) -> None:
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
    for other, at in (surfaces | aps).items():
        if isinstance(drop := law.user_places, UserDrop):
            beside = max(0, math.dist(at[:2], drop.centre[:2]) - drop.radius)
            require("user_drop", math.hypot(beside, at[2] - drop.centre[2]), other, at)
        else:
            for k, position in enumerate(drop):
                require(f"user_positions_m[{k}]", math.dist(position, at), other, at)


def rician_law(settings: RicianSettings) -> RicianLaw:
    require_count("the number of scenario.access_points", len(settings.access_points), 0, MOST_ACCESS_POINTS)
    require_choice("scenario.serving", settings.serving, ("all", "nearest"))
    require_number("scenario.reference_gain_db", settings.reference_gain_db, -MOST_DECIBELS, MOST_DECIBELS)
    require_number("scenario.ap_correlation", settings.ap_correlation, 0, 1)
    require_number("scenario.ap_irs.correlation", settings.ap_irs.correlation, 0, 1)
    require_choice("scenario.fixed_part", settings.fixed_part, ("gaussian", "steering"))
    require_number("scenario.carrier_ghz", settings.carrier_ghz, 1e-3, 1e4)
    if settings.rician_db is not None:
        require_number("scenario.rician_db", settings.rician_db, -MOST_DECIBELS, MOST_DECIBELS)
    if not settings.surfaces:
        raise InputError("scenario.surfaces is empty; it needs at least one entry")
    wavelength, places = SPEED_OF_LIGHT / (settings.carrier_ghz * 1e9), _user_places(settings)
    users, is_dropped = (places.count, True) if isinstance(places, UserDrop) else (len(places), False)
    user_layout = "scenario.user_axis", settings.user_axis, "scenario.user_spacing", settings.user_spacing
    subcarriers = 1 if settings.subcarriers is None else settings.subcarriers
    if (offsets := offsets_of(settings, subcarriers, settings.carrier_ghz * 1e9)) is None and subcarriers > 1:
        raise InputError("scenario.bandwidth_mhz is missing; several subcarriers need it")
    law = RicianLaw(
        [_access_point(settings, name, wavelength) for name in settings.access_points or [""]],
        [
            surface_array(surface, f"scenario.surfaces.{name}", wavelength, settings.irs_shape)
            for name, surface in settings.surfaces.items()
        ],
        places,
        _propagation(settings, "ap_user"),
        _propagation(settings, "irs_user"),
        _propagation(settings, "ap_irs"),
        settings.ap_correlation,
        settings.ap_irs.correlation,
        per_user("scenario.irs_user.correlation", settings.irs_user.correlation, users, 0, 1, is_dropped),
        wavelength if settings.fixed_part == "steering" else None,
        linear_array((0, 0, 0), user_antennas_of(settings), *user_layout, wavelength),
        _unlit(settings),
        {s for s, surface in enumerate(settings.surfaces.values()) if not surface.reaches_users},
        offsets or [0.0],
        _between_surfaces(settings),
    )
    _require_apart(settings, law)
    require_count("the number of all access points' antennas", law.antennas, most=MOST_ANTENNAS)
    if (entries := entries_in(law)) > MOST_ENTRIES:
        raise InputError(
            f"scenario.irs_shape, .antennas, .user_antennas and .subcarriers give links of {entries:,} entries, past "
            f"the limit of {MOST_ENTRIES:,} for one simulation's memory; make them smaller"
        )
    return law


class RicianSource(Source):
    def __init__(self, settings: RicianSettings, tree: Tree) -> None:
        self.law = law = rician_law(settings)
        warn_of_idle_keys(tree)
        if settings.weights == INVERSE_DIRECT_GAIN:
            settings = replace(settings, weights=inverse_direct_gains(law))
        surfaces = {name: surface.elements for name, surface in zip(settings.surfaces, law.surfaces, strict=True)}
        self.carrier, is_dropped = settings.carrier_ghz * 1e9, isinstance(law.user_places, UserDrop)
        super().__init__(settings, tree, law.rows, law.antennas, surfaces, len(law.offsets), is_dropped)
        self.traits = Traits(is_linear=law.irs_irs is None, bounces=law.irs_irs is not None)
        self._serves_nearest = settings.serving == "nearest" and len(law.aps) > 1
        if settings.access_points and not settings.shared_budget:
            own = [_own_or_shared(settings, name, "power_dbm") for name in settings.access_points]
            self.power, self.transmitters = [watts(f"scenario.{key}", dbm) for key, dbm in own], tuple(law.transmitters)

    def channel(self, streams: FusedStreams) -> Channel:
        return rician_channel(self.law, streams)

    @property
    def entries(self) -> int:
        return entries_in(self.law)

    def serving(self, streams: FusedStreams) -> Tensor | None:
        return self.law.nearest_aps(streams) if self._serves_nearest else None

    def by_budget(self, serving: Tensor) -> Tensor:
        return serving if self.transmitters else serving[..., self.law.transmitters, :]

    @property
    def is_first_format(self) -> bool:
        law = self.law
        return super().is_first_format and not (self.tree["access_points"] or law.unlit or law.hidden or law.irs_irs)

    def __str__(self) -> str:
        return super().__str__() + f" at {len(self.law.aps)} access points" * (len(self.law.aps) > 1)
