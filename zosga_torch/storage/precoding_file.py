"""Stores precoders and their rates for NumPy or MATLAB."""

from pathlib import Path

import numpy as np

from zosga_torch.atomic import atomic_write
from zosga_torch.storage.folder import FORMAT


def write_precoding(path: Path, precoder: np.ndarray, rates: np.ndarray, sum_rate: np.ndarray) -> None:
    """In our axes and convention, whatever the input's were. The file names both."""
    arrays = {
        "precoder": precoder,
        "rates": rates,
        "sum_rate": sum_rate,
        "format": np.array(FORMAT),
        "convention": np.array("y = H W x; precoder [batch..., antennas, users]; rates [batch..., users] in bit/s/Hz"),
    }
    with atomic_write(path) as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column" if sum_rate.ndim else "row")
        else:
            np.savez(file, **arrays)  # type: ignore[arg-type]
