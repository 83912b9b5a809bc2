"""Faults of a rig that show in its readings. Each function returns a message, or None. Readings are `[T, ...]`."""

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, require_all, require_finite

MOST_READING_DB = 400
OUTLIER_DB = 12
LEAST_LAG_RATIO = 10
"""Without a lag, eight repeats pass this in under one of a thousand runs."""


def as_readings(value: Array) -> Tensor:
    readings = as_real("power_db", value).detach().double()
    require_finite("power_db", readings)
    demand = f"in dB, so between ±{MOST_READING_DB}; for a linear power, give 10 · log10 of it"
    require_all("power_db", readings, readings.abs() <= MOST_READING_DB, demand)
    return readings


def _mostly(condition: Tensor) -> bool:
    return bool(condition.double().mean() >= 0.5)


def look_linear(readings: Tensor) -> str | None:
    """Linear powers lie above 0 and differ by factors. Read as dB, they would spread by next to nothing, or wildly."""
    lowest = readings.amin(0)
    highest = readings.amax(0)
    is_implausible = (highest < 0.5) | (readings.std(0) > 20)
    if not _mostly((lowest >= 0) & (highest > 1.2 * lowest) & is_implausible):
        return None
    return (
        f"the readings run from {float(lowest.min()):.3g} to {float(highest.max()):.3g}, like powers in watts or "
        "milliwatts, and not in dB; give 10 · log10 of them"
    )


def may_be_linear(readings: Tensor) -> str | None:
    """For a long log `[T]`. Linear powers crowd towards 0 and have a tail upwards. In dB, the tail points down."""
    median = readings.median()
    if len(readings) < 30 or not 0 <= readings.min() < 0.05 * median or readings.mean() < 1.1 * median:
        return None
    return "the readings crowd towards 0 and never pass it, as linear powers do; if they are, give 10 · log10 of them"


def stands_out(readings: Tensor) -> str | None:
    """For a log `[T]`. One wrong reading that high outweighs all the others."""
    highest = readings.topk(2 + len(readings) // 30)
    excess = float(highest.values[0] - highest.values[-1])
    if excess < OUTLIER_DB:
        return None
    return (
        f"power_db[{int(highest.indices[0])}] is {float(highest.values[0]):g} dB, {excess:.0f} dB above nearly all "
        "others; if that is a glitch, remove it, as it spoils the fit"
    )


def never_change(readings: Tensor) -> str | None:
    if not _mostly(readings.amin(0) == readings.amax(0)):
        return None
    return (
        f"the reading never changes over {len(readings)} settings; check that the surface takes them, and that the "
        "receiver is neither saturated nor on its floor"
    )


def sit_on_a_floor(readings: Tensor) -> str | None:
    lowest = readings.amin(0)
    share = (readings == lowest).double().mean(0)
    values = 1 + (readings.sort(0).values.diff(dim=0) > 0).sum(0)  # a tiny surface has only a few
    if not _mostly((share > 0.45) & (readings.amax(0) > lowest + 2) & (values > 2)):
        return None
    return (
        f"{float(share.max()):.0%} of the readings sit on a floor of {float(lowest.min()):g} dB, and say little; raise "
        "the transmit power or the receiver's gain"
    )


def first_fault(readings: Tensor) -> str | None:
    return never_change(readings) or look_linear(readings) or sit_on_a_floor(readings)


def lag_by_one(readings: Tensor) -> str | None:
    """Each setting was asked for twice in a row, and then came one more. With a lag, the wrong neighbours are alike."""
    changes = (10 ** ((readings - readings.amax(0)) / 20)).diff(dim=0).square()
    if not _mostly(changes[0::2].mean(0) > LEAST_LAG_RATIO * changes[1::2].mean(0)):
        return None
    return (
        "each reading seems to belong to the setting before, so little will be learned; wait until the surface has "
        "settled, or throw away the receiver's first reading after each change, and begin anew"
    )


def show_no_gain(first: Tensor, latest: Tensor) -> str | None:
    """Compare the readings at random settings with later ones, which should be clearly higher."""
    error = torch.hypot(first.std(0) / len(first) ** 0.5, latest.std(0) / len(latest) ** 0.5)
    if not _mostly(latest.mean(0) - first.mean(0) < error):
        return None
    return (
        "the readings are no higher than at random settings, so they may be the noise floor, or belong to other "
        "settings than those asked for; repeat one setting, and check that its readings agree"
    )
