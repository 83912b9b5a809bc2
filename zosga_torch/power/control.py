"""A setting as hardware takes it: the integers from 0 to `levels` − 1, or without levels, radians."""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, require_all, require_finite
from zosga_torch.checks import InputError, require_count

MOST_LEVELS = 2**16


def check_levels(levels: int | None) -> int | None:
    if levels is None:
        return None
    require_count("levels", levels, least=2, most=MOST_LEVELS)
    return int(levels)


def as_setting(name: str, value: Array, levels: int | None, elements: int | None = None) -> Tensor:
    """Return checked settings `[..., N]`, in double."""
    setting = as_real(name, value).detach().double()
    if not setting.ndim or not setting.shape[-1] or elements not in (None, setting.shape[-1]):
        raise InputError(
            f"{name} must be [..., {elements or 'N'}], one value for each element; got {list(setting.shape)}"
        )
    require_finite(name, setting)
    if levels is not None:
        is_level = (setting == setting.round()) & (setting >= 0) & (setting < levels)
        require_all(name, setting, is_level, f"whole numbers from 0 to {levels - 1}, as levels={levels}")
    return setting


def unit_phasors(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def paths_of(setting: Tensor, levels: int | None) -> Tensor:
    """Return z = (1, c), `[..., 1 + N]`."""
    phase = setting if levels is None else setting * (2 * math.pi / levels)
    return unit_phasors(torch.nn.functional.pad(phase, (1, 0)))


def setting_of(z: Tensor, levels: int | None) -> Tensor:
    """Return the setting `[..., N]` of z, which may be turned as a whole. It undoes `paths_of`."""
    phase = (z[..., 1:] * z[..., :1].conj()).angle().double()
    return phase if levels is None else (phase * (levels / (2 * math.pi))).round() % levels
