"""Small multiples: a panel for each scenario, and in it a line for each method."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from zosga_torch import plotting
from zosga_torch.checks import InputError
from zosga_torch.report.comparison import comparable
from zosga_torch.report.labels import describe
from zosga_torch.settings.schema import CHOICES
from zosga_torch.simulation.output import RunOutput
from zosga_torch.styles import Style

PANEL_SHARES, PAGE_PANEL_HEIGHT = (0.55, 0.615), 1.65
"""Of the size of a figure with one panel; and in inches, on a page."""
MOST_COLUMNS, MOST_PAGE_COLUMNS, MOST_PANELS = 6, 4, 64
WAYS_OF_SERVING = ("scenario.irs_irs.", "scenario.shared_power")
"""Settings of the scenario that are compared like methods, in one panel."""
BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22), "ncols": 2}


class Line(NamedTuple):
    style: dict[str, Any]
    results: list[RunOutput]


def _wrapped(text: str, inches: float, size: Any) -> str:
    """Between its phrases, where that is enough. `size` names the font's size among the rcParams."""
    font = FontProperties(size=matplotlib.rcParams[size])

    def fits(lines: str) -> bool:
        widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines.splitlines())
        return max(widths, default=0) <= 72 * inches

    def filled(line: str, width: int) -> str:
        phrases = [phrase.replace(" ", "\0") if len(phrase) < width else phrase for phrase in line.split(", ")]
        return textwrap.fill(", ".join(phrases), width).replace("\0", " ")

    tries = ("\n".join(filled(line, width) for line in text.splitlines()) for width in range(len(text) + 1, 11, -2))
    return plotting.as_text(next(filter(fits, tries), text))


class Canvas(NamedTuple):
    """Where to draw: on the user's axes, or else on a new figure. Its style must be applied meanwhile."""

    axes: Sequence[Axes] | None = None
    is_shown: bool = False
    style: Style = Style()

    def _new_panels(self, count: int, columns: int, aspect: float | None) -> list[Axes]:
        (width, height), rows = matplotlib.rcParams["figure.figsize"], -(-count // columns)
        if count == 1:
            height = height if aspect is None else width * aspect + 0.9
        else:
            panel = width if aspect else width * PANEL_SHARES[0]
            width = self.style.page_width or columns * panel + 0.35
            height = PAGE_PANEL_HEIGHT + 0.4 * (columns < 3) if self.style.page_width else height * PANEL_SHARES[1]
            height = rows * (height if aspect is None else width / columns * aspect + 0.7) + 0.6
        figure = plotting.new_figure((width, height), self.is_shown)
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]

    def panels(self, titles: Sequence[str], columns: int | None = None, aspect: float | None = None) -> list[Axes]:
        """`aspect` is a picture's height over its width."""
        if self.axes is not None and len(self.axes) != len(titles):
            raise InputError(
                f"this figure has {len(titles)} panel(s), and axes has {len(self.axes)}; give one for each"
            )
        if not columns or columns > (MOST_PAGE_COLUMNS if self.style.page_width else MOST_COLUMNS):
            columns = -(-len(titles) // -(-len(titles) // 4))
        panels = list(self.axes or self._new_panels(len(titles), columns, aspect))
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(_wrapped(title, _room(axes)[0], "axes.titlesize"))
        return panels

    def finish(self, panels: list[Axes], x_label: str, y_label: str) -> list[Axes]:
        figure, (width, height) = panels[0].figure, _room(panels[0])
        x_label, y_of_one = _wrapped(x_label, width, "axes.labelsize"), _wrapped(y_label, height, "axes.labelsize")
        for axes in panels if self.style.page_width else ():  # ticks that appear later would take the rcParams of then
            axes.tick_params(
                labelsize=matplotlib.rcParams["font.size"], labelfontfamily=matplotlib.rcParams["font.family"]
            )
        if self.axes is not None:
            for axes in panels:
                axes.set(xlabel=x_label, ylabel=y_of_one)
            if panels[0].get_legend_handles_labels()[1]:
                panels[0].legend(**BELOW if self.style.page_width else {})
            return panels
        assert isinstance(figure, Figure)
        for axes in panels[-panels[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
            axes.set_xlabel(x_label)
        if len(panels) <= panels[0].get_gridspec().ncols:  # type: ignore[union-attr]
            panels[0].set_ylabel(y_of_one)
        else:
            figure.supylabel(y_label, fontsize=matplotlib.rcParams["axes.labelsize"], y=0.55)
        plotting.add_legend(figure)
        return panels


def _room(axes: Axes) -> tuple[float, float]:
    """In inches, about what a label may take along each side, before the figure is laid out."""
    scale = 1.08 / axes.figure.dpi
    return scale * axes.bbox.width, scale * axes.bbox.height


def grouped(results: Sequence[RunOutput], keys: Sequence[str]) -> list[list[RunOutput]]:
    """Those that agree in `keys`, in the order of their values."""

    def order(value: Any) -> tuple:
        if isinstance(value, list):
            return 2, [order(item) for item in value]
        return (1, value) if isinstance(value, int | float) else (0 if value is None else 3, str(value))

    def rank(key: str, value: Any) -> tuple:
        usual: list[Any] = (
            [True] if key.endswith("irs_irs.blocked") else list(CHOICES.get(key.removesuffix(".name"), ()))
        )
        return [*usual, value].index(value), order(value)

    groups = defaultdict(list)
    for result in results:
        groups[tuple(comparable(result.setting(key)) for key in keys)].append(result)
    return sorted(groups.values(), key=lambda group: [rank(key, group[0].setting(key)) for key in keys])


def _split_keys(results: Sequence[RunOutput], keys: Sequence[str], levels_apart: bool) -> tuple[list[str], list[str]]:
    """Those of the panels, and those of the lines."""
    of_panels = [key for key in keys if key.startswith("scenario.") or key == "estimation_error_db"]
    of_panels = [key for key in of_panels if not key.startswith(WAYS_OF_SERVING)]
    of_panels.sort(key=lambda key: len(grouped(results, [key])))  # the widest makes the columns
    if len(of_panels) == len(keys) and not levels_apart:  # a line alone in its panel compares with nothing
        of_panels = of_panels[1:]
    while len(grouped(results, of_panels)) > MOST_PANELS:
        of_panels = of_panels[1:]
    return of_panels, ["method.name", *[key for key in keys if key not in (*of_panels, "method.name")]]


def small_multiples(
    results: Sequence[RunOutput],
    keys: Sequence[str],
    canvas: Canvas,
    draw: Callable[[Axes, Line], None],
    levels_apart: bool = False,
) -> list[Axes]:
    """`keys` tell the lines apart. With `levels_apart`, two scenarios never share a panel."""
    panel_keys, line_keys = _split_keys(results, keys, levels_apart)
    styles, variants = dict[int, dict[str, Any]](), defaultdict[str, int](int)
    lines, in_grey = grouped(results, line_keys), bool(canvas.style.page_width)
    is_alone = in_grey and len(lines) > 1 == len(set(map(plotting.method_label, results)))  # its caption will name it
    for line in lines:
        method = line[0].settings["method.name"]
        colour = plotting.look_of(method).colour
        label = describe(line[0], line_keys[is_alone:], results) or plotting.method_label(line[0])
        style = plotting.line_style("zosga" if is_alone else method, label, variants[colour], in_grey)
        style |= {"color": plotting.ALONE_COLOURS[variants[colour] % len(plotting.ALONE_COLOURS)]} if is_alone else {}
        variants[colour] += 1
        styles |= {id(result): style for result in line}
    groups, columns = grouped(results, panel_keys), len(grouped(results, panel_keys[-1:]))
    is_grid = len(panel_keys) > 1 and len(groups) == columns * len(grouped(results, panel_keys[:-1]))
    titles = [describe(group[0], panel_keys, results) for group in groups]
    panels = canvas.panels(titles, columns if is_grid else None)
    for axes, group in zip(panels, groups, strict=True):
        for line in grouped(group, line_keys):
            draw(axes, Line(styles[id(line[0])], line))
    return panels
