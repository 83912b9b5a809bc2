"""The CSV files of a report. No cell holds a comma, as pgfplots knows no quotes."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zosga_torch.report.comparison import format_value, shared_departures, short_key, varying_keys
from zosga_torch.report.swept import swept
from zosga_torch.report.tables import LATER_RATES, rate_columns, setting_columns
from zosga_torch.simulation.output import RunOutput

MOST_CURVE_ROWS, MOST_NAME_LENGTH = 1000, 52
"""MATLAB's names have at most 63 characters."""


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = format_value(value, " ")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def _text(rows: Iterable[Iterable[Any]]) -> str:
    csv.writer(text := io.StringIO()).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def curve_names(results: Sequence[RunOutput]) -> list[str]:
    """Each is an identifier, made of the settings that tell the results apart."""
    keys, names, seen = varying_keys(results), [], Counter[str]()
    for result in results:
        parts = [
            format_value(value) if key.endswith(".name") else f"{key.rpartition('.')[2]}_{format_value(value)}"
            for key in keys or ["method.name"]
            if (value := result.setting(key)) is not None
        ]
        name = re.sub(r"[^A-Za-z0-9]+", "_", re.sub(r"-(?=\d)", "m", "_".join(parts))).strip("_")
        seen[name := (name if name[:1].isalpha() and name != "step" else f"run_{name}")[:MOST_NAME_LENGTH]] += 1
        names.append(f"{name}__{seen[name]}" if seen[name] > 1 else name)
    return names


def _numeric_columns(results: Sequence[RunOutput]) -> dict[str, list[Any]]:
    """For each swept list, such as a shape or a position, the number that a figure draws it at."""
    lists = [key for key in varying_keys(results) if any(isinstance(result.setting(key), list) for result in results)]
    axes = [axis for key in lists if (axis := swept(results, key))]
    return {axis.column: [x if x is None or not x.is_integer() else int(x) for x in axis.places] for axis in axes}


def results_csv(results: Sequence[RunOutput]) -> str:
    keys, numbers, rows = setting_columns(results), _numeric_columns(results), []
    numbers["curve"] = curve_names(results)
    for index, result in enumerate(results):
        rates = {name: result.rates.get(name, {"mean": None, "ci95": None}) for name in rate_columns(results)}
        rates |= {f"sum_rate_{bits}bit": rate for bits, rate in result.rates["rounded_sum_rate"].items()}
        row, later = {short_key(key): result.setting(key) for key in keys}, dict[str, Any]()
        for name, rate in rates.items():
            cells = {name: rate["mean"], f"{name}_ci95": rate["ci95"]}
            if any(other.digest for other in results) and name not in LATER_RATES:
                cells[f"{name}_recording_ci95"] = rate.get("recording_ci95")
            (later if name in LATER_RATES else row).update(cells)
        for k in range(max((len(other.rates["user_rates"]) for other in results if other.utility), default=0)):
            row[f"user_{k + 1}_rate"] = next(iter(result.rates["user_rates"][k:]), None)
        row |= shared_departures(results) | {"folders": ";".join(map(str, result.folders))}
        rows.append(row | later | {name: column[index] for name, column in numbers.items()})
    return _text([rows[0], *[row.values() for row in rows]])


def curves_csv(results: Sequence[RunOutput]) -> str:
    """A row for each step, or for longer runs the means over a window that ends at `step`. Past a run's end is nan."""
    lengths = [len(result.arrays["curve"]) for result in results]
    ends = np.union1d(np.arange(0, max(lengths), -(-max(lengths) // MOST_CURVE_ROWS))[1:], lengths)
    columns: dict[str, list[Any]] = {"step": ends.tolist()}
    for name, result, length in zip(curve_names(results), results, lengths, strict=True):
        edges, curve = np.r_[0, ends[ends <= length]], result.shown_curve
        for suffix, values in (("", curve.mean), ("_ci95", curve.ci95)):
            means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
            columns[name + suffix] = [float(f"{x:.6g}") for x in means] + [np.nan] * (len(ends) - len(means))
    return _text([columns, *zip(*columns.values(), strict=True)])
