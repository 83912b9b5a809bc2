"""Which settings can be a figure's horizontal axis, and each result's place on it."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.report.labels import capitalised, is_infinite_factor, is_shape, place_owner, quantity
from zosga_torch.report.runs import Runs, short_key
from zosga_torch.scenario.keys import with_surface

OF_EACH_USER = ("scenario.weights", "scenario.noise_dbm", "scenario.irs_user.correlation", "scenario.speed_mps")


class Swept(NamedTuple):
    """A swept setting as a figure's horizontal axis."""

    label: str
    column: str
    """Its name in a table, without what a plotting program would trip over."""
    places: list[float | None]
    """Each result's coordinate, or None for a result that has no such setting."""
    limits: dict[float, str]
    """The places that stand for an infinite value, with the labels of their ticks."""


def _as_numbers(value: Any) -> np.ndarray | None:
    """Return a setting as an array of floats, or None if it is not numeric."""
    try:
        numbers = np.array(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "iuf" else None


def _moving_entry(arrays: list[np.ndarray], is_position: bool) -> int | None:
    """Return the flat index of the one entry that varies, or None. Points may move together along one coordinate."""
    if len({array.shape for array in arrays}) > 1:
        return None
    shifts = np.array([(array - arrays[0]).ravel() for array in arrays])
    moving = np.flatnonzero(shifts.any(0))
    move_together = is_position and len(set(moving % 3)) == 1 and np.allclose(shifts[:, moving], shifts[:, moving[:1]])
    return int(moving[0]) if len(moving) == 1 or move_together else None


def _coordinate(key: str, entry: int, arrays: list[np.ndarray]) -> str:
    """Name the swept coordinate of a position `[3]` or of the users' `[K, 3]`, such as "x-coordinate of user 2"."""
    owner = place_owner(key)
    if arrays[0].ndim > 1:
        users = len(arrays[0])
        moving = np.flatnonzero(np.any([array != arrays[0] for array in arrays], axis=(0, 2)))
        if users == 1:
            owner = "the user"
        elif len(moving) == users:
            owner = "the users"
        elif len(moving) == 1:
            owner = f"user {moving[0] + 1}"
        else:
            owner = "users " + ", ".join(map(str, moving + 1))
    return f"{'xyz'[entry % 3]}-coordinate of {owner}"


def _place_limits(key: str, settings: list[Any], places: list[float | None]) -> dict[float, str]:
    """Put Rayleigh fading and a pure line of sight at the ends of `places`, in place, and return their labels."""
    finite = [place for place in places if place is not None]
    gap = (max(finite) - min(finite)) / 4 or 10
    limits = {}
    for i, value in enumerate(settings):
        if is_infinite_factor(key, value):
            place = max(finite) + gap if value > 0 else min(finite) - gap
            places[i] = place
            limits[place] = "LoS" if value > 0 else "Rayleigh"
    return limits


def swept(results: Runs, key: str) -> Swept | None:
    """Return the axis for a key, or None if its values do not come down to one number that varies."""
    settings = results.column(key)
    if key == "steps" and len({result.setting(key) for result in results if result.learns}) > 1:
        settings = [result.setting(key) if result.learns else None for result in results]
    values = [None if is_infinite_factor(key, value) else _as_numbers(value) for value in settings]
    arrays = [value for value in values if value is not None]
    if key == "seed" or not arrays:  # seeds have no order
        return None

    name, unit = quantity(key)
    place_of: Callable[[np.ndarray], Any]
    if is_shape(key):
        if len({tuple(shape) for shape in arrays}) > len(set(map(math.prod, arrays))):  # two shapes at one place
            return None
        name = "elements per IRS" if key == "scenario.irs_shape" else f"elements of {name[: -len(' shape')]}"
        place_of = math.prod
    elif key == "scenario.user_positions_m" and len(set(map(len, arrays))) > 1:
        name = "users"
        unit = ""
        place_of = len
    else:
        is_position = unit == "m" and arrays[0].shape[-1:] == (3,)
        entry = _moving_entry(arrays, is_position)
        if entry is None:
            return None
        if is_position:
            name = _coordinate(key, entry, arrays)
        elif arrays[0].ndim:
            name = f"{name} of user {entry + 1}" if key in OF_EACH_USER else f"{name}, entry {entry + 1}"
        place_of = lambda array: array.flat[entry]  # noqa: E731

    places = [None if value is None else float(place_of(value)) for value in values]
    limits = _place_limits(key, settings, places)
    if len(set(places) - {None}) < 2:
        return None
    label = name if "-coordinate" in name else capitalised(name)
    if unit:
        label += f" ({unit})"
    column = re.sub(r"-coordinate|\bthe | per IRS|'", "", f"{name} {unit}")
    column = re.sub(r"\W+", "_", column).strip("_").lower()
    return Swept(label=label, column=column, places=places, limits=limits)


def swept_keys(results: Runs) -> list[str]:
    """Return the keys that can be a figure's horizontal axis."""
    return [key for key in results.keys if swept(results, key)]


def keys_named(name: str, keys: Sequence[str], results: Runs) -> list[str]:
    """Return those of `keys` that a user may mean by `name`: the key, its short form, or its column in results.csv."""
    wanted = with_surface(name)
    exact = [key for key in keys if wanted in (key, short_key(key))]
    short = [key for key in keys if wanted == key.removeprefix("scenario.")]
    axes = {key: swept(results, key) for key in keys}
    return exact or short or [key for key, axis in axes.items() if axis and axis.column == name]
