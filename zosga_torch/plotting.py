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
DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (5, 1, 1, 1, 1, 1)))
RATE_LABEL = "Sum rate (bit/s/Hz)"
STEP_LABEL = "Step (channel realizations)"
FIGURE_SIZE = (5.6, 3.9)
MOST_POINTS, MOST_LEGEND_ENTRIES = 200, 60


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


def line_style(method: str, label: str, variant: int = 0) -> dict[str, Any]:
    """A method has one colour everywhere. Its variants differ in their dashes, and once those run out, in shade."""
    rounds, dashes = divmod(variant, len(DASHES))
    return {
        "color": tuple(1 - (1 - part) * (0.35 + 0.65 * 0.4**rounds) for part in to_rgb(look_of(method).colour)),
        "linestyle": DASHES[dashes],
        "linewidth": 1.4,
        "markersize": 4.5,
        # Matplotlib would drop a label that starts with an underscore.
        "label": " " * label.startswith("_") + as_text(textwrap.fill(label, 70)),
    }


def new_figure(size: tuple[float, float] = FIGURE_SIZE, is_shown: bool = False) -> Figure:
    """pyplot shows it in the user's own program or notebook."""
    if not is_shown:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def draw_line(axes: Axes, series: Series, style: dict[str, Any]) -> None:
    axes.plot(
        series.x, series.mean, **style | {"marker": "o"} if len(series.x) == 1 and "marker" not in style else style
    )
    if series.ci95 is not None:
        edges = np.subtract(series.mean, series.ci95), np.add(series.mean, series.ci95)
        axes.fill_between(series.x, *edges, color=style["color"], alpha=0.2, linewidth=0)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)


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
    longest = max(len(line) for label in entries for line in label.splitlines() or [""])
    columns = int(np.clip(width // (0.7 + 0.068 * longest), 1, len(entries)))
    lines = -(-sum(label.count("\n") + 1 for label in entries) // columns)
    figure.set_size_inches(width, height + 0.2 * (lines - 1))
    figure.legend(
        entries.values(), entries, frameon=False, fontsize=9, ncols=columns, handlelength=3, loc="outside lower center"
    )


def save(figure: Figure, paths: Sequence[Path]) -> None:
    for path in paths:
        with matplotlib.rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:  # publishers refuse Type 3 fonts
            figure.savefig(file, format=path.suffix[1:], dpi=min(200, 3000 / max(figure.get_size_inches())))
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
    return "Given setting" if method == "random" and output.setting("start") is not None else look_of(method).label


def on_which_samples(outputs: Sequence[RunOutput]) -> str:
    """For the label of a curve's axis."""
    return "\nrecorded links: on the learning samples" * any(output.digest for output in outputs)


def draw_run(output: RunOutput, axes: Axes) -> Axes:
    method = output.settings["method.name"]
    draw_line(axes, thinned(output.curve), line_style(method, method_label(output)))
    if output.curve_start is not None:
        axes.axhline(
            output.curve_start, color="0.4", linestyle=":", linewidth=1, label=start_name([output]).capitalize()
        )
    axes.set(xlabel=STEP_LABEL, ylabel=utility_label([output]) + on_which_samples([output]))
    axes.legend(frameon=False)
    return axes
