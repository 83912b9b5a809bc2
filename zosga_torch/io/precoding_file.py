"""Stores precoders and their rates for NumPy or MATLAB."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from zosga_torch.atomic import atomic_write

PRECODING_FORMAT = 1

CONVENTIONS = {
    "wmmse": "y = H W x; precoder [batch..., antennas, users]",
    "wmmse_mimo": "y_k = H_k sum_j V_j x_j; precoder [batch..., users, antennas, streams]",
    "power_control": "power [batch..., transmitters] in the unit of the budget",
}


def write_precoding(path: Path, solver: str, solution: Mapping[str, np.ndarray]) -> None:
    """Write a solution to a .mat or .npz file.

    It has our axes and convention, whatever the input's were, and its entry `convention` names both.
    """
    arrays = {name: values for name, values in solution.items() if name != "iterations"}
    arrays["format"] = np.array(PRECODING_FORMAT)
    arrays["convention"] = np.array(f"{CONVENTIONS[solver]}; rates [batch..., users] in bit/s/Hz")
    with atomic_write(path) as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column" if solution["sum_rate"].ndim else "row")
        else:
            np.savez(file, **arrays)  # type: ignore[arg-type]
