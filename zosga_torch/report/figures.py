"""Figures of rates: along the steps, against a swept number, and as distributions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from zosga_torch.checks import InputError
from zosga_torch.plotting import (
    STEP_LABEL,
    Series,
    as_text,
    draw_line,
    gain_label,
    on_which_samples,
    rate_label,
    start_name,
    thinned,
    utility_label,
)
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import phrase, quantity
from zosga_torch.report.panels import Canvas, Line, grouped, small_multiples
from zosga_torch.report.swept import swept, swept_keys
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import Moments, total_ci95

MOST_STAIRS, GAIN_WINDOWS = 1000, 50


def draw_curves(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            draw_line(axes, thinned(result.shown_curve, *[GAIN_WINDOWS] * bool(canvas.style.page_width)), line.style)

    panels = small_multiples(results, varying_keys(results), canvas, draw, levels_apart=True)
    return canvas.finish(panels, STEP_LABEL, utility_label(results) + on_which_samples(results))


def draw_gain_curves(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    """A step's own interval is that of the level, and says nothing of a gain. The final gain's stands at the end."""
    if any(result.curve_start is None for result in results):
        raise InputError("an earlier release stored recorded links without their start's rate; plot 'curves' instead")

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            x, mean, _ = thinned(result.shown_curve, GAIN_WINDOWS)
            draw_line(axes, Series(x, mean - result.curve_start), line.style)
            if not result.digest:  # its final gain is of other samples than its curve
                gain, end = result.rates["gain"], result.settings["steps"]
                axes.errorbar(end, gain["mean"], total_ci95(gain), color=line.style["color"], capsize=3)

    panels = small_multiples(results, varying_keys(results), canvas, draw)
    return canvas.finish(panels, STEP_LABEL, gain_label(results) + on_which_samples(results))


def _horizontal_key(results: Sequence[RunOutput], against: str | None) -> str:
    keys = swept_keys(results)
    named = [key for key in keys if against in (None, key, key.removeprefix("scenario."))]
    if len(named) != 1:
        raise InputError(
            f"against must name one swept number of these results: {', '.join(keys)}; got {against!r}"
            if keys
            else "these results differ in no number to plot against; plot 'curves' or 'sum_rate_cdf' instead"
        )
    return named[0]


def _mark_limits(axes: Axes, limits: dict[float, str], finite: list[float]) -> None:
    """What lies at infinity stands beside the numbers, past a break in the axis."""
    ticks = [
        x
        for x in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(finite[0], finite[-1])
        if finite[0] <= x <= finite[-1]
    ]
    named = {x: f"{x:g}".replace("-", "−") for x in ticks if len(finite) > 1} or {finite[0]: f"{finite[0]:g}"}
    axes.set_xticks(list(named | limits), list((named | limits).values()))
    for x in limits:
        gap = (x + (finite[0] if x < finite[0] else finite[-1])) / 2
        axes.text(gap, 0, "//", transform=axes.get_xaxis_transform(), ha="center", va="center")


def draw_against(results: Sequence[RunOutput], canvas: Canvas, rate: str, against: str | None) -> list[Axes]:
    """The final `sum_rate`, `gain`, `utility` or `net_sum_rate`."""
    if any(rate not in result.rates for result in results):
        raise InputError("net_sum_rate needs scenario.coherence_symbols in every run")
    key = _horizontal_key(results, against)
    axis = swept(results, key)
    assert axis is not None
    places = {id(result): x for result, x in zip(results, axis.places, strict=True) if x is not None}
    placed = [result for result in results if id(result) in places]

    def moves_with_key(other: str) -> bool:
        sizes = {len(grouped(placed, keys)) for keys in ([key], [other], [key, other])}
        return len(sizes) == 1 and not other.endswith(".name")

    others = [other for other in varying_keys(results) if other != key]
    companions = list(filter(moves_with_key, others))
    ends = sorted(set(places.values()))

    def draw(axes: Axes, line: Line) -> None:
        def series(points: list[tuple[float, RunOutput]]) -> Series:
            rows = sorted((x, result.rates[rate]["mean"], total_ci95(result.rates[rate])) for x, result in points)
            return Series(*zip(*rows, strict=True))

        if points := [(places[id(result)], result) for result in line.results if id(result) in places]:
            draw_line(axes, series(points), line.style, marks_points=True)
        for result in [result for result in line.results if id(result) not in places]:  # a level to compare with
            style = line.style
            if key in result.settings:
                note = phrase(key, result.settings[key]) or f"default {quantity(key)[0]}"
                style = style | {"label": f"{style['label']}, {as_text(note)}", "linestyle": ":"}
            draw_line(axes, series([(ends[0], result), (ends[-1], result)]), style)
        if ends[0] > 0 and ends[-1] >= 50 * ends[0] and not key.endswith(("_db", "_dbm", "_m")):
            axes.set_xscale("log")
        elif all(x.is_integer() for x in ends):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 2.5, 5, 10]))
        if axis.limits:
            _mark_limits(axes, axis.limits, [x for x in ends if x not in axis.limits])

    panels = small_multiples(results, [other for other in others if other not in companions], canvas, draw)
    label = axis.label + "".join(f",\nwith {quantity(other)[0]}" for other in companions)
    net_label = rate_label(results).replace(" (", " after the pilots (")
    labels = {"gain": gain_label(results), "utility": utility_label(results), "net_sum_rate": net_label}
    return canvas.finish(panels, label, labels.get(rate, rate_label(results)))


def draw_distribution(results: Sequence[RunOutput], canvas: Canvas, array: str) -> list[Axes]:
    """Of the simulations' mean `sum_rate`, of their `realization_sum_rate`, or of all their `user_rates`."""
    for old in [result for result in results if array not in result.arrays]:
        raise InputError(f"an earlier release stored {old.folders[0]} without single realizations; leave it out")

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            rates = np.sort(result.arrays[array], None)
            ranks = np.unique(np.linspace(0, len(rates) - 1, MOST_STAIRS).round().astype(int))
            stairs = Series(np.r_[rates[0], rates[ranks]], np.r_[0, ranks + 1] / len(rates))
            draw_line(axes, stairs, line.style | {"drawstyle": "steps-post"})

    panels = small_multiples(results, varying_keys(results), canvas, draw)
    if array == "sum_rate":
        draws = {result.settings["evaluation_draws"] for result in results if not result.digest}
        count = f"{draws.pop():,} realizations" if len(draws) == 1 else "realizations"
        label = rate_label(results).replace(" (", f", mean over {count} (")
        return canvas.finish(panels, label, "Share of simulations (CDF)")
    if array == "realization_sum_rate":
        return canvas.finish(
            panels, rate_label(results).replace(" (", " in one realization ("), "Outage probability (CDF)"
        )
    return canvas.finish(panels, "A user's mean rate (bit/s/Hz)", "Share of users (CDF)")


def draw_over_frequency(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    """Each subcarrier's sum rate, before and after learning."""
    if not (results := [result for result in results if "subcarrier_sum_rate" in result.arrays]):
        raise InputError("the rate over frequency needs several scenario.subcarriers, and an objective that rates each")
    has_band = all(result.setting("scenario.bandwidth_mhz") for result in results)

    def series(result: RunOutput, array: str) -> Series:
        rates = Moments.of(result.arrays[array].T)
        count = len(rates.mean)
        x = np.arange(1, count + 1)
        return Series(
            (x - (count + 1) / 2) * (result.setting("scenario.bandwidth_mhz") / count) if has_band else x,
            rates.mean,
            rates.ci95,
        )

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            before = series(result, "initial_subcarrier_sum_rate")
            if not any(np.array_equal(before.mean, other.get_ydata()) for other in axes.lines):
                label = f"Before learning ({start_name(results)})"
                draw_line(axes, before, {"color": "0.4", "linestyle": (0, (1, 3)), "label": label})
            draw_line(axes, series(result, "subcarrier_sum_rate"), line.style)

    panels = small_multiples(results, varying_keys(results), canvas, draw, levels_apart=True)
    return canvas.finish(panels, "Offset from the carrier (MHz)" if has_band else "Subcarrier", rate_label(results))
