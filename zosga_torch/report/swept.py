"""Which settings can be a figure's horizontal axis, and each result's place on it."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import capitalised, is_infinite_factor, is_shape, place_owner, quantity
from zosga_torch.simulation.output import RunOutput

OF_EACH_USER = ("scenario.weights", "scenario.noise_dbm", "scenario.irs_user.correlation")


class Swept(NamedTuple):
    label: str
    column: str
    """Its name in a table, without what a plotting program would trip over."""
    places: list[float | None]
    """None for a result that has no such setting."""
    limits: dict[float, str]
    """The places that stand for an infinite value, and what that is."""


def _as_numbers(value: Any) -> np.ndarray | None:
    try:
        numbers = np.array(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "iuf" else None


def _moving_entry(arrays: list[np.ndarray], is_position: bool) -> int | None:
    """The one entry that varies. Several points may move together, along one coordinate."""
    if len({array.shape for array in arrays}) > 1:
        return None
    shifts = np.array([(array - arrays[0]).ravel() for array in arrays])
    moving = np.flatnonzero(shifts.any(0))
    as_one = is_position and len(set(moving % 3)) == 1 and np.allclose(shifts[:, moving], shifts[:, moving[:1]])
    return int(moving[0]) if len(moving) == 1 or as_one else None


def _coordinate(key: str, entry: int, arrays: list[np.ndarray]) -> str:
    """Of a position, in words."""
    whose = place_owner(key)
    if arrays[0].ndim > 1:
        moving = np.flatnonzero(np.any([array != arrays[0] for array in arrays], (0, 2)))
        whose = "the user" if len(arrays[0]) == 1 else "users " + ", ".join(map(str, moving + 1))
        whose = "the users" if len(moving) == len(arrays[0]) > 1 else whose.replace("users", "user", len(moving) == 1)
    return f"{'xyz'[entry % 3]}-coordinate of {whose}"


def _with_limits(key: str, settings: list[Any], places: list[float | None]) -> dict[float, str]:
    """Puts Rayleigh fading and a pure line of sight at the ends of `places`."""
    finite, limits = [place for place in places if place is not None], {}
    gap = (max(finite) - min(finite)) / 4 or 10
    for i, value in enumerate(settings):
        if is_infinite_factor(key, value):
            places[i] = at = max(finite) + gap if value > 0 else min(finite) - gap
            limits[at] = "LoS" if value > 0 else "Rayleigh"
    return limits


def swept(results: Sequence[RunOutput], key: str) -> Swept | None:
    settings = [result.setting(key) for result in results]
    values = [None if is_infinite_factor(key, value) else _as_numbers(value) for value in settings]
    arrays, (name, unit) = [value for value in values if value is not None], quantity(key)
    if key == "seed" or not arrays:  # seeds have no order
        return None
    place: Any
    if is_shape(key):
        if len({tuple(shape) for shape in arrays}) > len(set(map(math.prod, arrays))):  # two shapes at one place
            return None
        name, place = "elements per IRS" if key == "scenario.irs_shape" else f"elements of {name[:-6]}", math.prod
    elif key == "scenario.user_positions_m" and len(set(map(len, arrays))) > 1:
        name, unit, place = "users", "", len
    elif (entry := _moving_entry(arrays, is_position := unit == "m" and arrays[0].shape[-1:] == (3,))) is not None:
        if is_position:
            name = _coordinate(key, entry, arrays)
        elif arrays[0].ndim:
            name = f"{name} of user {entry + 1}" if key in OF_EACH_USER else f"{name}, entry {entry + 1}"
        place = lambda array: array.flat[entry]  # noqa: E731
    else:
        return None
    places = [None if value is None else float(place(value)) for value in values]
    limits, label = _with_limits(key, settings, places), name if "-coordinate" in name else capitalised(name)
    column = re.sub(r"\W+", "_", re.sub(r"-coordinate|\bthe | per IRS|'", "", f"{name} {unit}")).strip("_").lower()
    return Swept(label + f" ({unit})" * bool(unit), column, places, limits) if len(set(places) - {None}) > 1 else None


def swept_keys(results: Sequence[RunOutput]) -> list[str]:
    return [key for key in varying_keys(results) if swept(results, key)]
