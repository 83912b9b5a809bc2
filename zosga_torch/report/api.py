"""The public `plot`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zosga_torch.checks import InputError, require_choice
from zosga_torch.report.merging import find_runs, load_results
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.result import Result, output_of
from zosga_torch.styles import STYLES, Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from zosga_torch.report.panels import Canvas

AGAINST_A_NUMBER = ("sum_rate", "gain", "utility", "net_sum_rate")
DISTRIBUTIONS = {"sum_rate_cdf": "sum_rate", "outage_cdf": "realization_sum_rate", "user_rate_cdf": "user_rates"}
FIGURES = ("curves", "gain_curves", *AGAINST_A_NUMBER, *DISTRIBUTIONS, "rate_vs_frequency", "map", "phases")


def draw(
    results: Sequence[RunOutput], what: str, canvas: "Canvas", against: str | None = None, simulation: int = 0
) -> list["Axes"]:
    from zosga_torch.report import figures, pictures

    if what in AGAINST_A_NUMBER:
        return figures.draw_against(results, canvas, what, against)
    if what in DISTRIBUTIONS:
        return figures.draw_distribution(results, canvas, DISTRIBUTIONS[what])
    if what == "rate_vs_frequency":
        return figures.draw_over_frequency(results, canvas)
    if what == "map":
        return pictures.draw_map([result.config["scenario"] for result in results], canvas)
    if what == "phases":
        return pictures.draw_phases(results, canvas, simulation)
    return (figures.draw_curves if what == "curves" else figures.draw_gain_curves)(results, canvas)


def _outputs(item: Any) -> list[RunOutput]:
    if isinstance(item, Result):
        return [output_of(item)]
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"plot takes Results or their folders, and Scenarios for a 'map'; got {type(item).__name__}")
    outputs, problems = load_results(find_runs([Path(item).expanduser()]))
    if problems:
        raise InputError("\n".join(problems))
    return outputs


def _scenario_trees(item: Any) -> list[dict[str, Any]]:
    from zosga_torch.settings.scenario import Scenario, source_of  # loads torch

    return [source_of(item).tree] if isinstance(item, Scenario) else [o.config["scenario"] for o in _outputs(item)]


def plot(
    results: Any,
    what: str = "curves",
    *,
    against: str | None = None,
    simulation: int = 0,
    axes: Any = None,
    style: str | None = None,
) -> list["Axes"]:
    """A figure of `zosga-report`, as a list with Matplotlib axes for each panel.

    Settings of the scenario make the panels, and the others the lines. A method always has the same colour.

    Args:
        results: A `Result` or the folder of a run or a sweep, or a list of those. A `"map"` takes a `Scenario` too.
        what: `"curves"` or `"gain_curves"` along the steps; the final `"sum_rate"`, `"gain"`, `"utility"` or
            `"net_sum_rate"` against a swept number; `"sum_rate_cdf"` or `"user_rate_cdf"` of the simulations' means;
            `"outage_cdf"` over single realizations; `"rate_vs_frequency"`; the `"map"`; or the learned `"phases"`.
        against: The swept key, such as `"power_dbm"`, where there are several.
        simulation: Whose phases to show.
        axes: Your own, one for each panel. By default the figure is a new one of pyplot's.
        style: `"ieee"` for a column or a page of that format, legible in grey. By default your rcParams hold.
    """
    from zosga_torch.report.panels import Canvas
    from zosga_torch.report.pictures import draw_map

    require_choice("what", what, FIGURES)
    if style is not None:
        require_choice("style", style, STYLES)
    if against is not None and what not in AGAINST_A_NUMBER:
        raise InputError(f"against is for what='sum_rate', 'gain', 'utility' or 'net_sum_rate', and not for {what!r}")
    items = list(results) if hasattr(results, "__iter__") and not isinstance(results, str) else [results]
    if not items:
        raise InputError("there are no results to plot")
    canvas = Canvas(None if axes is None else list(np.ravel(axes)), True, STYLES[style] if style else Style())
    with canvas.style.applied():
        if what == "map":
            return draw_map([tree for item in items for tree in _scenario_trees(item)], canvas)
        return draw([output for item in items for output in _outputs(item)], what, canvas, against, simulation)
