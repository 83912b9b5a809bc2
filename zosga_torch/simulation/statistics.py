"""Means and 95% intervals over simulations, and their exact pooling across chunks and shards."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from zosga_torch.surface.catalogue import ROUNDING_BITS

OUTAGE = 0.05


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


def _by_sample(results: Mapping[str, np.ndarray]) -> np.ndarray:
    """`[5, samples]`: the mean rates of the start, the result and its roundings on each sample that was scored."""
    samples, index = np.unique(results["scored_sample"], return_inverse=True)
    totals = np.zeros((len(samples), 1 + results["sample_rate_totals"].shape[1]))
    np.add.at(totals, index, np.column_stack([results["sample_draws"], results["sample_rate_totals"]]))
    return (totals[:, 1:] / totals[:, :1]).T


def summarise(results: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Recorded links have a second error, which more simulations do not shrink: that of the recording as a sample."""
    views = {"ci95": [results["initial_sum_rate"], results["sum_rate"], *results["rounded_sum_rate"].T]}
    if "scored_sample" in results:
        views["recording_ci95"] = list(_by_sample(results))
    start, final, *rounded, gain = (
        interval(values[0]) | {name: interval(view)["ci95"] for name, view in zip(views, values, strict=True)}
        for values in zip(*[[*rates, rates[1] - rates[0]] for rates in views.values()], strict=True)
    )
    by_bits = dict(zip(map(str, ROUNDING_BITS), rounded, strict=True))
    rates = {"sum_rate": final, "initial_sum_rate": start, "gain": gain, "rounded_sum_rate": by_bits}
    if "utility" in results:
        rates |= {name: interval(results[name]) for name in ("utility", "initial_utility")}
        rates |= {"gain": interval(results["utility"] - results["initial_utility"])}
    if "net_sum_rate" in results:
        share = results["net_sum_rate"].sum() / (results["sum_rate"].sum() or 1)
        rates["net_sum_rate"] = {name: value and value * share for name, value in final.items()}
    if "realization_sum_rate" in results:
        rates["outage_rate"] = outage_rate(results["realization_sum_rate"])
    if "radiated_power" in results:
        rates["radiated_power"] = interval(results["radiated_power"])
    user_rates = results["user_rates"]
    rates |= {"jain_index": interval(jain_index(user_rates)), "user_rates": user_rates.mean(0).tolist()}
    return {"utility": final, "initial_utility": start} | rates


def outage_rate(rates: np.ndarray) -> dict[str, float | None]:
    """What all but 5% of the realizations `[B, draws]` reach. Its interval follows from that of the share below it."""
    rate = float(np.quantile(rates, OUTAGE))
    if (spread := interval((rates <= rate).mean(1))["ci95"]) is None:
        return {"mean": rate, "ci95": None}
    low, high = np.quantile(rates, np.clip([OUTAGE - spread, OUTAGE + spread], 0, 1))
    return {"mean": rate, "ci95": float(high - low) / 2}


def jain_index(rates: np.ndarray) -> np.ndarray:
    """(Σ r)² / (K Σ r²) along the last axis: 1 where all get the same, and 1/K where one gets all."""
    squares = np.square(rates).mean(-1)
    return np.divide(rates.mean(-1) ** 2, squares, out=np.ones_like(squares), where=squares > 0)


def total_ci95(estimate: Mapping[str, Any]) -> float:
    """Both errors together, for a figure. NaN where there is no interval."""
    errors = [error for name in ("ci95", "recording_ci95") if (error := estimate.get(name)) is not None]
    return float(np.hypot.reduce(errors)) if errors else np.nan


def format_interval(estimate: Mapping[str, Any]) -> str:
    decimals = 3 if abs(estimate["mean"]) >= 0.01 or estimate["mean"] == 0 else 6
    spread = "" if estimate["ci95"] is None else f" +/- {estimate['ci95']:.{decimals}f}"
    if estimate.get("recording_ci95") is not None:
        spread += f" (recording +/- {estimate['recording_ci95']:.{decimals}f})"
    return f"{estimate['mean']:.{decimals}f}{spread}"


def describe_samples(results: Mapping[str, np.ndarray]) -> str:
    """What the rates of recorded links were scored on."""
    learning, held_out = results["sample_counts"][0]
    if held_out:
        return f"learned on {learning} recorded samples, which the curve shows, and scored on {held_out} held out"
    return f"learned and scored on the same {learning} recorded sample(s), so the rates need not hold on others"


def format_power(estimate: Mapping[str, Any]) -> str:
    return f"{estimate['mean']:.3e}" + ("" if estimate["ci95"] is None else f" +/- {estimate['ci95']:.1e}")
