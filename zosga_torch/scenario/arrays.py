"""Checks the settings of an array of antennas or elements. Each `key` is the one that an error names."""

import math
from typing import Any

import numpy as np

from zosga_torch.channel.geometry import PlanarArray, Position
from zosga_torch.checks import InputError, require_count, require_number, require_positive
from zosga_torch.config.schema import SurfaceSettings


def vector(key: str, value: Any, what: str = "[x, y, z] in metres") -> Position:
    """Check that a value is a list of three numbers, and return it."""
    if not isinstance(value, list) or len(value) != 3:
        raise InputError(f"{key} must be {what}; got {value}")
    for coordinate in value:
        require_number(key, coordinate)
    return value


def _direction(key: str, value: Any) -> Position:
    if not any(vector(key, value, "a direction [x, y, z]")):
        raise InputError(f"{key} is a direction, and cannot be all 0")
    return value


def grid_shape(key: str, shape: Any) -> tuple[int, int]:
    """Check that a value is `[rows, columns]`, and return the two."""
    if not isinstance(shape, list) or len(shape) != 2:
        raise InputError(f"{key} must be [rows, columns]; got {shape}")
    for length in shape:
        require_count(key, length)
    return shape[0], shape[1]


def linear_array(
    centre: Position, antennas: int, axis_key: str, axis: Any, spacing_key: str, spacing: float, wavelength: float
) -> PlanarArray:
    """Return a uniform linear array along `axis`. `spacing` is in wavelengths, and `wavelength` in metres."""
    require_positive(spacing_key, spacing)
    return PlanarArray(centre, (1, antennas), spacing * wavelength, _direction(axis_key, axis))


def surface_array(surface: SurfaceSettings, key: str, wavelength: float, usual_shape: Any = None) -> PlanarArray:
    """Return the grid of a surface's elements. A surface without a shape of its own has `usual_shape`."""
    along_row = _direction(f"{key}.along_row", surface.along_row)
    across_rows = _direction(f"{key}.across_rows", surface.across_rows)
    if surface.shape is None:
        shape = grid_shape("scenario.irs_shape", usual_shape)
    else:
        shape = grid_shape(f"{key}.shape", surface.shape)
    tolerance = 1e-3 * math.hypot(*along_row) * math.hypot(*across_rows)
    if min(shape) > 1 and abs(np.dot(along_row, across_rows)) > tolerance:
        raise InputError(f"{key}.along_row and .across_rows must be at right angles; got {along_row} and {across_rows}")
    require_positive(f"{key}.spacing", surface.spacing)
    return PlanarArray(
        centre=vector(f"{key}.position_m", surface.position_m),
        shape=shape,
        spacing=surface.spacing * wavelength,
        along_row=along_row,
        across_rows=across_rows,
    )
