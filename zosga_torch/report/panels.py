"""Small multiples: a panel for each scenario, and in it a line for each method."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from zosga_torch.checks import InputError
from zosga_torch.report import plotting
from zosga_torch.report.labels import describe, method_label
from zosga_torch.report.runs import Runs
from zosga_torch.report.styles import Style

PANEL_WIDTH_SHARE = 0.55
PANEL_HEIGHT_SHARE = 0.615
"""The size of one of several panels, relative to that of a figure with a single panel."""
PAGE_PANEL_HEIGHT = 1.65
"""The height in inches of a panel in print."""
MOST_COLUMNS = 6
MOST_PAGE_COLUMNS = 4
MOST_PANELS = 64
WAYS_OF_SERVING = ("scenario.irs_irs.", "scenario.shared_power", "scenario.pilot_power_dbm")
"""Settings of the scenario that are compared like methods, in one panel."""
EQUAL_WITHIN_DB = 0.02
LEGEND_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22), "ncols": 2}


Draw = Callable[[Axes, Runs, dict[str, Any]], None]
"""Draws the runs that share an entry of the legend, with these arguments for `Axes.plot`."""


def _wrapped(text: str, inches: float, size: Any) -> str:
    """Wrap text to a width in inches, at its commas if that is enough. `size` is the rcParam of the font's size."""
    font = FontProperties(size=matplotlib.rcParams[size])

    def fits(lines: str) -> bool:
        widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines.splitlines())
        return max(widths, default=0) <= 72 * inches

    def filled(line: str, width: int) -> str:
        # NUL stands in for the spaces at which a line must not break.
        phrases = [phrase.replace(" ", "\0") if len(phrase) < width else phrase for phrase in line.split(", ")]
        return textwrap.fill(", ".join(phrases), width).replace("\0", " ")

    for width in range(len(text) + 1, 11, -2):
        wrapped = "\n".join(filled(line, width) for line in text.splitlines())
        if fits(wrapped):
            return plotting.as_text(wrapped)
    return plotting.as_text(text)


class Canvas(NamedTuple):
    """Where to draw: on the user's axes, or else on a new figure. Its style must be applied meanwhile."""

    axes: Sequence[Axes] | None = None
    is_shown: bool = False
    style: Style = Style()
    panel_keys: Sequence[str] | None = None
    """The user's choice of the settings that tell panels apart. All others then tell lines apart."""
    line_keys: Sequence[str] = ()
    """The settings that tell lines apart in any case."""

    def _new_panels(self, count: int, columns: int, aspect: float | None) -> list[Axes]:
        """Make a figure with `count` panels. The constants are inches of room for labels and titles."""
        width, height = matplotlib.rcParams["figure.figsize"]
        rows = math.ceil(count / columns)
        if count > 1:
            panel_width = width if aspect else width * PANEL_WIDTH_SHARE
            width = self.style.page_width or columns * panel_width + 0.35
            if aspect is not None:
                panel_height = width / columns * aspect + 0.7
            elif self.style.page_width:
                panel_height = PAGE_PANEL_HEIGHT + (0.4 if columns < 3 else 0)
            else:
                panel_height = height * PANEL_HEIGHT_SHARE
            height = rows * panel_height + 0.6
        elif aspect is not None:
            height = width * aspect + 0.9
        figure = plotting.new_figure((width, height), self.is_shown)
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]

    def panels(self, titles: Sequence[str], columns: int | None = None, aspect: float | None = None) -> list[Axes]:
        """Return a panel for each title. `aspect` is a picture's height over its width."""
        if self.axes is not None and len(self.axes) != len(titles):
            raise InputError(
                f"this figure has {len(titles)} panel(s), and axes has {len(self.axes)}; give one for each"
            )
        most_columns = MOST_PAGE_COLUMNS if self.style.page_width else MOST_COLUMNS
        if not columns or columns > most_columns:
            rows = math.ceil(len(titles) / 4)
            columns = math.ceil(len(titles) / rows)
        panels = list(self.axes or self._new_panels(len(titles), columns, aspect))
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(_wrapped(title, _room(axes)[0], "axes.titlesize"))
        return panels

    def finish(self, panels: list[Axes], x_label: str, y_label: str) -> list[Axes]:
        """Label the axes, add the legend, and return the panels."""
        width, height = _room(panels[0])
        x_label = _wrapped(x_label, width, "axes.labelsize")
        panel_y_label = _wrapped(y_label, height, "axes.labelsize")
        if self.style.page_width:
            # Matplotlib makes some ticks only as it draws, when the style is no longer applied.
            for axes in panels:
                axes.tick_params(
                    labelsize=matplotlib.rcParams["font.size"], labelfontfamily=matplotlib.rcParams["font.family"]
                )
        if self.axes is not None:
            for axes in panels:
                axes.set(xlabel=x_label, ylabel=panel_y_label)
            if panels[0].get_legend_handles_labels()[1]:
                placement = LEGEND_BELOW if self.style.page_width else {}
                panels[0].legend(**placement)
            return panels
        figure = panels[0].figure
        assert isinstance(figure, Figure)
        columns = panels[0].get_gridspec().ncols  # type: ignore[union-attr]
        for axes in panels[-columns:]:
            axes.set_xlabel(x_label)
        if len(panels) <= columns:
            panels[0].set_ylabel(panel_y_label)
        else:
            figure.supylabel(plotting.as_text(y_label), fontsize=matplotlib.rcParams["axes.labelsize"], y=0.55)
        plotting.add_legend(figure)
        return panels


def _room(axes: Axes) -> tuple[float, float]:
    """Estimate the width and the height in inches that a panel's labels may take, before the figure is laid out."""
    scale = 1.08 / axes.figure.dpi
    return scale * axes.bbox.width, scale * axes.bbox.height


def _have_equal_total_power(results: Runs) -> bool:
    """Tell whether the transmit power and an active surface's budget add up to the same in all runs."""
    powers = zip(results.column("scenario.power_dbm"), results.column("surface.budget_dbm"), strict=True)
    totals = [sum(10 ** (dbm / 10) for dbm in pair if dbm is not None) for pair in powers]
    return max(totals) < min(totals) * 10 ** (EQUAL_WITHIN_DB / 10)


def _usual_panel_keys(results: Runs, keys: Sequence[str], scenarios_apart: bool) -> list[str]:
    """Return the keys that tell the panels apart unless the user chooses: those of the scenario."""
    panel_keys = [key for key in keys if key.startswith("scenario.") or key == "estimation_error_db"]
    panel_keys = [key for key in panel_keys if not key.startswith(WAYS_OF_SERVING)]
    if _have_equal_total_power(results):  # they differ only in how they spend it
        panel_keys = [key for key in panel_keys if key != "scenario.power_dbm"]
    panel_keys.sort(key=lambda key: len(results.grouped([key])))  # the key with most values makes the columns
    if len(panel_keys) == len(keys) and not scenarios_apart:  # a line alone in its panel compares with nothing
        panel_keys = panel_keys[1:]
    while len(results.grouped(panel_keys)) > MOST_PANELS:
        panel_keys = panel_keys[1:]
    return panel_keys


def _split_keys(
    results: Runs, keys: Sequence[str], canvas: Canvas, scenarios_apart: bool
) -> tuple[list[str], list[str]]:
    """Split the keys into those that tell the panels apart, and those that tell a panel's lines apart."""
    keys = [key for key in keys if not _follows_its_name(key, results)]
    if canvas.panel_keys is None:
        # A chosen line key gives every panel several lines.
        open_keys = [key for key in keys if key not in canvas.line_keys]
        panel_keys = _usual_panel_keys(results, open_keys, scenarios_apart or len(open_keys) < len(keys))
    else:
        panel_keys = [key for key in canvas.panel_keys if key in keys]
        count = len(results.grouped(panel_keys))
        if count > MOST_PANELS:
            raise InputError(f"these settings make {count} panels, and a figure has at most {MOST_PANELS}")
    line_keys = dict.fromkeys(["method.name", *keys])
    return panel_keys, [key for key in line_keys if key not in panel_keys]


def _follows_its_name(key: str, results: Runs) -> bool:
    """Tell whether a key is the path of a user's class, and the names alone tell all those classes apart."""
    if not key.endswith("._target_"):
        return False
    name = key.replace("._target_", ".name")
    return len(results.grouped([name])) == len(results.grouped([name, key]))


def _line_styles(results: Runs, line_keys: list[str], in_grey: bool) -> dict[int, dict[str, Any]]:
    """Return the style of each result's line, by the result's `id`. A line looks the same in every panel.

    The colours go to the methods, or where a panel has only one method, to its variants.
    """
    lines = results.grouped(line_keys)
    methods = {method_label(result) for result in results}
    is_alone = len(lines) > 1 and (len(methods) == 1 or "method.name" not in line_keys)
    # In print, the caption names a method that is alone.
    label_keys = [key for key in line_keys if key != "method.name"] if is_alone and in_grey else line_keys
    names = [line[0].settings["method.name"] for line in lines]
    styles = {}
    variants: Counter[str] = Counter()
    for line in lines:
        method = "zosga" if is_alone else line[0].settings["method.name"]
        variant = variants[method]
        variants[method] += 1
        own_keys = [key for key in label_keys if results.matters(key, line[0])]
        label = describe(line[0], own_keys, results) or method_label(line[0])
        style = plotting.line_style(method, label, variant, in_grey, among=names)
        if is_alone:
            style["color"] = plotting.ALONE_COLOURS[variant % len(plotting.ALONE_COLOURS)]
        for result in line:
            styles[id(result)] = style
    return styles


def small_multiples(
    results: Runs, canvas: Canvas, draw: Draw, *labels: str, on_axis: Sequence[str] = (), scenarios_apart: bool = False
) -> list[Axes]:
    """Sort the results into panels and lines by their keys that are not `on_axis`, and draw each line.

    `labels` are the two axes'. With `scenarios_apart`, two scenarios never share a panel.
    """
    keys = [key for key in results.keys if key not in on_axis]
    panel_keys, line_keys = _split_keys(results, keys, canvas, scenarios_apart)
    styles = _line_styles(results, line_keys, in_grey=bool(canvas.style.page_width))
    groups = results.grouped(panel_keys)
    columns = len(results.grouped(panel_keys[-1:]))
    is_grid = len(panel_keys) > 1 and len(groups) == columns * len(results.grouped(panel_keys[:-1]))
    titles = [describe(group[0], panel_keys, results) for group in groups]
    panels = canvas.panels(titles, columns if is_grid else None)
    for axes, group in zip(panels, groups, strict=True):
        for line in group.grouped(line_keys):
            draw(axes, line, styles[id(line[0])])
    return canvas.finish(panels, *labels)
