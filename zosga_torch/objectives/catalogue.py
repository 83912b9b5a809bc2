"""The built-in objectives, with their options and defaults. Reading this does not load torch."""

from dataclasses import dataclass
from typing import Any

from zosga_torch.plugins import Choice, Look

SUM_RATE = "Sum rate"
RATE_UNIT = "bit/s/Hz"
POWER_UNIT = "dBm"
"""A utility in this unit is better when it is lower, and its gain is the saving in dB."""


@dataclass(kw_only=True)
class ObjectiveOptions:
    name: str


@dataclass(kw_only=True)
class MinPowerOptions(ObjectiveOptions):
    sinr_db: Any = 10.0
    """The target: one number, or one for each user. A user of weight 0 has none."""
    max_power_dbm: float | None = None
    """A realization that needs more is infeasible. None is 60 dB above what it would need without interference."""


OBJECTIVES = {
    "sum_rate": Choice(ObjectiveOptions, "objectives.sum_rate:SumRate", Look("sum rate")),
    "proportional_fair": Choice(
        ObjectiveOptions, "objectives.sum_rate:ProportionalFair", Look("proportional fairness"), "geometric mean rate"
    ),
    "max_min": Choice(ObjectiveOptions, "objectives.sum_rate:MaxMin", Look("max-min fairness"), "least user rate"),
    "max_min_sinr": Choice(
        ObjectiveOptions, "objectives.sinr_targets:MaxMinSinr", Look("max-min SINR"), "least rate in a realization"
    ),
    "min_power": Choice(MinPowerOptions, "objectives.sinr_targets:MinPower", Look("least power"), "transmit power"),
}


def sense_of(unit: str) -> int:
    """Return 1 if a utility in this unit is better when it is higher, and else −1."""
    return -1 if unit == POWER_UNIT else 1


def gain_unit_of(unit: str) -> str:
    return "dB" if unit == POWER_UNIT else unit
