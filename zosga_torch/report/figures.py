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
    look_of,
    on_which_samples,
    rate_label,
    thinned,
    utility_label,
)
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import phrase, quantity
from zosga_torch.report.panels import Canvas, Line, grouped, small_multiples
from zosga_torch.report.swept import swept, swept_keys
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import total_ci95

MOST_STAIRS, GAIN_WINDOWS = 1000, 50


def draw_curves(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            draw_line(axes, thinned(result.curve), line.style)

    panels = small_multiples(results, varying_keys(results), canvas, draw, levels_apart=True)
    return canvas.finish(panels, STEP_LABEL, utility_label(results) + on_which_samples(results))


def draw_gain_curves(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    """A step's own interval is that of the level, and says nothing of a gain. The final gain's stands at the end."""
    if any(result.curve_start is None for result in results):
        raise InputError("an earlier release stored recorded links without their start's rate; plot 'curves' instead")

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            x, mean, _ = thinned(result.curve, GAIN_WINDOWS)
            draw_line(axes, Series(x, mean - result.curve_start), line.style)
            if not result.digest:  # its final gain is of other samples than its curve
                gain, end = result.rates["gain"], result.settings["steps"]
                axes.errorbar(end, gain["mean"], total_ci95(gain), color=line.style["color"], capsize=3, linewidth=1)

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
            marker = look_of(line.results[0].settings["method.name"]).marker
            draw_line(axes, series(points), line.style | {"marker": marker})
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

    panels = small_multiples(results, [other for other in others if other not in companions], canvas, draw)
    label = axis.label + "".join(f",\nwith {quantity(other)[0]}" for other in companions)
    net_label = rate_label(results).replace(" (", " after the pilots (")
    labels = {"gain": gain_label(results), "utility": utility_label(results), "net_sum_rate": net_label}
    return canvas.finish(panels, label, labels.get(rate, rate_label(results)))


def draw_distribution(results: Sequence[RunOutput], canvas: Canvas, array: str) -> list[Axes]:
    """Of the simulations' `sum_rate`, or of the `user_rates` of all their users."""

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            rates = np.sort(result.arrays[array], None)
            ranks = np.unique(np.linspace(0, len(rates) - 1, MOST_STAIRS).round().astype(int))
            stairs = Series(np.r_[rates[0], rates[ranks]], np.r_[0, ranks + 1] / len(rates))
            draw_line(axes, stairs, line.style | {"drawstyle": "steps-post"})

    panels = small_multiples(results, varying_keys(results), canvas, draw)
    if array == "sum_rate":
        return canvas.finish(panels, rate_label(results), "Share of simulations (CDF)")
    return canvas.finish(panels, "A user's mean rate (bit/s/Hz)", "Share of users (CDF)")
