"""The arrays of antennas and of elements that a scenario's settings describe. Each `key` is for an error."""

import math

import numpy as np

from zosga_torch.channel.geometry import PlanarArray, Position
from zosga_torch.checks import InputError
from zosga_torch.config.schema import SurfaceSettings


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
