"""Means and 95% intervals over simulations, and their exact pooling across chunks and shards."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

ROUNDING_BITS = (1, 2, 3)


class Moments(NamedTuple):
    samples: int
    mean: np.ndarray
    scatter: np.ndarray
    """The sum of squared deviations from the mean."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Over the last axis."""
        values = values.astype(np.float64)
        mean = values.mean(-1)
        return cls(values.shape[-1], mean, np.square(values - mean[..., None]).sum(-1))

    @classmethod
    def from_sem(cls, samples: int, mean: np.ndarray, sem: np.ndarray) -> "Moments":
        return cls(samples, mean, np.nan_to_num(sem) ** 2 * samples * (samples - 1))

    def pooled(self, other: "Moments") -> "Moments":
        samples, shift = self.samples + other.samples, other.mean - self.mean
        scatter = self.scatter + other.scatter + shift**2 * (self.samples * other.samples / samples)
        return Moments(samples, self.mean + shift * (other.samples / samples), scatter)

    @property
    def sem(self) -> np.ndarray:
        """NaN for a single simulation."""
        return np.sqrt(self.scatter / (self.samples * (self.samples - 1) or np.nan))

    @property
    def ci95(self) -> np.ndarray:
        """The half-width of Student's interval."""
        return stdtrit(max(self.samples - 1, 1), 0.975) * self.sem


def interval(values: np.ndarray) -> dict[str, float | None]:
    moments = Moments.of(values)
    return {"mean": float(moments.mean), "ci95": float(moments.ci95) if moments.samples > 1 else None}


def summarise(results: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {
        "sum_rate": interval(results["sum_rate"]),
        "initial_sum_rate": interval(results["initial_sum_rate"]),
        "gain": interval(results["sum_rate"] - results["initial_sum_rate"]),
        "rounded_sum_rate": {
            str(bits): interval(rates) for bits, rates in zip(ROUNDING_BITS, results["rounded_sum_rate"].T, strict=True)
        },
    }


def format_interval(estimate: Mapping[str, Any]) -> str:
    decimals = 3 if abs(estimate["mean"]) >= 0.01 or estimate["mean"] == 0 else 6
    spread = "" if estimate["ci95"] is None else f" +/- {estimate['ci95']:.{decimals}f}"
    return f"{estimate['mean']:.{decimals}f}{spread}"
