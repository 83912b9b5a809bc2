"""The table, the CSV and the figures of a set of results."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from zosga_torch.atomic import atomic_write
from zosga_torch.report.comparison import (
    as_number,
    axis_label,
    format_value,
    label,
    short_key,
    swept_numbers,
    varying_keys,
)
from zosga_torch.simulation import plotting as figures
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import format_interval

RATES = ("initial_sum_rate", "sum_rate", "gain")
FORMATS = (".png", ".pdf")


def _columns(results: Sequence[RunOutput]) -> list[str]:
    keys = varying_keys(results) or ["scenario.name", "method.name", "amplitude.name"]
    return keys + [key for key in ("simulations", "steps") if key not in keys]


def table(results: Sequence[RunOutput]) -> str:
    keys = _columns(results)
    rows = [[*map(short_key, keys), *RATES]]
    for result in results:
        settings = [format_value(result.settings[key]) if key in result.settings else "-" for key in keys]
        rows.append(settings + [format_interval(result.rates[name]) for name in RATES])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([*lines, "Rates in bit/s/Hz, with 95% intervals over simulations."])


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = format_value(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def write_csv(results: Sequence[RunOutput], path: Path) -> None:
    keys, rows = _columns(results), []
    for result in results:
        rates = {name: result.rates[name] for name in RATES}
        rates |= {f"sum_rate_{bits}bit": rate for bits, rate in result.rates["rounded_sum_rate"].items()}
        row = {short_key(key): result.settings.get(key) for key in keys}
        for name, rate in rates.items():
            row |= {name: rate["mean"], f"{name}_ci95": rate["ci95"]}
        rows.append(row | {"folders": ";".join(map(str, result.folders))})
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, rows[0]), *[map(_cell, row.values()) for row in rows]])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="surrogateescape"))


def draw_learning_curves(results: Sequence[RunOutput]) -> Axes:
    keys = varying_keys(results)
    return figures.draw_curves([figures.Curve(label(result, keys), result.curve) for result in results])


def draw_final_rates(results: Sequence[RunOutput], key: str) -> Axes:
    others, lines = [other for other in varying_keys(results) if other != key], defaultdict(list)
    for result in results:
        if (x := as_number(result, key)) is not None:
            rate = result.rates["sum_rate"]
            lines[label(result, others)].append((x, rate["mean"], rate["ci95"] or math.nan))
    series = [figures.Series(name, *zip(*sorted(points), strict=True)) for name, points in lines.items()]
    axes = figures.draw(series, axis_label(key), with_markers=True)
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
        figures.save(axes, paths)
        written += paths
    return written
