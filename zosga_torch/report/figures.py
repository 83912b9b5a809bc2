"""Figures of rates: along the steps, against a swept number, over frequency, and as distributions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import KNOW_THE_MODEL
from zosga_torch.objectives.catalogue import SUM_RATE
from zosga_torch.report.labels import (
    gain_label,
    on_which_samples,
    phrase,
    quantity,
    rate_label,
    start_name,
    utility_label,
    with_unit,
)
from zosga_torch.report.panels import Canvas, small_multiples
from zosga_torch.report.plotting import MOST_POINTS, STEP_LABEL, Series, as_text, draw_line, window_means
from zosga_torch.report.runs import Runs
from zosga_torch.report.swept import keys_named, swept, swept_keys
from zosga_torch.scenario.settings import DRAWS
from zosga_torch.simulation.output import RunOutput, in_a_sentence
from zosga_torch.simulation.statistics import Moments, counted_users, sense_of_results, total_ci95

GAIN_WINDOWS = 50
MEASUREMENTS_LABEL = "Channel measurements"


def differ_in_measurements(results: Runs) -> bool:
    """Tell whether the methods that learn from probes take known, and different, numbers of them in a step."""
    learners = [result for result in results if result.learns]
    counts = {each.measurements_per_step for each in learners if each.settings["method.name"] not in KNOW_THE_MODEL}
    return len(counts) > 1 and None not in counts


class CurveAxis:
    """The horizontal axis of learning curves: `against` is "steps" or "measurements"."""

    def __init__(self, results: Runs, against: str | None) -> None:
        self._counts_measurements = against == "measurements"
        self.label = MEASUREMENTS_LABEL if self._counts_measurements else STEP_LABEL
        self._end = max((self._last(result) for result in results if result.learns), default=0)

    def _per_step(self, result: RunOutput) -> int:
        count = result.measurements_per_step if self._counts_measurements else 1
        if count is None:
            raise InputError(
                f"the measurements in a step of {result.settings['method.name']} vary, or an earlier release did not "
                "store them; plot against 'steps'"
            )
        return count

    def _last(self, result: RunOutput) -> int:
        return self._per_step(result) * result.settings["steps"]

    def end_of(self, result: RunOutput) -> int:
        """Return where a result's curve ends. A baseline's goes as far as the longest that learns."""
        return self._last(result) if result.learns or not self._end else self._end

    def series(self, result: RunOutput, windows: int) -> Series:
        """Return a result's curve, as means over windows of steps."""
        if self.end_of(result) == self._last(result) or result.learns:
            x, mean, ci95 = window_means(result.shown_curve, windows)
            return Series(x * self._per_step(result), mean, ci95)
        # A short baseline's own steps are single realizations, so it shows its final score.
        level = result.curve_level
        x = np.linspace(1, self._end, windows)
        return Series(x, np.full(windows, level["mean"]), np.full(windows, total_ci95(level)))


def draw_curves(results: Runs, canvas: Canvas, against: str | None = None) -> list[Axes]:
    """Draw the learning curves: the sum rate, or the objective's utility, along the steps or the measurements."""
    windows = GAIN_WINDOWS if canvas.style.page_width else MOST_POINTS
    axis = CurveAxis(results, against)

    def draw(axes: Axes, line: Runs, style: dict[str, Any]) -> None:
        for result in line:
            draw_line(axes, axis.series(result, windows), style)

    return small_multiples(
        results, canvas, draw, axis.label, utility_label(results) + on_which_samples(results), scenarios_apart=True
    )


def draw_gain_curves(results: Runs, canvas: Canvas, against: str | None = None) -> list[Axes]:
    """Draw the gain over the start along the steps or the measurements, with the final gain's interval at the end.

    The curves have no band: a step's interval is that of the rate, and says nothing of a gain.
    """
    if any(result.is_trajectory for result in results):
        raise InputError("along a trajectory, the start has no one rate; plot 'curves' beside method=random instead")
    if any(result.curve_start is None for result in results):
        raise InputError("an earlier release stored recorded links without their start's rate; plot 'curves' instead")
    axis = CurveAxis(results, against)

    def draw(axes: Axes, line: Runs, style: dict[str, Any]) -> None:
        for result in line:
            x, mean, _ = axis.series(result, GAIN_WINDOWS)
            draw_line(axes, Series(x, sense_of_results(result.arrays) * (mean - result.curve_start)), style)
            if not result.digest:  # its final gain is of other samples than its curve
                gain = result.rates["gain"]
                axes.errorbar(axis.end_of(result), gain["mean"], total_ci95(gain), color=style["color"], capsize=3)

    return small_multiples(results, canvas, draw, axis.label, gain_label(results) + on_which_samples(results))


def _horizontal_key(results: Runs, against: str | None) -> str:
    """Return the swept key that `against` names, or else the only one."""
    keys = swept_keys(results)
    if against == "steps" and swept(results, against):  # even if only a baseline's differ
        return against
    if not keys:
        raise InputError("these results differ in no number to plot against; plot 'curves' or 'sum_rate_cdf' instead")
    named = keys if against is None else keys_named(against, keys, results)
    if len(named) != 1:
        raise InputError(f"against must name one swept number of these results: {', '.join(keys)}; got {against!r}")
    return named[0]


def _mark_limits(axes: Axes, limits: dict[float, str], finite: list[float]) -> None:
    """Put the ticks of infinite values beside those of the sorted `finite` ones, past a break in the axis."""
    candidates = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(finite[0], finite[-1])
    ticks = {x: f"{x:g}".replace("-", "−") for x in candidates if finite[0] <= x <= finite[-1]}
    if len(finite) == 1 or not ticks:
        ticks = {finite[0]: f"{finite[0]:g}".replace("-", "−")}
    ticks |= limits
    axes.set_xticks(list(ticks), list(ticks.values()))
    for x in limits:
        gap = (x + (finite[0] if x < finite[0] else finite[-1])) / 2
        axes.text(gap, 0, "//", transform=axes.get_xaxis_transform(), ha="center", va="center")


def draw_against(results: Runs, canvas: Canvas, rate: str, against: str | None) -> list[Axes]:
    """Draw the final `sum_rate`, `gain`, `utility` or `net_sum_rate` against a swept number."""
    if any(rate not in result.rates for result in results):
        raise InputError("net_sum_rate needs scenario.coherence_symbols in every run")
    key = _horizontal_key(results, against)
    axis = swept(results, key)
    assert axis is not None
    places = {id(result): x for result, x in zip(results, axis.places, strict=True) if x is not None}
    placed = Runs(result for result in results if id(result) in places)

    def moves_with_key(other: str) -> bool:
        """Tell whether `other` was swept in step with `key`, so that it belongs in the axis's label."""
        sizes = {len(placed.grouped(keys)) for keys in ([key], [other], [key, other])}
        return len(sizes) == 1 and not other.endswith(".name")

    companions = [other for other in results.keys if other != key and moves_with_key(other)]
    xs = sorted(set(places.values()))

    def series(points: list[tuple[float, RunOutput]]) -> Series:
        rows = sorted((x, result.rates[rate]["mean"], total_ci95(result.rates[rate])) for x, result in points)
        return Series(*zip(*rows, strict=True))

    def draw(axes: Axes, line: Runs, style: dict[str, Any]) -> None:
        points = [(places[id(result)], result) for result in line if id(result) in places]
        if points:
            draw_line(axes, series(points), style, marks_points=True)
        # A result without a place on the axis is a horizontal line to compare with.
        baselines = [result for result in line if id(result) not in places]
        for result in baselines[:1] if key == "steps" else baselines:
            own = {}
            if key in result.settings and key != "steps":
                note = phrase(key, result.settings[key]) or f"default {quantity(key)[0]}"
                own = {"label": f"{style['label']}, {as_text(note)}", "linestyle": ":"}
            draw_line(axes, series([(xs[0], result), (xs[-1], result)]), style | own)
        if xs[0] > 0 and xs[-1] >= 50 * xs[0] and not key.endswith(("_db", "_dbm", "_m")):
            axes.set_xscale("log")
        elif all(x.is_integer() for x in xs):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 2.5, 5, 10]))
        if axis.limits:
            _mark_limits(axes, axis.limits, [x for x in xs if x not in axis.limits])

    label = axis.label + "".join(f",\nwith {quantity(other)[0]}" for other in companions)
    net_label = rate_label(results, " after the pilots")
    labels = {"gain": gain_label(results), "utility": utility_label(results), "net_sum_rate": net_label}
    return small_multiples(
        results, canvas, draw, label, labels.get(rate, rate_label(results)), on_axis=[key, *companions]
    )


def draw_over_frequency(results: Runs, canvas: Canvas) -> list[Axes]:
    """Draw each subcarrier's sum rate, before and after learning."""
    results = Runs(result for result in results if "subcarrier_sum_rate" in result.arrays)
    if not results:
        raise InputError("the rate over frequency needs several scenario.subcarriers, and an objective that rates each")
    has_band = all(result.setting("scenario.bandwidth_mhz") for result in results)

    def series(result: RunOutput, array: str) -> Series:
        rates = Moments.of(result.arrays[array].T)
        count = len(rates.mean)
        subcarriers = np.arange(1, count + 1)
        if not has_band:
            return Series(subcarriers, rates.mean, rates.ci95)
        spacing_mhz = result.setting("scenario.bandwidth_mhz") / count
        return Series((subcarriers - (count + 1) / 2) * spacing_mhz, rates.mean, rates.ci95)

    def draw(axes: Axes, line: Runs, style: dict[str, Any]) -> None:
        for result in line:
            before = series(result, "initial_subcarrier_sum_rate")
            if not any(np.array_equal(before.mean, other.get_ydata()) for other in axes.lines):
                label = f"Before learning ({start_name(results)})"
                draw_line(axes, before, {"color": "0.4", "linestyle": (0, (1, 3)), "label": label})
            draw_line(axes, series(result, "subcarrier_sum_rate"), style)

    return small_multiples(
        results,
        canvas,
        draw,
        "Offset from the carrier (MHz)" if has_band else "Subcarrier",
        rate_label(results),
        scenarios_apart=True,
    )


MOST_STAIRS = 1000
LEAST_SHOWN_SHARE = 1e-4
"""A logarithmic axis of rates goes down to this share of the highest. WMMSE switches users off altogether."""


def _draws_of(result: RunOutput) -> int | None:
    """Return the realizations behind each final rate, unless the objective may have chosen their number."""
    return result.settings["evaluation_draws"] or (None if "utility" in result.arrays else DRAWS)


def _stairs(values: np.ndarray, shows_tail: bool = False) -> Series:
    """Return the empirical CDF at a limited number of points. `shows_tail` puts more among the lowest values."""
    values = np.sort(values, axis=None)
    places = np.linspace(0, len(values) - 1, MOST_STAIRS)
    if shows_tail:
        places = np.r_[places, np.geomspace(1, len(values), MOST_STAIRS // 4) - 1]
    ranks = np.unique(places.round().astype(int))
    return Series(np.r_[values[0], values[ranks]], np.r_[0, ranks + 1] / len(values))


def _require_stored(results: Runs, array: str) -> None:
    for result in results:
        if array not in result.arrays:
            raise InputError(f"an earlier release stored {result.folders[0]} without single realizations; leave it out")


def _name_of_users_value(results: Runs, when: str) -> str:
    labels = {result.label for result in results}
    name = "rate" if labels == {SUM_RATE} else in_a_sentence(labels.pop()) if len(labels) == 1 else "value"
    return with_unit(f"A user's {when.format(name)}", results)


def draw_user_outage(results: Runs, canvas: Canvas) -> list[Axes]:
    """Draw the CDF of one user's rate in one realization, on logarithmic axes. Users of weight 0 do not count."""
    _require_stored(results, "realization_user_rates")

    def rates_of(result: RunOutput) -> np.ndarray:
        rates = result.arrays["realization_user_rates"]
        return rates[..., counted_users(result.settings["scenario.weights"], rates.shape[-1])]

    highest = max(rates_of(result).max(initial=0) for result in results)
    if not highest > 0:
        raise InputError("no user's rate is above 0, so there is nothing to show on a logarithmic axis")
    least = LEAST_SHOWN_SHARE * highest

    def draw(axes: Axes, line: Runs, style: dict[str, Any]) -> None:
        for result in line:
            rates, shares, _ = _stairs(np.maximum(rates_of(result), least), shows_tail=True)
            first = np.searchsorted(rates, rates[0], "right") - 1  # all that share the lowest rate
            draw_line(axes, Series(rates[first:], shares[first:]), style | {"drawstyle": "steps-post"})
        axes.set(xscale="log", yscale="log")

    return small_multiples(
        results, canvas, draw, _name_of_users_value(results, "{} in one realization"), "Outage probability (CDF)"
    )


def draw_distribution(results: Runs, canvas: Canvas, array: str) -> list[Axes]:
    """Draw the CDF of a stored array: the simulations' mean `sum_rate`, `realization_sum_rate` or `user_rates`."""
    _require_stored(results, array)

    def draw(axes: Axes, line: Runs, style: dict[str, Any]) -> None:
        for result in line:
            draw_line(axes, _stairs(result.arrays[array]), style | {"drawstyle": "steps-post"})

    draws = {_draws_of(result) for result in results if not result.digest}
    count = f"{draws.pop():,} realizations" if len(draws) == 1 and None not in draws else "realizations"
    labels = {
        "sum_rate": (rate_label(results, f", mean over {count}"), "Share of simulations (CDF)"),
        "realization_sum_rate": (rate_label(results, " in one realization"), "Outage probability (CDF)"),
        "user_rates": (_name_of_users_value(results, "mean {}"), "Share of users (CDF)"),
    }
    return small_multiples(results, canvas, draw, *labels[array])
