"""The files of a report."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from zosga_torch.atomic import atomic_write
from zosga_torch.checks import InputError
from zosga_torch.report.api import draw
from zosga_torch.report.figures import differ_in_measurements
from zosga_torch.report.latex import latex_table
from zosga_torch.report.panels import Canvas
from zosga_torch.report.pictures import draw_phases, sides_of, surface_shapes
from zosga_torch.report.plotting import SCREEN_DPI, save
from zosga_torch.report.runs import Runs
from zosga_torch.report.styles import AGAINST_A_NUMBER, CURVES, FILES
from zosga_torch.report.swept import swept_keys
from zosga_torch.report.tables import curves_csv, results_csv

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
