"""The table of runs, from which every table and figure of a report is drawn."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from zosga_torch.plugins import Tree
from zosga_torch.scenario.keys import NAME_KEYS, comparable
from zosga_torch.scenario.settings import CHOICES
from zosga_torch.simulation.output import RunOutput

LATER_RATES = ("outage_rate", "radiated_power", "infeasible_share", "trajectory_mean")
RATES = (
    "initial_sum_rate",
    "sum_rate",
    "net_sum_rate",
    "jain_index",
    "initial_utility",
    "utility",
    "gain",
    *LATER_RATES,
)


def _order(value: Any) -> tuple:
    """Sort None first, and then numbers, lists and text."""
    if isinstance(value, list):
        return 2, [_order(item) for item in value]
    return (0,) if value is None else (1, value) if isinstance(value, int | float) else (3, str(value))


def _rank(key: str, value: Any) -> tuple:
    """Sort the built-in choices first, in their catalogue's order, and single reflection before double."""
    first: list[Any] = [True] if key.endswith("irs_irs.blocked") else list(CHOICES.get(short_key(key), ()))
    return [*first, value].index(value), _order(value)


class Runs(tuple[RunOutput, ...]):
    """A row for each finished run. The columns are the settings in `keys`, and the rates in `rate_names`."""

    def column(self, key: str) -> list[Any]:
        return [run.setting(key) for run in self]

    def matters(self, key: str, run: RunOutput) -> bool:
        """Tell whether a setting counts for a run. A baseline's steps do not, beside methods that learn."""
        return key != "steps" or run.learns or not any(other.learns for other in self)

    @functools.cached_property
    def keys(self) -> list[str]:
        """The settings that tell the runs apart, the names first. A default that follows a name is left out."""
        departing = {key for run in self for key in run.changed_keys} - set(NAME_KEYS)
        chosen: list[str] = []
        for key in [*NAME_KEYS, *sorted(departing, key=lambda key: (key.count("."), key))]:
            leader = f"scenario.{key.rpartition('.')[2]}"  # as a link's Rician factor follows scenario.rician_db
            follows = key.startswith("scenario.") and leader in chosen and self.column(key) == self.column(leader)
            if not follows and len({comparable(run.setting(key)) for run in self if self.matters(key, run)}) > 1:
                chosen.append(key)
        return chosen

    @property
    def shared(self) -> Tree:
        """The settings that differ from the defaults, and are the same in all runs."""
        keys = [key for key in self[0].changed_keys if key not in ("simulations", "steps")]
        return {key: self[0].settings[key] for key in keys if len(self.grouped([key])) == 1}

    @property
    def rate_names(self) -> list[str]:
        has_utility = any(run.utility for run in self)
        names = [name for name in RATES if any(name in run.rates for run in self)]
        return [name for name in names if has_utility or name not in ("jain_index", "initial_utility", "utility")]

    def grouped(self, keys: Sequence[str]) -> list["Runs"]:
        """Group the runs that agree in `keys`, and sort the groups by those settings."""
        groups = defaultdict(list)
        for run in self:
            groups[tuple(comparable(run.setting(key)) for key in keys)].append(run)
        return sorted(map(Runs, groups.values()), key=lambda group: [_rank(key, group[0].setting(key)) for key in keys])


def short_key(key: str) -> str:
    return key.removesuffix(".name")


def format_value(value: Any, separator: str = ",") -> str:
    """Write a setting's value as on the command line."""
    if isinstance(value, list):
        return f"[{separator.join(format_value(item, separator) for item in value)}]"
    if value is None:
        return "null"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
