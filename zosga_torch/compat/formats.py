"""The format number of a run, and the layout of its checkpoint. Both let an older release read what it can."""

from typing import Any

import numpy as np

from zosga_torch.config.schema import RunSettings
from zosga_torch.scenario.saving import has_first_format

FIRST_ELEMENTS = ("unit", "adjustable", "varactor", "discrete")
MEAN_D = "method.mean_d"


def format_of(settings: RunSettings, source: Any, has_start: bool, is_new: bool) -> int:
    """Return the lowest format number in which no release misreads this run.

    Args:
        is_new: Whether it has something that 0.3 would overlook, such as a user's `effective` or a utility in dBm.
    """
    if is_new:
        return 3
    has_first_element = settings.amplitude["name"] in FIRST_ELEMENTS or "_target_" in settings.amplitude
    has_first_method = not settings.method.get("adaptive") or "_target_" in settings.method
    has_first_objective = settings.objective == {"name": "sum_rate"}
    is_first = has_first_format(source) and has_first_element and has_first_method and has_first_objective
    return 1 if is_first and not has_start else 2


def _keeps_subcarrier_axis(settings: RunSettings, subcarriers: int, arrays: dict[str, np.ndarray]) -> bool:
    """Tell whether a checkpoint holds D̄ as `[B, N_f, rows, columns, 2]`. The method merges N_f and the rows."""
    is_adaptive = "_target_" not in settings.method and settings.method["name"] == "zosga_adaptive"
    return is_adaptive and subcarriers > 1 and MEAN_D in arrays and arrays[MEAN_D].size > 0


def as_stored(settings: RunSettings, subcarriers: int, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a checkpoint's arrays in the layout of every release."""
    if not _keeps_subcarrier_axis(settings, subcarriers, arrays):
        return arrays
    mean_d = arrays[MEAN_D]
    return arrays | {MEAN_D: mean_d.reshape(len(mean_d), subcarriers, -1, *mean_d.shape[-2:])}


def from_stored(settings: RunSettings, subcarriers: int, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a checkpoint's arrays as a run holds them."""
    arrays = {"gain_points": np.full((len(arrays["points"]), 2), np.nan)} | arrays  # release 0.1 logged no gain
    if not _keeps_subcarrier_axis(settings, subcarriers, arrays):
        return arrays
    mean_d = arrays[MEAN_D]
    return arrays | {MEAN_D: mean_d.reshape(len(mean_d), -1, *mean_d.shape[-2:])}
