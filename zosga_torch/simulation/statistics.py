"""Means and 95% intervals over simulations, and their exact pooling across chunks and shards."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from zosga_torch.objectives.catalogue import sense_of
from zosga_torch.surface.catalogue import ROUNDING_BITS

OUTAGE = 0.05


class Moments(NamedTuple):
    """The count, the mean and the scatter of some samples. Those of two sets pool exactly."""

    samples: int
    mean: np.ndarray
    scatter: np.ndarray
    """The sum of squared deviations from the mean."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Return the moments over the last axis."""
        values = values.astype(np.float64)
        mean = values.mean(-1)
        return cls(values.shape[-1], mean, np.square(values - mean[..., None]).sum(-1))

    @classmethod
    def from_sem(cls, samples: int, mean: np.ndarray, sem: np.ndarray) -> "Moments":
        """Recover the moments from the mean and its standard error, which are what a run stores."""
        return cls(samples, mean, np.nan_to_num(sem) ** 2 * samples * (samples - 1))

    def pooled(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of samples together."""
        samples = self.samples + other.samples
        shift = other.mean - self.mean
        scatter = self.scatter + other.scatter + shift**2 * (self.samples * other.samples / samples)
        return Moments(samples, self.mean + shift * (other.samples / samples), scatter)

    @property
    def sem(self) -> np.ndarray:
        """The standard error of the mean. It is NaN for a single simulation."""
        return np.sqrt(self.scatter / (self.samples * (self.samples - 1) or np.nan))

    @property
    def ci95(self) -> np.ndarray:
        """The half-width of Student's 95% interval."""
        return stdtrit(max(self.samples - 1, 1), 0.975) * self.sem


def interval(values: np.ndarray) -> dict[str, float | None]:
    """Return the `mean` of values `[B]`, and its 95% half-width `ci95`, which is None for a single value."""
    moments = Moments.of(values)
    return {"mean": float(moments.mean), "ci95": float(moments.ci95) if moments.samples > 1 else None}


def _by_sample(results: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the mean rates of the start, the result and its roundings on each scored sample, `[5, samples]`."""
    samples, index = np.unique(results["scored_sample"], return_inverse=True)
    totals = np.zeros((len(samples), 1 + results["sample_rate_totals"].shape[1]))
    np.add.at(totals, index, np.column_stack([results["sample_draws"], results["sample_rate_totals"]]))
    draws = totals[:, :1]
    return (totals[:, 1:] / draws).T


def _sum_rate_intervals(start: np.ndarray, final: np.ndarray, *rounded: np.ndarray) -> list[dict[str, float | None]]:
    """Return the intervals of the start, the result, each of its roundings, and the gain."""
    return [interval(rates) for rates in (start, final, *rounded, final - start)]


def _by_bits(estimates: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the estimates of the roundings by their number of bits. A setting that has no rounding has NaN there."""
    pairs = zip(ROUNDING_BITS, estimates, strict=True)
    return {str(bits): estimate for bits, estimate in pairs if not np.isnan(estimate["mean"])}


def sense_of_results(results: Mapping[str, np.ndarray]) -> int:
    """Return 1 if the utility is better when it is higher, and else −1."""
    return sense_of(str(results["utility_unit"][0])) if "utility_unit" in results else 1


def gains_of(results: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each simulation's gain over its start. For a power, that is the saving."""
    name = "utility" if "utility" in results else "sum_rate"
    return sense_of_results(results) * (results[name] - results[f"initial_{name}"])


def summarise(results: Mapping[str, np.ndarray], weights: Any) -> dict[str, Any]:
    """Return the means and intervals of a run's rates. `weights` is the scenario's setting.

    Recorded links have a second error, which more simulations do not shrink: that of the recording as a sample.
    """
    estimates = _sum_rate_intervals(results["initial_sum_rate"], results["sum_rate"], *results["rounded_sum_rate"].T)
    if "scored_sample" in results:
        for estimate, over_samples in zip(estimates, _sum_rate_intervals(*_by_sample(results)), strict=True):
            estimate["recording_ci95"] = over_samples["ci95"]
    start, final, *rounded, gain = estimates
    by_bits = _by_bits(rounded)
    rates: dict[str, Any] = {"sum_rate": final, "initial_sum_rate": start, "gain": gain, "rounded_sum_rate": by_bits}
    if "utility" in results:
        rates["utility"] = interval(results["utility"])
        rates["initial_utility"] = interval(results["initial_utility"])
        rates["gain"] = interval(gains_of(results))
    if "rounded_utility" in results:
        rates["rounded_utility"] = _by_bits([interval(values) for values in results["rounded_utility"].T])
    if "infeasible_share" in results:
        rates["infeasible_share"] = interval(results["infeasible_share"])
    if "trajectory_mean" in results:
        rates["trajectory_mean"] = interval(results["trajectory_mean"])
    if "net_sum_rate" in results:
        share = results["net_sum_rate"].sum() / (results["sum_rate"].sum() or 1)
        rates["net_sum_rate"] = {name: value and value * share for name, value in final.items()}
    if "realization_sum_rate" in results:
        rates["outage_rate"] = outage_rate(results["realization_sum_rate"])
    if "radiated_power" in results:
        rates["radiated_power"] = interval(results["radiated_power"])
    user_rates = results["user_rates"]
    is_counted = counted_users(weights, user_rates.shape[1])
    rates["jain_index"] = interval(jain_index(user_rates[:, is_counted]))
    rates["user_rates"] = user_rates.mean(0).tolist()
    return {"utility": final, "initial_utility": start} | rates


def counted_users(weights: Any, users: int) -> np.ndarray:
    """Tell which users have a weight above 0. Users that are placed at random take the weights in turn."""
    return np.resize(np.asarray(weights, object) != 0, users)


def outage_rate(rates: np.ndarray) -> dict[str, float | None]:
    """Return the rate that all but 5% of the realizations `[B, draws]` reach.

    Its interval follows from that of the share of realizations below it.
    """
    rate = float(np.quantile(rates, OUTAGE))
    spread = interval((rates <= rate).mean(1))["ci95"]
    if spread is None:
        return {"mean": rate, "ci95": None}
    low, high = np.quantile(rates, np.clip([OUTAGE - spread, OUTAGE + spread], 0, 1))
    return {"mean": rate, "ci95": float(high - low) / 2}


def jain_index(rates: np.ndarray) -> np.ndarray:
    """Return Jain's index (Σ r)² / (K Σ r²) along the last axis: 1 if all get the same, and 1/K if one gets all."""
    squares = np.square(rates).mean(-1)
    return np.divide(rates.mean(-1) ** 2, squares, out=np.ones_like(squares), where=squares > 0)


def total_ci95(estimate: Mapping[str, Any]) -> float:
    """Return the simulations' and the recording's half-widths, added in quadrature. NaN if there is neither."""
    errors = [estimate[name] for name in ("ci95", "recording_ci95") if estimate.get(name) is not None]
    return float(np.hypot.reduce(errors)) if errors else np.nan


def format_interval(estimate: Mapping[str, Any]) -> str:
    decimals = 3 if abs(estimate["mean"]) >= 0.01 or estimate["mean"] == 0 else 6
    spread = "" if estimate["ci95"] is None else f" +/- {estimate['ci95']:.{decimals}f}"
    if estimate.get("recording_ci95") is not None:
        spread += f" (recording +/- {estimate['recording_ci95']:.{decimals}f})"
    return f"{estimate['mean']:.{decimals}f}{spread}"


def describe_samples(results: Mapping[str, np.ndarray]) -> str | None:
    """Say which samples of recorded links a run learned on, and which it was scored on, if it has stored that."""
    if "trajectory_samples" in results:
        visited, total = results["trajectory_samples"][0]
        return f"went through {visited} of {total} recorded samples in their order, and was scored on the last of those"
    if "sample_counts" not in results:
        return None
    learning, held_out = results["sample_counts"][0]
    if held_out:
        return f"learned on {learning} recorded samples, which the curve shows, and scored on {held_out} held out"
    return f"learned and scored on the same {learning} recorded sample(s), so the rates need not hold on others"


def format_power(estimate: Mapping[str, Any]) -> str:
    return f"{estimate['mean']:.3e}" + ("" if estimate["ci95"] is None else f" +/- {estimate['ci95']:.1e}")
