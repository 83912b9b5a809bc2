"""Figures of the distributions of rates."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from zosga_torch.checks import InputError
from zosga_torch.config.schema import DRAWS
from zosga_torch.objectives.catalogue import SUM_RATE
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.output import RunOutput, in_a_sentence
from zosga_torch.report.panels import Canvas, Line, small_multiples
from zosga_torch.report.plotting import (
    Series,
    draw_line,
    rate_label,
    with_unit,
)
from zosga_torch.report.statistics import counted_users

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


def _require_stored(results: Sequence[RunOutput], array: str) -> None:
    for result in results:
        if array not in result.arrays:
            raise InputError(f"an earlier release stored {result.folders[0]} without single realizations; leave it out")


def _name_of_users_value(results: Sequence[RunOutput], when: str) -> str:
    labels = {result.label for result in results}
    if labels == {SUM_RATE}:
        return with_unit(f"A user's {when.format('rate')}", results)
    name = in_a_sentence(labels.pop()) if len(labels) == 1 else "value"
    return with_unit(f"A user's {when.format(name)}", results)


def draw_user_outage(results: Sequence[RunOutput], canvas: Canvas) -> list[Axes]:
    """Draw the CDF of one user's rate in one realization, on logarithmic axes. Users of weight 0 do not count."""
    _require_stored(results, "realization_user_rates")

    def rates_of(result: RunOutput) -> np.ndarray:
        rates = result.arrays["realization_user_rates"]
        return rates[..., counted_users(result.settings["scenario.weights"], rates.shape[-1])]

    highest = max(rates_of(result).max(initial=0) for result in results)
    if not highest > 0:
        raise InputError("no user's rate is above 0, so there is nothing to show on a logarithmic axis")
    least = LEAST_SHOWN_SHARE * highest

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            rates, shares, _ = _stairs(np.maximum(rates_of(result), least), shows_tail=True)
            first = np.searchsorted(rates, rates[0], "right") - 1  # all that share the lowest rate
            draw_line(axes, Series(rates[first:], shares[first:]), line.style | {"drawstyle": "steps-post"})
        axes.set(xscale="log", yscale="log")

    panels = small_multiples(results, varying_keys(results), canvas, draw)
    return canvas.finish(panels, _name_of_users_value(results, "{} in one realization"), "Outage probability (CDF)")


def draw_distribution(results: Sequence[RunOutput], canvas: Canvas, array: str) -> list[Axes]:
    """Draw the CDF of a stored array: the simulations' mean `sum_rate`, `realization_sum_rate` or `user_rates`."""
    _require_stored(results, array)

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            draw_line(axes, _stairs(result.arrays[array]), line.style | {"drawstyle": "steps-post"})

    panels = small_multiples(results, varying_keys(results), canvas, draw)
    if array == "sum_rate":
        draws = {_draws_of(result) for result in results if not result.digest}
        count = f"{draws.pop():,} realizations" if len(draws) == 1 and None not in draws else "realizations"
        label = rate_label(results, f", mean over {count}")
        return canvas.finish(panels, label, "Share of simulations (CDF)")
    if array == "realization_sum_rate":
        label = rate_label(results, " in one realization")
        return canvas.finish(panels, label, "Outage probability (CDF)")
    return canvas.finish(panels, _name_of_users_value(results, "mean {}"), "Share of users (CDF)")
