"""The layout of a run's checkpoint, which is the same in every release."""

import numpy as np

from zosga_torch.config.schema import RunSettings

MEAN_D = "method.mean_d"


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
