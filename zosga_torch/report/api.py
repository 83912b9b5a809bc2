"""The public `plot`, and the files of a report."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zosga_torch.atomic import atomic_write
from zosga_torch.checks import InputError, require_choice
from zosga_torch.io.merging import find_runs, load_results
from zosga_torch.report import figures, pictures
from zosga_torch.report.figures import differ_in_measurements
from zosga_torch.report.panels import Canvas
from zosga_torch.report.pictures import draw_phases, sides_of, surface_shapes
from zosga_torch.report.plotting import SCREEN_DPI, embed_true_type, save
from zosga_torch.report.runs import Runs, short_key
from zosga_torch.report.styles import AGAINST_A_NUMBER, CURVE_AXES, CURVES, DISTRIBUTIONS, FIGURES, FILES, STYLES, Style
from zosga_torch.report.swept import keys_named, swept_keys
from zosga_torch.report.tables import curves_csv, latex_table, results_csv
from zosga_torch.simulation.output import RunOutput

Names = str | Sequence[str]


def draw(results: Runs, what: str, canvas: Canvas, against: str | None = None, simulation: int = 0) -> list[Axes]:
    """Draw the figure that `what` names, one of `FIGURES`, and return its panels."""
    if what in AGAINST_A_NUMBER:
        return figures.draw_against(results, canvas, what, against)
    if what in DISTRIBUTIONS:
        return figures.draw_distribution(results, canvas, DISTRIBUTIONS[what])
    if what == "user_outage_cdf":
        return figures.draw_user_outage(results, canvas)
    if what == "rate_vs_frequency":
        return figures.draw_over_frequency(results, canvas)
    if what == "map":
        return pictures.draw_map([result.config["scenario"] for result in results], canvas)
    if what == "phases":
        return pictures.draw_phases(results, canvas, simulation)
    if what == "curves":
        return figures.draw_curves(results, canvas, against)
    return figures.draw_gain_curves(results, canvas, against)


def arranged(canvas: Canvas, results: Runs, panels: Names | None, lines: Names | None) -> Canvas:
    """Return the canvas with the user's choice of the settings that make panels, and of those that make lines."""
    varying = results.keys

    def keys_of(argument: str, names: Names) -> list[str]:
        keys = []
        listed: Any = names if isinstance(names, list | tuple) else [names]
        for name in listed:
            named = keys_named(name, varying, results) if isinstance(name, str) else []
            if len(named) != 1:
                known = ", ".join(map(short_key, varying)) or "none does"
                raise InputError(f"{argument} must name settings that vary among these results ({known}); got {name!r}")
            keys += named
        return list(dict.fromkeys(keys))

    panel_keys = None if panels is None else keys_of("panels", panels)
    line_keys = [] if lines is None else keys_of("lines", lines)
    both = [key for key in line_keys if key in (panel_keys or ())]
    if both:
        raise InputError(f"{short_key(both[0])} can make the panels or the lines, and not both")
    return canvas._replace(panel_keys=panel_keys, line_keys=line_keys)


def _outputs(item: Any) -> list[RunOutput]:
    """Return the output of a `Result`, or those of the runs in a folder."""
    output = getattr(item, "_output", None)  # Result cannot be imported here, as it is in a higher layer
    if isinstance(output, RunOutput):
        return [output]
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"plot takes Results or their folders, and Scenarios for a 'map'; got {type(item).__name__}")
    outputs, problems = load_results(find_runs([Path(item).expanduser()]))
    if problems:
        raise InputError("\n".join(problems))
    return outputs


def _scenario_trees(item: Any) -> list[dict[str, Any]]:
    """Return the scenario's settings for a `Scenario`, a `Result`, or each run in a folder."""
    from zosga_torch.scenario.scenario import Scenario, source_of  # loads torch

    if isinstance(item, Scenario):
        return [source_of(item).tree]
    return [output.config["scenario"] for output in _outputs(item)]


def plot(
    results: Any,
    what: str = "curves",
    *,
    against: str | None = None,
    simulation: int = 0,
    axes: Any = None,
    style: str | None = None,
    panels: Names | None = None,
    lines: Names | None = None,
) -> list[Axes]:
    """A figure of `zosga-report`, as a list with Matplotlib axes for each panel.

    By default, settings of the scenario make the panels, and the others the lines.

    Args:
        results: A `Result` or the folder of a run or a sweep, or a list of those. A `"map"` takes a `Scenario` too.
        what: `"curves"` or `"gain_curves"` along the steps; the final `"sum_rate"`, `"gain"`, `"utility"` or
            `"net_sum_rate"` against a swept number; `"sum_rate_cdf"` or `"user_rate_cdf"` of the simulations' means;
            `"outage_cdf"` or `"user_outage_cdf"` over single realizations; `"rate_vs_frequency"`; the `"map"`; or the
            learned `"phases"`.
        against: The swept number, such as `"power_dbm"` or `"elements"`, where there are several. For curves,
            `"measurements"` compares methods at equal cost, in place of `"steps"`.
        simulation: Whose phases to show.
        axes: Your own, one for each panel. By default the figure is a new one of pyplot's.
        style: `"ieee"` for a column or a page of that format, legible in grey. By default your rcParams hold.
        panels: The settings that make the panels, such as `["method"]`. All others make lines, so `[]` gives one panel.
        lines: Settings that make lines in any case, such as `["estimation_error_db"]`.
    """
    require_choice("what", what, FIGURES)
    if style is not None:
        require_choice("style", style, STYLES)
    if against not in (None, *CURVE_AXES) and what in CURVES:
        raise InputError(
            f"against, for {what!r}, must be 'steps' or 'measurements'; got {against!r}. For the final values against "
            "a setting, plot 'sum_rate' or 'gain'"
        )
    if against is not None and what not in CURVES + AGAINST_A_NUMBER:
        raise InputError(f"against is for {', '.join(map(repr, CURVES + AGAINST_A_NUMBER))}, and not for {what!r}")
    if what in ("map", "phases") and (panels is not None or lines is not None):
        raise InputError(f"{what!r} is a picture, and takes neither panels nor lines")
    items = list(results) if hasattr(results, "__iter__") and not isinstance(results, str) else [results]
    if not items:
        raise InputError("there are no results to plot")
    canvas = Canvas(
        axes=None if axes is None else list(np.ravel(axes)), is_shown=True, style=STYLES[style] if style else Style()
    )
    with canvas.style.applied():
        if what == "map":
            scenarios = [tree for item in items for tree in _scenario_trees(item)]
            drawn = pictures.draw_map(scenarios, canvas)
        else:
            outputs = Runs(output for item in items for output in _outputs(item))
            drawn = draw(outputs, what, arranged(canvas, outputs, panels, lines), against, simulation)
    if style is not None:
        for panel in drawn:
            embed_true_type(panel)
    return drawn


FORMATS = (".png", ".pdf")
PRINT_DPI = 400
FILES_CANVAS = Canvas(style=FILES)
TABLES = {"results.csv": results_csv, "curves.csv": curves_csv, "results.tex": latex_table}


def _best_of_each_layout(results: Runs) -> Runs:
    """Return the result with the highest gain for each arrangement of surfaces whose phases can be shown."""
    with_phases = [result for result in results if sides_of(result)]
    best = {}
    for result in sorted(with_phases, key=lambda result: result.rates["gain"]["mean"]):
        layout = repr((surface_shapes(result), *sides_of(result)))
        best[layout] = result
    return Runs(best.values())


def _files_of(results: Runs, what: str, curve_axis: str | None) -> Iterator[tuple[str, str | None]]:
    """Yield the name of each file of a kind of figure, and what is on its horizontal axis, if that is a choice."""
    if what in CURVES:
        yield what, curve_axis or ("measurements" if differ_in_measurements(results) else "steps")
        return
    if what == "rate_vs_frequency" and not any("subcarrier_sum_rate" in result.arrays for result in results):
        return
    if what not in AGAINST_A_NUMBER:
        yield what, None
        return
    # Without a fair objective or pilots, these would repeat the sum rate.
    if what == "utility" and not any(result.utility for result in results):
        return
    if what == "net_sum_rate" and not any(what in result.rates for result in results):
        return
    rate = what.replace("sum_", "")
    for key in swept_keys(results):
        number = re.sub(r"\W", "_", key.removeprefix("scenario."))
        yield f"{rate}_vs_{number}", key


def _write_figure(results: Runs, what: str, key: str | None, canvas: Canvas, stem: Path) -> list[Path]:
    """Draw one figure, save it in each format, and return the paths."""
    style = canvas.style
    with style.applied():
        if what == "phases":
            panels = draw_phases(_best_of_each_layout(results), canvas, among=results)
        else:
            panels = draw(results, what, canvas, key)
        figure = panels[0].figure
        assert isinstance(figure, Figure)
        paths = [stem.with_suffix(suffix) for suffix in FORMATS]
        save(figure, paths, PRINT_DPI if style.page_width else SCREEN_DPI)
    return paths


def write_report(
    results: Runs,
    folder: Path,
    figures: Sequence[str],
    canvas: Canvas = FILES_CANVAS,
    curve_axis: str | None = None,
) -> tuple[list[Path], list[str]]:
    """Write the tables and the figures. Return their paths, and a message about each figure that is left out."""
    folder.mkdir(parents=True, exist_ok=True)
    written = [folder / name for name in TABLES]
    left_out = []
    for path, text_of in zip(written, TABLES.values(), strict=True):
        with atomic_write(path) as file:
            file.write(text_of(results).encode(errors="surrogateescape"))
    for what in figures:
        for name, key in _files_of(results, what, curve_axis):
            try:
                written += _write_figure(results, what, key, canvas, folder / name)
            except InputError as reason:
                left_out.append(f"Left out {name}: {reason}")
    if "phases" in figures:
        has_matrix = any(result.arrays["coefficients"].ndim == 3 and not sides_of(result) for result in results)
        if has_matrix and any(sides_of(result) for result in results):
            left_out.append("Left out the phases of connected surfaces, which have a matrix")
    return written, left_out
