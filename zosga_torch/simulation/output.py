"""What a run leaves, whether in memory or in its folder. A report reads that without torch."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from zosga_torch.methods.catalogue import frozen_from, measurements_per_step
from zosga_torch.objectives.catalogue import OBJECTIVES, RATE_UNIT, SUM_RATE, gain_unit_of
from zosga_torch.plugins import Tree
from zosga_torch.scenario.parsing import changed_keys, defaults_of
from zosga_torch.simulation.statistics import Moments, interval, summarise
from zosga_torch.typed import flatten

INCIDENTAL_KEYS = ("shard", "shards", "resume", "chunk", "log_every", "checkpoint_seconds")
"""Settings that change no result."""


def joined_arrays(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Concatenate the arrays of consecutive batches of simulations. Only those that all batches have are kept."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def utility_of(config: Tree) -> str:
    """Return the name of an objective's utility, or "" for an objective that has only the sum rate."""
    objective = config["objective"]
    return "" if "_target_" in objective else OBJECTIVES[objective["name"]].utility


def in_a_sentence(label: str) -> str:
    """Return a label without its first capital, unless that belongs to an abbreviation such as SINR."""
    return label[0].lower() + label[1:] if label[1:2].islower() else label


@dataclass(frozen=True)
class RunOutput:
    """The settings and the arrays of one finished run, or of all its shards together."""

    config: Tree
    arrays: dict[str, np.ndarray]
    """The arrays of results.npz."""
    digest: str
    """The hash of the recorded links. It is empty for any other scenario."""
    folders: tuple[Path, ...]

    @classmethod
    def joined(cls, shards: Sequence["RunOutput"]) -> "RunOutput":
        """Join the outputs of a run's shards, given in the order of their simulations."""
        if len(shards) == 1:
            return shards[0]
        curve = functools.reduce(Moments.pooled, [shard.curve for shard in shards])
        per_simulation = [
            {name: array for name, array in shard.arrays.items() if not name.startswith("curve")} for shard in shards
        ]
        return cls(
            config=shards[0].config | {"shards": 1, "shard": 0},
            arrays=joined_arrays(per_simulation) | {"curve": curve.mean, "curve_sem": curve.sem},
            digest=shards[0].digest,
            folders=tuple(folder for shard in shards for folder in shard.folders),
        )

    @functools.cached_property
    def settings(self) -> Tree:
        """The dotted keys that the result depends on."""
        settings = {key: value for key, value in flatten(self.config).items() if key not in INCIDENTAL_KEYS}
        if self.digest:
            settings["scenario.data"] = self.digest[:8]
        return settings

    @functools.cached_property
    def defaults(self) -> Tree:
        """The defaults of the run's own scenario, method and surface, by dotted key."""
        return defaults_of(self.settings)

    def setting(self, key: str) -> Any:
        """Return a dotted key's value, or its default for a run of an earlier release that lacks the key."""
        return self.settings.get(key, self.defaults.get(key))

    @functools.cached_property
    def changed_keys(self) -> list[str]:
        """The keys whose values differ from the defaults."""
        return changed_keys(self.settings)

    @functools.cached_property
    def rates(self) -> Tree:
        """The means and intervals over the simulations, from `summarise`."""
        return summarise(self.arrays, self.settings["scenario.weights"])

    @property
    def utility(self) -> str:
        return utility_of(self.config)

    @property
    def label(self) -> str:
        """What the objective calls the values that are stored as `sum_rate`."""
        return str(self.arrays["label"][0]) if "label" in self.arrays else SUM_RATE

    @property
    def unit(self) -> str:
        return str(self.arrays["unit"][0]) if "unit" in self.arrays else RATE_UNIT

    @property
    def utility_unit(self) -> str:
        return str(self.arrays["utility_unit"][0]) if "utility_unit" in self.arrays else self.unit

    @property
    def gain_unit(self) -> str:
        return gain_unit_of(self.utility_unit)

    @property
    def names_its_value(self) -> bool:
        """Whether the objective has its own `label` or `unit`."""
        return (self.label, self.unit) != (SUM_RATE, RATE_UNIT)

    @property
    def is_weighted(self) -> bool:
        return set(np.ravel(self.settings["scenario.weights"]).tolist()) != {1}

    @property
    def is_trajectory(self) -> bool:
        return "trajectory_samples" in self.arrays

    @property
    def learns(self) -> bool:
        """Whether its result depends on the steps. That of a baseline such as random phases does not."""
        return self.is_trajectory or frozen_from(self.config["method"]) != 0

    @property
    def measurements_per_step(self) -> int | None:
        """The channels that a step measures, or None for a user's method if that varies or was not stored."""
        if "_target_" not in self.config["method"]:
            return measurements_per_step(self.config["method"])
        counts = np.unique(self.arrays.get("measurements_per_step", []))
        return int(counts[0]) if len(counts) == 1 else None

    @property
    def curve_start(self) -> float | None:
        """The random start's rate on the realizations that the curve shows, if it is known."""
        if self.digest:
            name = "initial_learning_sum_rate"
        elif self.utility:
            name = "initial_utility"
        else:
            name = "initial_sum_rate"
        return float(self.arrays[name].mean()) if name in self.arrays else None

    @property
    def curve_level(self) -> Tree:
        """The final utility on the realizations that the curve shows, as a mean and its interval."""
        return (
            interval(self.arrays["learning_sum_rate"]) if "learning_sum_rate" in self.arrays else self.rates["utility"]
        )

    @property
    def curve(self) -> Moments:
        """The learning curve: the moments over the simulations at each step, `[steps]`."""
        return Moments.from_sem(len(self.arrays["simulation"]), self.arrays["curve"], self.arrays["curve_sem"])

    @property
    def shown_curve(self) -> Moments:
        """The learning curve for a figure. From the step at which a method stops learning, it has its final value."""
        curve = self.curve
        frozen = None if self.is_trajectory else frozen_from(self.config["method"])
        if frozen is None or len(curve.mean) < frozen + 2 or curve.mean[-2] != curve.mean[-1]:
            return curve
        is_learning = np.arange(len(curve.mean)) < frozen
        mean = np.where(is_learning, curve.mean, curve.mean[-1])
        scatter = np.where(is_learning, curve.scatter, curve.scatter[-1])
        return Moments(curve.samples, mean, scatter)


def gain_in_words(output: RunOutput) -> str:
    """Return a clause that says what the gain is, after one that names the utility."""
    return "the gain is in that" if output.gain_unit == output.utility_unit else "the gain is the saving in dB"


def _are_alike(a: Any, b: Any) -> bool:
    """Tell whether two fingerprints of one group agree, within a tolerance that is relative to each tensor's norm."""
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return a == b
    # Each row stands for a tensor: its norm, and two fixed projections of it.
    first = np.array(a["sketches"])
    second = np.array(b["sketches"])
    if first.shape != second.shape:
        return False
    tolerance = max(a["tolerance"], b["tolerance"])
    norms = first[:, :1]
    return bool((abs(first - second) <= tolerance * norms).all())


def differing_group(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    """Return the first group, such as "scenario", for which both runs have a fingerprint and the two differ."""
    for group in a:
        if group in b and not _are_alike(a[group], b[group]):
            return group
    return None
