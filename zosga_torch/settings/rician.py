"""Checks a Rician scenario's settings, and turns them into the statistics of its links."""

import math
from typing import Any

from zosga_torch.channel.geometry import Fading, Position, Propagation, RicianLaw, Surface
from zosga_torch.checks import InputError, require_count, require_number
from zosga_torch.settings.schema import MOST_DECIBELS, RicianSettings

MOST_ANTENNAS, MOST_ENTRIES = 4096, 2**24
"""The kernels index one realization's entries with 32-bit integers."""


def per_user(key: str, value: Any, users: int, least: float, most: float) -> list[float]:
    values = value if isinstance(value, list) else [value] * users
    if len(values) != users:
        raise InputError(f"{key} has {len(values)} values for {users} users; give one number, or one for each user")
    for number in values:
        require_number(key, number, least, most)
    return [float(number) for number in values]


Place = tuple[str, Position]


def _place(key: str, position: Position) -> Place:
    if not isinstance(position, list) or len(position) != 3:
        raise InputError(f"{key} must be [x, y, z] in metres; got {position}")
    for coordinate in position:
        require_number(key, coordinate)
    return key, position


def _shape(key: str, shape: list[int]) -> tuple[int, int]:
    if len(shape) != 2:
        raise InputError(f"{key} must be [rows, columns]; got {shape}")
    for length in shape:
        require_count(key, length)
    return shape[0], shape[1]


def _fading(settings: RicianSettings, link_name: str, a: Place, b: Place) -> Fading:
    link = getattr(settings, link_name)
    require_number(f"scenario.{link_name}.exponent", link.exponent, 0, 20)
    require_number(f"scenario.{link_name}.rician_db", link.rician_db, -MOST_DECIBELS, MOST_DECIBELS)
    if math.dist(a[1], b[1]) < 1e-3:
        raise InputError(f"{b[0]} stands on {a[0]}, at {list(a[1])}, where path loss is undefined; move one of them")
    return Propagation(settings.reference_gain_db, link.exponent, link.rician_db).between(a[1], b[1])


def rician_law(settings: RicianSettings) -> RicianLaw:
    require_count("scenario.antennas", settings.antennas, most=MOST_ANTENNAS)
    require_number("scenario.reference_gain_db", settings.reference_gain_db, -MOST_DECIBELS, MOST_DECIBELS)
    require_number("scenario.ap_correlation", settings.ap_correlation, 0, 1)
    require_number("scenario.ap_irs.correlation", settings.ap_irs.correlation, 0, 1)
    if settings.rician_db is not None:
        require_number("scenario.rician_db", settings.rician_db, -MOST_DECIBELS, MOST_DECIBELS)
    for key in ("user_positions_m", "surfaces"):
        if not getattr(settings, key):
            raise InputError(f"scenario.{key} is empty; it needs at least one entry")
    ap = _place("scenario.ap_position_m", settings.ap_position_m)
    users = [
        _place(f"scenario.user_positions_m[{k}]", position) for k, position in enumerate(settings.user_positions_m)
    ]
    surfaces = []
    for name, surface in settings.surfaces.items():
        place = _place(f"scenario.surfaces.{name}.position_m", surface.position_m)
        if surface.shape is None:
            shape = _shape("scenario.irs_shape", settings.irs_shape)
        else:
            shape = _shape(f"scenario.surfaces.{name}.shape", surface.shape)
        to_users = [_fading(settings, "irs_user", place, user) for user in users]
        surfaces.append(Surface(shape, _fading(settings, "ap_irs", ap, place), to_users))
    law = RicianLaw(
        settings.antennas,
        [_fading(settings, "ap_user", ap, user) for user in users],
        surfaces,
        settings.ap_correlation,
        settings.ap_irs.correlation,
        per_user("scenario.irs_user.correlation", settings.irs_user.correlation, len(users), 0, 1),
    )
    if (entries := law.users * law.antennas + law.elements * (law.users + law.antennas)) > MOST_ENTRIES:
        raise InputError(
            f"scenario.irs_shape and scenario.antennas give links of {entries:,} entries, past the limit of "
            f"{MOST_ENTRIES:,} for one simulation's memory; make them smaller"
        )
    return law
