"""Small multiples: a panel for each scenario, and in it a line for each method."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zosga_torch import plotting
from zosga_torch.checks import InputError
from zosga_torch.report.comparison import comparable
from zosga_torch.report.labels import describe
from zosga_torch.settings.schema import CHOICES
from zosga_torch.simulation.output import RunOutput

PANEL_SIZE = (3.1, 2.4)
MOST_COLUMNS, MOST_PANELS, TITLE_WIDTH = 6, 64, 44


class Line(NamedTuple):
    style: dict[str, Any]
    results: list[RunOutput]


def _wrapped(title: str) -> str:
    """Between its phrases, where that is enough."""
    phrases = [phrase.replace(" ", "\0") if len(phrase) < TITLE_WIDTH else phrase for phrase in title.split(", ")]
    return textwrap.fill(", ".join(phrases), TITLE_WIDTH).replace("\0", " ")


class Canvas(NamedTuple):
    """Where to draw: on the user's axes, or else on a new figure."""

    axes: Sequence[Axes] | None = None
    is_shown: bool = False

    def _new_panels(self, count: int, columns: int, size: tuple[float, float] | None) -> list[Axes]:
        rows, margin = -(-count // columns), 0.7 * (count > 1)
        width, height = size or (PANEL_SIZE if count > 1 else plotting.FIGURE_SIZE)
        figure = plotting.new_figure((columns * width + margin / 2, rows * height + margin), self.is_shown)
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]

    def panels(
        self, titles: Sequence[str], columns: int | None = None, size: tuple[float, float] | None = None
    ) -> list[Axes]:
        if self.axes is not None and len(self.axes) != len(titles):
            raise InputError(
                f"this figure has {len(titles)} panel(s), and axes has {len(self.axes)}; give one for each"
            )
        columns = columns or -(-len(titles) // -(-len(titles) // 4))
        panels = list(self.axes or self._new_panels(len(titles), columns, size))
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(plotting.as_text(_wrapped(title)), fontsize=9)
        return panels

    def finish(self, panels: list[Axes], x_label: str, y_label: str) -> list[Axes]:
        figure, x_label = panels[0].figure, plotting.as_text(x_label)
        if self.axes is not None:
            for axes in panels:
                axes.set(xlabel=x_label, ylabel=y_label)
            if panels[0].get_legend_handles_labels()[1]:
                panels[0].legend(frameon=False, fontsize=8)
            return panels
        assert isinstance(figure, Figure)
        for axes in panels[-panels[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
            axes.set_xlabel(x_label)
        if len(panels) == 1:
            panels[0].set_ylabel(y_label)
        else:
            figure.supylabel(y_label, fontsize="medium")
        plotting.add_legend(figure)
        return panels


def grouped(results: Sequence[RunOutput], keys: Sequence[str]) -> list[list[RunOutput]]:
    """Those that agree in `keys`, in the order of their values."""

    def order(value: Any) -> tuple:
        if isinstance(value, list):
            return 2, [order(item) for item in value]
        return (1, value) if isinstance(value, int | float) else (0 if value is None else 3, str(value))

    def rank(key: str, value: Any) -> tuple:
        usual = list(CHOICES.get(key.removesuffix(".name"), ()))
        return [*usual, value].index(value), order(value)

    groups = defaultdict(list)
    for result in results:
        groups[tuple(comparable(result.setting(key)) for key in keys)].append(result)
    return sorted(groups.values(), key=lambda group: [rank(key, group[0].setting(key)) for key in keys])


def _split_keys(results: Sequence[RunOutput], keys: Sequence[str], levels_apart: bool) -> tuple[list[str], list[str]]:
    """Those of the panels, and those of the lines."""
    of_panels = [key for key in keys if key.startswith("scenario.") or key == "estimation_error_db"]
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
    for line in grouped(results, line_keys):
        method = line[0].settings["method.name"]
        colour = plotting.look_of(method).colour
        style = plotting.line_style(method, describe(line[0], line_keys, results), variants[colour])
        variants[colour] += 1
        styles |= {id(result): style for result in line}
    groups, columns = grouped(results, panel_keys), len(grouped(results, panel_keys[-1:]))
    is_grid = len(panel_keys) > 1 and len(groups) == columns * len(grouped(results, panel_keys[:-1]))
    titles = [describe(group[0], panel_keys, results) for group in groups]
    panels = canvas.panels(titles, columns if is_grid and columns <= MOST_COLUMNS else None)
    for axes, group in zip(panels, groups, strict=True):
        for line in grouped(group, line_keys):
            draw(axes, Line(styles[id(line[0])], line))
    return panels
