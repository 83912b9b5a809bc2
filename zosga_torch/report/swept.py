"""Which settings can be a figure's horizontal axis, and each result's place on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import capitalised, is_infinite_factor, is_shape, quantity
from zosga_torch.simulation.output import RunOutput


class Swept(NamedTuple):
    label: str
    places: list[float | None]
    """None for a result that has no such setting."""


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
            name = f"{name}: {'xyz'[entry % 3]}" + f" of number {entry // 3 + 1}" * (arrays[0].ndim > 1)
        elif arrays[0].ndim:
            name = f"{name}: entry {entry + 1}"
        place = lambda array: array.flat[entry]  # noqa: E731
    else:
        return None
    places = [None if value is None else float(place(value)) for value in values]
    return Swept(capitalised(name) + f" ({unit})" * bool(unit), places) if len(set(places) - {None}) > 1 else None


def swept_keys(results: Sequence[RunOutput]) -> list[str]:
    return [key for key in varying_keys(results) if swept(results, key)]
