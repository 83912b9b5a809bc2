"""Checks the settings of an array of antennas or elements. Each `key` is the one that an error names."""

import math
from typing import Any

import numpy as np

from zosga_torch.channel.geometry import PlanarArray, Position
from zosga_torch.checks import InputError, require_count, require_number, require_positive
from zosga_torch.settings.schema import SurfaceSettings


def vector(key: str, value: Any, what: str = "[x, y, z] in metres") -> Position:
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
    if not isinstance(shape, list) or len(shape) != 2:
        raise InputError(f"{key} must be [rows, columns]; got {shape}")
    for length in shape:
        require_count(key, length)
    return shape[0], shape[1]


def linear_array(
    centre: Position, antennas: int, axis_key: str, axis: Any, spacing_key: str, spacing: float, wavelength: float
) -> PlanarArray:
    require_positive(spacing_key, spacing)
    return PlanarArray(centre, (1, antennas), spacing * wavelength, _direction(axis_key, axis))


def surface_array(surface: SurfaceSettings, key: str, wavelength: float, usual_shape: Any = None) -> PlanarArray:
    axes = [_direction(f"{key}.{axis}", getattr(surface, axis)) for axis in ("along_row", "across_rows")]
    shape = grid_shape(
        *(("scenario.irs_shape", usual_shape) if surface.shape is None else (f"{key}.shape", surface.shape))
    )
    if min(shape) > 1 and abs(np.dot(axes[0], axes[1])) > 1e-3 * math.hypot(*axes[0]) * math.hypot(*axes[1]):
        raise InputError(f"{key}.along_row and .across_rows must be at right angles; got {axes[0]} and {axes[1]}")
    require_positive(f"{key}.spacing", surface.spacing)
    return PlanarArray(vector(f"{key}.position_m", surface.position_m), shape, surface.spacing * wavelength, *axes)
