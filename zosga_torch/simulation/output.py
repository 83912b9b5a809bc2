"""What a finished run leaves, whether in memory or in its folder."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from zosga_torch.methods.catalogue import frozen_from
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.settings.defaults import defaults_of, departures
from zosga_torch.settings.keys import Tree, flatten
from zosga_torch.simulation.statistics import Moments, summarise

INCIDENTAL_KEYS = ("shard", "shards", "resume", "chunk", "log_every", "checkpoint_seconds")
"""Settings that change no result."""


def joined_arrays(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Of consecutive batches of simulations."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def utility_of(config: Tree) -> str:
    """A fair objective's value in words. Any other has none but the sum rate."""
    objective = config.get("objective", {"_target_": None})
    return "" if "_target_" in objective else OBJECTIVES[objective["name"]].utility


@dataclass(frozen=True)
class RunOutput:
    """Of one run, or of all its shards."""

    config: Tree
    arrays: dict[str, np.ndarray]
    """Those of results.npz."""
    digest: str
    """Of recorded links."""
    folders: tuple[Path, ...]

    @classmethod
    def joined(cls, shards: Sequence["RunOutput"]) -> "RunOutput":
        if len(shards) == 1:
            return shards[0]
        curve = functools.reduce(Moments.pooled, [shard.curve for shard in shards])
        arrays = joined_arrays([{k: v for k, v in s.arrays.items() if not k.startswith("curve")} for s in shards])
        config, folders = shards[0].config | {"shards": 1, "shard": 0}, sum((shard.folders for shard in shards), ())
        return cls(config, arrays | {"curve": curve.mean, "curve_sem": curve.sem}, shards[0].digest, folders)

    @functools.cached_property
    def settings(self) -> Tree:
        """The dotted keys that the result depends on."""
        settings = {key: value for key, value in flatten(self.config).items() if key not in INCIDENTAL_KEYS}
        return settings | ({"scenario.data": self.digest[:8]} if self.digest else {})

    @functools.cached_property
    def defaults(self) -> Tree:
        """Of its own scenario, method and amplitude mode."""
        return defaults_of(self.settings)

    def setting(self, key: str) -> Any:
        """A run of an earlier release lacks the keys that came later, and so has their defaults."""
        return self.settings.get(key, self.defaults.get(key))

    @functools.cached_property
    def departures(self) -> list[str]:
        return departures(self.settings)

    @functools.cached_property
    def rates(self) -> Tree:
        return summarise(self.arrays)

    @property
    def utility(self) -> str:
        return utility_of(self.config)

    @property
    def is_weighted(self) -> bool:
        return set(np.ravel(self.settings["scenario.weights"]).tolist()) != {1}

    @property
    def curve_start(self) -> float | None:
        """The random start's rate on the realizations that the curve shows, if it is known."""
        name = "initial_learning_sum_rate" if self.digest else "initial_utility" if self.utility else "initial_sum_rate"
        return float(self.arrays[name].mean()) if name in self.arrays else None

    @property
    def curve(self) -> Moments:
        return Moments.from_sem(len(self.arrays["simulation"]), self.arrays["curve"], self.arrays["curve_sem"])

    @property
    def shown_curve(self) -> Moments:
        """A method that has stopped learning is a level from there on, and not first a stretch of noise."""
        (count, mean, scatter), frozen = self.curve, frozen_from(self.config["method"])
        if frozen is None or len(mean) < frozen + 2 or mean[-2] != mean[-1]:
            return self.curve
        return Moments(count, *[np.where(np.arange(len(x)) < frozen, x, x[-1]) for x in (mean, scatter)])
