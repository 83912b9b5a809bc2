"""The look of every figure, and one run's curve. Saving uses no pyplot, so it needs no display and leaves no state."""

from __future__ import annotations

import textwrap
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from zosga_torch.atomic import atomic_write
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.plugins import Look

if TYPE_CHECKING:
    from zosga_torch.simulation.output import RunOutput
    from zosga_torch.simulation.statistics import Moments


OTHER_COLOURS = ("#882255", "#332288", "#999933", "#117733", "#AA4499")
DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (2, 2)), (0, (8, 1.5, 1, 1.5)))
MARKERS = "osD^vP*x"
ALONE_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#888888")
"""For the variants of a method that is alone in a figure for print."""
GREY_DASHES = (
    "zosga",
    "response_fit",
    "zosga_adaptive",
    "random",
    "first_order",
    "tts_ssco",
    "no_irs",
    "instantaneous",
)
"""Whose each of the `DASHES` is, where colour cannot be relied on."""
RATE_LABEL = "Sum rate (bit/s/Hz)"
STEP_LABEL = "Step (channel realizations)"
MOST_POINTS, MOST_LEGEND_ENTRIES, MOST_LEGEND_SHARE = 200, 60, 0.4
MOST_MARKED_POINTS, CURVE_MARKERS = 25, 6


class Series(NamedTuple):
    x: Any
    mean: Any
    ci95: Any = None


def as_text(text: str) -> str:
    """Users' text must not be read as mathematics."""
    return text.replace("$", r"\$")


def look_of(method: str) -> Look:
    if method in METHODS:
        return METHODS[method].look
    return Look(method, OTHER_COLOURS[zlib.crc32(method.encode()) % len(OTHER_COLOURS)], "h")


def line_style(method: str, label: str, variant: int = 0, in_grey: bool = False) -> dict[str, Any]:
    """A method has one colour everywhere. Its variants differ in dashes and markers, and then in shade."""
    look, (rounds, turn) = look_of(method), divmod(variant, len(DASHES))
    own = GREY_DASHES.index(method) if method in GREY_DASHES else zlib.crc32(method.encode())
    others = [marker for marker in MARKERS if marker != look.marker]
    return {
        "color": tuple(1 - (1 - part) * (0.35 + 0.65 * 0.4**rounds) for part in to_rgb(look.colour)),
        "linestyle": DASHES[(turn + own * in_grey) % len(DASHES)],
        "marker": others[(variant - 1) % len(others)] if variant else look.marker,
        "markerfacecolor": "white" if variant else None,
        "markevery": (own + 3 * variant) % 8 / 8 if in_grey else None,  # `draw_line` staggers the markers by this
        # Matplotlib would drop a label that starts with an underscore.
        "label": " " * label.startswith("_") + as_text(textwrap.fill(label, 56 if in_grey else 70)),
    }


def new_figure(size: tuple[float, float] | None = None, is_shown: bool = False) -> Figure:
    """pyplot shows it in the user's own program or notebook."""
    if not is_shown:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def draw_line(axes: Axes, series: Series, style: dict[str, Any], marks_points: bool = False) -> None:
    """A curve has markers only where its style spaces them out."""
    if len(series.x) == 1 or (marks_points and len(series.x) <= MOST_MARKED_POINTS):
        style = {"marker": "o"} | style | {"markevery": None}
    elif style.get("markevery") is None:
        style = style | {"marker": ""}
    else:
        gap = max(1, len(series.x) // CURVE_MARKERS)
        style = style | {"markevery": (int(style["markevery"] * gap), gap)}
    axes.plot(series.x, series.mean, **style)
    if series.ci95 is not None:
        edges = np.subtract(series.mean, series.ci95), np.add(series.mean, series.ci95)
        axes.fill_between(series.x, *edges, color=style["color"], alpha=0.2, linewidth=0)


def thinned(curve: Moments, windows: int = MOST_POINTS) -> Series:
    """Means over windows of steps, with the mean interval of a single step, which is the wider one."""
    steps = len(curve.mean)
    edges = np.unique(np.linspace(0, steps, windows + 1).astype(int))
    columns = np.arange(1.0, steps + 1), curve.mean, curve.ci95
    return Series(*[np.add.reduceat(values, edges[:-1]) / np.diff(edges) for values in columns])


def add_legend(figure: Figure) -> None:
    """One for all panels, below them."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if not 0 < len(entries) <= MOST_LEGEND_ENTRIES:
        return
    width, height = figure.get_size_inches()
    labels, longest = list(entries), max(len(line) for label in entries for line in label.splitlines() or [""])
    for columns in range(min(len(entries), 1 + int(width / (0.4 + 0.03 * longest))), 0, -1):
        legend = figure.legend(entries.values(), labels, ncols=columns, handlelength=3, loc="outside lower center")
        box = legend.get_window_extent()
        if box.width / figure.dpi <= width - 0.05 or columns == 1:
            break
        legend.remove()
    own = box.height / figure.dpi
    figure.set_size_inches(width, max(height - 0.2 + own, own / MOST_LEGEND_SHARE))


def save(figure: Figure, paths: Sequence[Path], dpi: float = 200) -> None:
    for path in paths:
        with matplotlib.rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:  # publishers refuse Type 3 fonts
            figure.savefig(file, format=path.suffix[1:], dpi=min(dpi, 15 * dpi / max(figure.get_size_inches())))
        figure.set_layout_engine("none")  # it is laid out now, which is most of the time that saving takes


def rate_label(outputs: Sequence[RunOutput]) -> str:
    return RATE_LABEL.replace("Sum", "Weighted sum") if any(o.is_weighted for o in outputs) else RATE_LABEL


def start_name(outputs: Sequence[RunOutput]) -> str:
    return "random start" if all(output.setting("start") is None for output in outputs) else "start"


def gain_label(outputs: Sequence[RunOutput]) -> str:
    what = f" in {_utility_name(outputs)}" * any(output.utility for output in outputs)
    return f"Gain{what} over the {start_name(outputs)} (bit/s/Hz)"


def _utility_name(outputs: Sequence[RunOutput]) -> str:
    names = {output.utility for output in outputs}
    return names.pop() if len(names) == 1 else "each objective's utility"


def utility_label(outputs: Sequence[RunOutput]) -> str:
    return (
        f"{_utility_name(outputs).capitalize()} (bit/s/Hz)" if any(o.utility for o in outputs) else rate_label(outputs)
    )


def method_label(output: RunOutput) -> str:
    method = output.settings["method.name"]
    if method == "response_fit" and output.setting("method.adaptive"):
        return "Adaptive response fit"
    return "Given setting" if method == "random" and output.setting("start") is not None else look_of(method).label


def on_which_samples(outputs: Sequence[RunOutput]) -> str:
    """For the label of a curve's axis."""
    return "\nrecorded links: on the learning samples" * any(output.digest for output in outputs)


def draw_run(output: RunOutput, axes: Axes) -> Axes:
    method = output.settings["method.name"]
    draw_line(axes, thinned(output.shown_curve), line_style(method, method_label(output)))
    if output.curve_start is not None:
        axes.axhline(output.curve_start, color="0.4", linestyle=":", label=start_name([output]).capitalize())
    axes.set(xlabel=STEP_LABEL, ylabel=utility_label([output]) + on_which_samples([output]))
    axes.legend()
    return axes
