"""Checks a Rician scenario's settings, and turns them into the statistics of its links."""

import math
from typing import Any

import numpy as np

from zosga_torch.channel.geometry import SPEED_OF_LIGHT, PlanarArray, Position, Propagation, RicianLaw, UserDrop
from zosga_torch.channel.links import entries_of
from zosga_torch.checks import InputError, require_choice, require_count, require_number, require_positive
from zosga_torch.settings.schema import MOST_DECIBELS, RicianSettings

MOST_ANTENNAS, MOST_ENTRIES = 4096, 2**24
"""The kernels index one realization's entries with 32-bit integers."""
MOST_DROPPED_USERS = 1024
LEAST_DISTANCE = 1e-3
INVERSE_DIRECT_GAIN = "inverse_direct_gain"


def per_user(key: str, value: Any, users: int, least: float, most: float, in_turn: bool = False) -> list[float]:
    """Dropped users take a list's values `in_turn`, so that their number can be swept."""
    values = value if isinstance(value, list) else [value] * users
    if not values or (len(values) != users and not in_turn):
        raise InputError(f"{key} has {len(values)} values for {users} users; give one number, or one for each user")
    for number in values:
        require_number(key, number, least, most)
    return [float(values[k % len(values)]) for k in range(users)]


def inverse_direct_gains(law: RicianLaw) -> list[float]:
    """They sum to 1. Dropped users are all alike before they fall."""
    if isinstance(law.user_places, UserDrop):
        return [1 / law.users] * law.users
    losses = [math.dist(law.ap.centre, position) ** law.ap_user.exponent for position in law.user_places]
    return [loss / sum(losses) for loss in losses]


def _vector(key: str, value: Any, what: str = "[x, y, z] in metres") -> Position:
    if not isinstance(value, list) or len(value) != 3:
        raise InputError(f"scenario.{key} must be {what}; got {value}")
    for coordinate in value:
        require_number(f"scenario.{key}", coordinate)
    return value


def _direction(key: str, value: Any) -> Position:
    if not any(_vector(key, value, "a direction [x, y, z]")):
        raise InputError(f"scenario.{key} is a direction, and cannot be all 0")
    return value


def _shape(key: str, shape: list[int]) -> tuple[int, int]:
    if len(shape) != 2:
        raise InputError(f"scenario.{key} must be [rows, columns]; got {shape}")
    for length in shape:
        require_count(f"scenario.{key}", length)
    return shape[0], shape[1]


def _spacing(key: str, wavelengths: float, wavelength: float) -> float:
    require_positive(f"scenario.{key}", wavelengths)
    return wavelengths * wavelength


def _surface(settings: RicianSettings, name: str, wavelength: float) -> PlanarArray:
    surface, key = settings.surfaces[name], f"surfaces.{name}"
    axes = [_direction(f"{key}.{axis}", getattr(surface, axis)) for axis in ("along_row", "across_rows")]
    shape = _shape("irs_shape", settings.irs_shape) if surface.shape is None else _shape(f"{key}.shape", surface.shape)
    if min(shape) > 1 and abs(np.dot(axes[0], axes[1])) > 1e-3 * math.hypot(*axes[0]) * math.hypot(*axes[1]):
        raise InputError(
            f"scenario.{key}.along_row and .across_rows must be at right angles; got {axes[0]} and {axes[1]}"
        )
    spacing = _spacing(f"{key}.spacing", surface.spacing, wavelength)
    return PlanarArray(_vector(f"{key}.position_m", surface.position_m), shape, spacing, axes[0], axes[1])


def _user_places(settings: RicianSettings) -> list[Position] | UserDrop:
    drop = settings.user_drop
    if drop.count is None:
        if not settings.user_positions_m:
            raise InputError("scenario.user_positions_m is empty; it needs at least one entry")
        return [_vector(f"user_positions_m[{k}]", position) for k, position in enumerate(settings.user_positions_m)]
    require_count("scenario.user_drop.count", drop.count, most=MOST_DROPPED_USERS)
    require_number("scenario.user_drop.radius_m", drop.radius_m, least=0)
    return UserDrop(drop.count, _vector("user_drop.centre_m", drop.centre_m), drop.radius_m or 0)


def _propagation(settings: RicianSettings, name: str) -> Propagation:
    link = getattr(settings, name)
    require_number(f"scenario.{name}.exponent", link.exponent, 0, 20)
    require_number(f"scenario.{name}.rician_db", link.rician_db, -MOST_DECIBELS, MOST_DECIBELS)
    gain_db = settings.reference_gain_db if link.reference_gain_db is None else link.reference_gain_db
    require_number(f"scenario.{name}.reference_gain_db", gain_db, -MOST_DECIBELS, MOST_DECIBELS)
    return Propagation(gain_db, link.exponent, link.rician_db, getattr(link, "blocked", False))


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
    for key, position in surfaces.items():
        require(key, math.dist(position, law.ap.centre), "ap_position_m", position)
    for other, at in (surfaces | {"ap_position_m": law.ap.centre}).items():
        if isinstance(drop := law.user_places, UserDrop):
            beside = max(0, math.dist(at[:2], drop.centre[:2]) - drop.radius)
            require("user_drop", math.hypot(beside, at[2] - drop.centre[2]), other, at)
        else:
            for k, position in enumerate(drop):
                require(f"user_positions_m[{k}]", math.dist(position, at), other, at)


def rician_law(settings: RicianSettings) -> RicianLaw:
    require_count("scenario.antennas", settings.antennas, most=MOST_ANTENNAS)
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
    ap_spacing = _spacing("ap_spacing", settings.ap_spacing, wavelength)
    ap_axis = _direction("ap_axis", settings.ap_axis)
    law = RicianLaw(
        PlanarArray(_vector("ap_position_m", settings.ap_position_m), (1, settings.antennas), ap_spacing, ap_axis),
        [_surface(settings, name, wavelength) for name in settings.surfaces],
        places,
        _propagation(settings, "ap_user"),
        _propagation(settings, "irs_user"),
        _propagation(settings, "ap_irs"),
        settings.ap_correlation,
        settings.ap_irs.correlation,
        per_user("scenario.irs_user.correlation", settings.irs_user.correlation, users, 0, 1, is_dropped),
        wavelength if settings.fixed_part == "steering" else None,
    )
    _require_apart(settings, law)
    if (entries := entries_of(law.users, law.antennas, law.elements)) > MOST_ENTRIES:
        raise InputError(
            f"scenario.irs_shape and scenario.antennas give links of {entries:,} entries, past the limit of "
            f"{MOST_ENTRIES:,} for one simulation's memory; make them smaller"
        )
    return law
