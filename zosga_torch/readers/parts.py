"""The two real parts in which a file may hold complex numbers: real and imaginary, or magnitude and phase."""

import math
import warnings

import numpy as np

from zosga_torch.checks import InputError

REAL = "real"
REAL_IMAG = "real_imag"
PARTS = (REAL_IMAG, "magnitude_radians", "magnitude_degrees", "db_radians", "db_degrees")
ENOUGH_VALUES = 16
"""The fewest numbers whose signs and sizes can tell which parts they are."""


def _warn_of_wrong_unit(phase: np.ndarray, parts: str, option: str) -> None:
    """Warn if the phases look like degrees but are read as radians, or the reverse."""
    widest = float(np.abs(phase).max())
    if parts.endswith("radians") and widest > 8 * math.pi:
        other = parts.replace("radians", "degrees")
    elif parts.endswith("degrees") and phase.size >= ENOUGH_VALUES and 0 < widest <= 2 * math.pi:
        other = parts.replace("degrees", "radians")
    else:
        return
    warnings.warn(f"the phases reach {widest:.4g}, so you may mean {option}{other}", stacklevel=2)


def as_complex_numbers(first: np.ndarray, second: np.ndarray, parts: str | None, option: str) -> np.ndarray:
    """Join the two `parts`, which by default are real and imaginary. `option` is how a user names them."""
    if parts is None and first.size >= ENOUGH_VALUES and first.min() >= 0 and np.ptp(second) > math.pi:
        raise InputError(
            f"no real part is negative, so these may be magnitudes and phases; say {option}magnitude_radians or "
            f"{option}magnitude_degrees, or confirm with {option}{REAL_IMAG}"
        )
    if parts in (None, REAL_IMAG):
        return np.asarray(first + 1j * second)
    assert parts is not None
    if parts.startswith("db"):
        if first.max() > 600:
            raise InputError(f"{option}{parts} finds a level of {first.max():.4g} dB; check the axes")
        first = 10 ** (first / 20)
    elif first.min() < 0:
        raise InputError(
            f"{option}{parts} finds a magnitude of {first.min():.4g}. The magnitudes must come before the phases; for "
            f"levels in dB, say {option}{parts.replace('magnitude', 'db')}"
        )
    _warn_of_wrong_unit(second, parts, option)
    phase = np.radians(second) if parts.endswith("degrees") else second
    return np.asarray(first * np.exp(1j * phase))
