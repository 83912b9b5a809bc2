"""Figures of final rates: against a swept number, and over frequency."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from zosga_torch.checks import InputError
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import phrase, quantity
from zosga_torch.report.output import RunOutput
from zosga_torch.report.panels import Canvas, Line, grouped, small_multiples
from zosga_torch.report.plotting import (
    Series,
    as_text,
    draw_line,
    gain_label,
    rate_label,
    start_name,
    utility_label,
)
from zosga_torch.report.statistics import Moments, total_ci95
from zosga_torch.report.swept import keys_named, swept, swept_keys


def _horizontal_key(results: Sequence[RunOutput], against: str | None) -> str:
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


def draw_against(results: Sequence[RunOutput], canvas: Canvas, rate: str, against: str | None) -> list[Axes]:
    """Draw the final `sum_rate`, `gain`, `utility` or `net_sum_rate` against a swept number."""
    if any(rate not in result.rates for result in results):
        raise InputError("net_sum_rate needs scenario.coherence_symbols in every run")
    key = _horizontal_key(results, against)
    axis = swept(results, key)
    assert axis is not None
    places = {id(result): x for result, x in zip(results, axis.places, strict=True) if x is not None}
    placed = [result for result in results if id(result) in places]

    def moves_with_key(other: str) -> bool:
        """Tell whether `other` was swept in step with `key`, so that it belongs in the axis's label."""
        sizes = {len(grouped(placed, keys)) for keys in ([key], [other], [key, other])}
        return len(sizes) == 1 and not other.endswith(".name")

    others = [other for other in varying_keys(results) if other != key]
    companions = list(filter(moves_with_key, others))
    xs = sorted(set(places.values()))

    def series(points: list[tuple[float, RunOutput]]) -> Series:
        rows = sorted((x, result.rates[rate]["mean"], total_ci95(result.rates[rate])) for x, result in points)
        return Series(*zip(*rows, strict=True))

    def draw(axes: Axes, line: Line) -> None:
        points = [(places[id(result)], result) for result in line.results if id(result) in places]
        if points:
            draw_line(axes, series(points), line.style, marks_points=True)
        # A result without a place on the axis is a horizontal line to compare with.
        baselines = [result for result in line.results if id(result) not in places]
        for result in baselines[:1] if key == "steps" else baselines:
            style = line.style
            if key in result.settings and key != "steps":
                note = phrase(key, result.settings[key]) or f"default {quantity(key)[0]}"
                style = style | {"label": f"{style['label']}, {as_text(note)}", "linestyle": ":"}
            draw_line(axes, series([(xs[0], result), (xs[-1], result)]), style)
        if xs[0] > 0 and xs[-1] >= 50 * xs[0] and not key.endswith(("_db", "_dbm", "_m")):
            axes.set_xscale("log")
        elif all(x.is_integer() for x in xs):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 2.5, 5, 10]))
        if axis.limits:
            _mark_limits(axes, axis.limits, [x for x in xs if x not in axis.limits])

    panels = small_multiples(results, [other for other in others if other not in companions], canvas, draw)
    label = axis.label + "".join(f",\nwith {quantity(other)[0]}" for other in companions)
    net_label = rate_label(results, " after the pilots")
    labels = {"gain": gain_label(results), "utility": utility_label(results), "net_sum_rate": net_label}
    return canvas.finish(panels, label, labels.get(rate, rate_label(results)))


def draw_over_frequency(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    """Draw each subcarrier's sum rate, before and after learning."""
    results = [result for result in results if "subcarrier_sum_rate" in result.arrays]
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

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            before = series(result, "initial_subcarrier_sum_rate")
            if not any(np.array_equal(before.mean, other.get_ydata()) for other in axes.lines):
                label = f"Before learning ({start_name(results)})"
                draw_line(axes, before, {"color": "0.4", "linestyle": (0, (1, 3)), "label": label})
            draw_line(axes, series(result, "subcarrier_sum_rate"), line.style)

    panels = small_multiples(results, varying_keys(results), canvas, draw, levels_apart=True)
    return canvas.finish(panels, "Offset from the carrier (MHz)" if has_band else "Subcarrier", rate_label(results))
