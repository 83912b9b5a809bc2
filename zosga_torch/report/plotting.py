"""The look of every figure, and those of one run and of a log. Saving uses no pyplot, so it needs no display."""

import functools
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from zosga_torch.atomic import atomic_write
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.plugins import Look
from zosga_torch.report.labels import method_label, on_which_samples, start_name, utility_label
from zosga_torch.report.styles import FILES
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import Moments

OTHER_COLOURS = ("#882255", "#332288", "#999933", "#8C510A", "#AA4499", "#44AA99", "#CC6677", "#117733")
OTHER_MARKERS = "hpX<>dH8"
"""These two are for users' methods."""
DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (2, 2)), (0, (8, 1.5, 1, 1.5)))
MARKERS = "osD^vP*x"
ALONE_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#888888")
"""The colours of the variants of a method that is alone in its panel."""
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
"""The method that each of the `DASHES` stands for, where colour cannot be relied on."""
TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
"""Publishers refuse Matplotlib's default, Type 3 fonts."""
STEP_LABEL = "Step (channel realizations)"
SCREEN_DPI = 200
MOST_POINTS = 200
MOST_LEGEND_ENTRIES = 60
MOST_LEGEND_SHARE = 0.4
MOST_MARKED_POINTS = 25
CURVE_MARKERS = 6


class Series(NamedTuple):
    """The points of a line, and the half-widths of the band around it, if it has one. Each is `[points]`."""

    x: Any
    mean: Any
    ci95: Any = None


def as_text(text: str) -> str:
    """Escape dollar signs, so that Matplotlib does not read a user's text as mathematics."""
    return text.replace("$", r"\$")


def looks_of(methods: Sequence[str]) -> dict[str, Look]:
    """Return the label, colour and marker of each method in a figure. Users' methods take theirs in turn."""
    looks = {name: entry.look for name, entry in METHODS.items()}
    for index, name in enumerate(sorted(set(methods) - set(METHODS))):
        colour = OTHER_COLOURS[index % len(OTHER_COLOURS)]
        marker = OTHER_MARKERS[(index + index // len(OTHER_COLOURS)) % len(OTHER_MARKERS)]
        looks[name] = Look(name, colour, marker)
    return looks


def _grey_dash(method: str, methods: Sequence[str]) -> int:
    """Return the index of a method's dash. Users' methods take first those that no other one in the figure has."""
    if method in GREY_DASHES:
        return GREY_DASHES.index(method)
    by_use = sorted(range(len(DASHES)), key=lambda index: GREY_DASHES[index] in methods)
    return by_use[sorted(set(methods) - set(GREY_DASHES)).index(method) % len(DASHES)]


def line_style(
    method: str, label: str, variant: int = 0, in_grey: bool = False, among: Sequence[str] = ()
) -> dict[str, Any]:
    """Return a line's style for `draw_line`. `among` are the figure's other methods.

    A built-in method has one colour everywhere. Its variants differ in dashes and markers, and then in shade.
    """
    methods = [method, *among]
    look = looks_of(methods)[method]
    shade, dash = divmod(variant, len(DASHES))
    strength = 0.35 + 0.65 * 0.4**shade  # 1 is the full colour, and 0 is white
    marker_offset = None
    if in_grey:
        method_index = _grey_dash(method, methods)
        dash = (dash + method_index) % len(DASHES)
        marker_offset = (method_index + 3 * variant) % 8 / 8
    other_markers = [marker for marker in MARKERS if marker != look.marker]
    text = as_text(textwrap.fill(label, 56 if in_grey else 70))
    if label.startswith("_"):  # Matplotlib would leave it out of the legend
        text = " " + text
    return {
        "color": tuple(1 - (1 - part) * strength for part in to_rgb(look.colour)),
        "linestyle": DASHES[dash],
        "marker": other_markers[(variant - 1) % len(other_markers)] if variant else look.marker,
        "markerfacecolor": "white" if variant else None,
        "markevery": marker_offset,  # `draw_line` staggers the markers by this share of their gap
        "label": text,
    }


def new_figure(size: tuple[float, float] | None = None, is_shown: bool = False) -> Figure:
    """Return an empty figure. With `is_shown` it is pyplot's, so that the user's program or notebook shows it."""
    if not is_shown:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def draw_line(axes: Axes, series: Series, style: dict[str, Any], marks_points: bool = False) -> None:
    """Draw a line and its 95% band. It has a marker on each point with `marks_points`, or else as its style says."""
    if len(series.x) == 1 or (marks_points and len(series.x) <= MOST_MARKED_POINTS):
        style = {"marker": "o"} | style | {"markevery": None}
    elif style.get("markevery") is None:
        style = style | {"marker": ""}
    else:
        gap = max(1, len(series.x) // CURVE_MARKERS)
        style = style | {"markevery": (int(style["markevery"] * gap), gap)}
    axes.plot(series.x, series.mean, **style)
    if series.ci95 is not None:
        low = np.subtract(series.mean, series.ci95)
        high = np.add(series.mean, series.ci95)
        axes.fill_between(series.x, low, high, color=style["color"], alpha=0.2, linewidth=0)


def window_means(curve: Moments, windows: int = MOST_POINTS) -> Series:
    """Average a curve over windows of steps. The interval is a single step's, which is wider than a window's."""
    steps = len(curve.mean)
    edges = np.unique(np.linspace(0, steps, windows + 1).astype(int))
    columns = np.arange(1.0, steps + 1), curve.mean, curve.ci95
    return Series(*[np.add.reduceat(values, edges[:-1]) / np.diff(edges) for values in columns])


def add_legend(figure: Figure) -> None:
    """Add one legend below all panels, with as many columns as fit, and make the figure taller for it."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not 0 < len(entries) <= MOST_LEGEND_ENTRIES:
        return
    width, height = figure.get_size_inches()
    labels = list(entries)
    longest = max(len(line) for label in labels for line in label.splitlines() or [""])
    most_columns = min(len(entries), 1 + int(width / (0.4 + 0.03 * longest)))
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(entries.values(), labels, ncols=columns, handlelength=3, loc="outside lower center")
        box = legend.get_window_extent()
        if box.width / figure.dpi <= width - 0.05 or columns == 1:
            break
        legend.remove()
    legend_height = box.height / figure.dpi
    figure.set_size_inches(width, max(height - 0.2 + legend_height, legend_height / MOST_LEGEND_SHARE))


def _savefig_with_true_type(figure: Figure, fname: Any, **options: Any) -> None:
    # PdfPages embeds its fonts only when it closes, and needs the same kind then as now.
    parameters: Any = {} if isinstance(fname, PdfPages) else TRUE_TYPE
    with matplotlib.rc_context(parameters):
        type(figure).savefig(figure, fname, **options)


def embed_true_type(axes: Axes) -> None:
    """Make the user's own `savefig` embed TrueType fonts. Matplotlib reads that setting only as it saves."""
    figure: Any = axes.figure.figure
    figure.savefig = functools.partial(_savefig_with_true_type, figure)


def save(figure: Figure, paths: Sequence[Path], dpi: float = SCREEN_DPI) -> None:
    """Save a figure to each path, in its suffix's format. Past 15 inches, the resolution falls with the size."""
    for path in paths:
        with matplotlib.rc_context(TRUE_TYPE), atomic_write(path) as file:
            figure.savefig(file, format=path.suffix[1:], dpi=min(dpi, 15 * dpi / max(figure.get_size_inches())))
        figure.set_layout_engine("none")  # it is laid out now, which is most of the time that saving takes


def draw_run(output: RunOutput, axes: Axes) -> Axes:
    """Draw one run's learning curve, and the level that it started from."""
    method = output.settings["method.name"]
    draw_line(axes, window_means(output.shown_curve), line_style(method, method_label(output)))
    if output.curve_start is not None:
        axes.axhline(output.curve_start, color="0.4", linestyle=":", label=start_name([output]).capitalize())
    axes.set(xlabel=STEP_LABEL, ylabel=as_text(utility_label([output])) + on_which_samples([output]))
    axes.legend()
    return axes


MOST_MARKERS = 2000
"""More points go into a PDF as a picture."""


def save_run(output: RunOutput, path: Path) -> None:
    with FILES.applied():
        figure = new_figure()
        draw_run(output, figure.add_subplot())
        save(figure, [path])


def draw_fit(measured_db: np.ndarray, fitted_db: np.ndarray, held_out_db: np.ndarray, path: Path) -> None:
    """Draw the model's powers against the measured ones. A perfect model lies on the diagonal."""
    figure = new_figure((4.5, 4.5))
    axes = figure.add_subplot()
    common: dict[str, Any] = {"markersize": 3, "alpha": 0.6, "rasterized": len(measured_db) > MOST_MARKERS}
    axes.plot(measured_db, held_out_db, "x", color="#D55E00", label="Held out", **common)
    axes.plot(measured_db, fitted_db, "o", color="#0072B2", label="Fitted to all rows", **common)
    ends = [measured_db.min(), measured_db.max()]
    axes.plot(ends, ends, color="0.3", linewidth=0.8)
    axes.set(xlabel="Measured power (dB)", ylabel="The model's power (dB)")
    axes.legend(loc="upper left")
    save(figure, [path])
