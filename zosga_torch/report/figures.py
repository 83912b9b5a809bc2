"""The figures of a set of results, and the files of a report."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from zosga_torch.report.comparison import as_number, axis_label, label, swept_numbers, varying_keys
from zosga_torch.report.tables import write_csv
from zosga_torch.simulation import plotting
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import total_ci95

FORMATS = (".png", ".pdf")


def draw_learning_curves(results: Sequence[RunOutput]) -> Axes:
    keys = varying_keys(results)
    axes = plotting.draw_curves([plotting.Curve(label(result, keys), result.curve) for result in results])
    axes.set_ylabel(plotting.curve_label(results))
    return axes


def draw_final_rates(results: Sequence[RunOutput], key: str) -> Axes:
    others, lines = [other for other in varying_keys(results) if other != key], defaultdict(list)
    for result in results:
        if (x := as_number(result, key)) is not None:
            rate = result.rates["sum_rate"]
            lines[label(result, others)].append((x, rate["mean"], total_ci95(rate)))
    series = [plotting.Series(name, *zip(*sorted(points), strict=True)) for name, points in lines.items()]
    axes = plotting.draw(series, axis_label(key), with_markers=True)
    numbers = [x for line in series for x in line.x]
    if min(numbers) > 0 and max(numbers) >= 50 * min(numbers) and not key.endswith(("_db", "_dbm")):
        axes.set_xscale("log")
    return axes


def write_report(results: Sequence[RunOutput], folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    written = [folder / "results.csv"]
    write_csv(results, written[0])
    drawings = {"curves": draw_learning_curves(results)}
    for key in swept_numbers(results, varying_keys(results)):
        drawings["rate_vs_" + re.sub(r"\W", "_", key.removeprefix("scenario."))] = draw_final_rates(results, key)
    for name, axes in drawings.items():
        paths = [folder / f"{name}{suffix}" for suffix in FORMATS]
        plotting.save(axes, paths)
        written += paths
    return written
