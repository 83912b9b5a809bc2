"""Figures for a paper. Those that are only saved use no pyplot, so they need no display and leave no global state."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zosga_torch.atomic import atomic_write
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import Moments

# Okabe and Ito's colour-blind safe palette. Line styles keep the curves apart in grey print too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = ("-", "--", "-.", ":")
MARKERS = "osD^vP"
RATE_LABEL = "Sum rate (bit/s/Hz)"
FIGURE_SIZE = (5.6, 3.6)
MOST_POINTS, MOST_LEGEND_ENTRIES = 200, 60


class Curve(NamedTuple):
    label: str
    rates: Moments


class Series(NamedTuple):
    label: str
    x: Sequence[float]
    mean: Sequence[float]
    ci95: Sequence[float]


def plain(text: str) -> str:
    """Users' text must not be read as mathematics."""
    return text.replace("$", r"\$")


def style(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
        "linewidth": 1.4,
    }


def pyplot_axes() -> Axes:
    """For the user's own session, where pyplot shows it."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")[1]


def draw(series: Sequence[Series], x_label: str, with_markers: bool = False, axes: Axes | None = None) -> Axes:
    axes = axes or Figure(figsize=FIGURE_SIZE).add_subplot()
    for index, (label, x, mean, ci95) in enumerate(series):
        look = style(index)
        marker = MARKERS[index % len(MARKERS)] if with_markers or len(x) == 1 else None
        # Matplotlib would drop a label that starts with an underscore.
        axes.plot(x, mean, label=" " + plain(textwrap.fill(label, 70)), marker=marker, markersize=4, **look)
        axes.fill_between(x, np.subtract(mean, ci95), np.add(mean, ci95), color=look["color"], alpha=0.2, linewidth=0)
    axes.set(xlabel=plain(x_label), ylabel=RATE_LABEL)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def thinned(curve: Curve) -> Series:
    """Means over windows of steps, with the mean interval of a single step, which is the wider one."""
    steps = len(curve.rates.mean)
    edges = np.unique(np.linspace(0, steps, MOST_POINTS + 1).astype(int))
    x, mean, ci95 = (
        (np.add.reduceat(values, edges[:-1]) / np.diff(edges)).tolist()
        for values in (np.arange(1.0, steps + 1), curve.rates.mean, curve.rates.ci95)
    )
    return Series(curve.label, x, mean, ci95)


def draw_curves(curves: Sequence[Curve], axes: Axes | None = None) -> Axes:
    return draw([thinned(curve) for curve in curves], "Step (channel realizations)", axes=axes)


def save(axes: Axes, paths: Sequence[Path]) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if len(labels) <= MOST_LEGEND_ENTRIES:
        columns = 2 if max(map(len, labels)) <= 36 else 1
        axes.legend(
            handles, labels, frameon=False, fontsize=8, ncols=columns, loc="upper center", bbox_to_anchor=(0.5, -0.16)
        )
    assert isinstance(axes.figure, Figure)
    for path in paths:
        with matplotlib.rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:  # publishers refuse Type 3 fonts
            axes.figure.savefig(file, format=path.suffix[1:], dpi=200, bbox_inches="tight")


def curve_label(outputs: Sequence[RunOutput]) -> str:
    return RATE_LABEL + "\nrecorded links: on the learning samples" * any(output.digest for output in outputs)


def draw_run(output: RunOutput, axes: Axes | None = None) -> Axes:
    label = ", ".join(output.settings[f"{group}.name"] for group in ("method", "amplitude", "scenario"))
    axes = draw_curves([Curve(label, output.curve)], axes)
    if output.curve_start is not None:
        axes.axhline(output.curve_start, color="0.4", linestyle=":", linewidth=1, label="random start")
    axes.set_ylabel(curve_label([output]))
    return axes
