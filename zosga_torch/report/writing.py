"""The files of a report."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from zosga_torch.atomic import atomic_write
from zosga_torch.checks import InputError
from zosga_torch.plotting import save
from zosga_torch.report.api import AGAINST_A_NUMBER, draw
from zosga_torch.report.csv_files import curves_csv, results_csv
from zosga_torch.report.latex import latex_table
from zosga_torch.report.panels import Canvas
from zosga_torch.report.pictures import draw_phases, sides_of, surface_shapes
from zosga_torch.report.swept import swept_keys
from zosga_torch.simulation.output import RunOutput
from zosga_torch.styles import FILES, Style

FORMATS, PRINT_DPI = (".png", ".pdf"), 400
TABLES = {"results.csv": results_csv, "curves.csv": curves_csv, "results.tex": latex_table}


def _best_of_each_layout(results: Sequence[RunOutput]) -> list[RunOutput]:
    by_gain = sorted(filter(sides_of, results), key=lambda result: result.rates["gain"]["mean"])
    return list({repr((surface_shapes(result), *sides_of(result))): result for result in by_gain}.values())


def _files_of(results: Sequence[RunOutput], what: str) -> Iterator[tuple[str, str | None]]:
    """Each one's name, and its swept key."""
    if what == "rate_vs_frequency" and not any("subcarrier_sum_rate" in result.arrays for result in results):
        return
    if what not in AGAINST_A_NUMBER:
        yield what, None
        return
    # Without a fair objective or pilots, these would repeat the sum rate.
    is_idle = {
        "utility": not any(r.utility for r in results),
        "net_sum_rate": not any(what in r.rates for r in results),
    }
    for key in [] if is_idle.get(what) else swept_keys(results):
        yield what.replace("sum_", "") + "_vs_" + re.sub(r"\W", "_", key.removeprefix("scenario.")), key


def _write_figure(results: Sequence[RunOutput], what: str, key: str | None, style: Style, stem: Path) -> list[Path]:
    with style.applied():
        if what == "phases":
            panels = draw_phases(_best_of_each_layout(results), Canvas(style=style), among=results)
        else:
            panels = draw(results, what, Canvas(style=style), key)
        figure = panels[0].figure
        assert isinstance(figure, Figure)
        save(figure, paths := [stem.with_suffix(suffix) for suffix in FORMATS], *[PRINT_DPI] * bool(style.page_width))
    return paths


def write_report(
    results: Sequence[RunOutput], folder: Path, figures: Sequence[str], style: Style = FILES
) -> tuple[list[Path], list[str]]:
    """The files, and why a figure is not among them."""
    folder.mkdir(parents=True, exist_ok=True)
    written, left_out = [folder / name for name in TABLES], []
    for path, text_of in zip(written, TABLES.values(), strict=True):
        with atomic_write(path) as file:
            file.write(text_of(results).encode(errors="surrogateescape"))
    for what in figures:
        for name, key in _files_of(results, what):
            try:
                written += _write_figure(results, what, key, style, folder / name)
            except InputError as reason:
                left_out.append(f"Left out {name}: {reason}")
    if "phases" in figures and any(r.arrays["coefficients"].ndim == 3 and not sides_of(r) for r in results):
        left_out += ["Left out the phases of connected surfaces, which have a matrix"] * any(map(sides_of, results))
    return written, left_out
