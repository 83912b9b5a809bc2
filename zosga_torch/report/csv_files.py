"""The CSV files of a report. No cell holds a comma, as pgfplots knows no quotes."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zosga_torch.report.comparison import format_value, shared_departures, short_key, varying_keys
from zosga_torch.report.output import RunOutput
from zosga_torch.report.swept import swept
from zosga_torch.report.tables import LATER_RATES, rate_columns, setting_columns
from zosga_torch.surface.catalogue import ROUNDING_BITS

NO_RATE = {"mean": None, "ci95": None}
MOST_CURVE_ROWS = 1000
MOST_NAME_LENGTH = 52
"""MATLAB's names have at most 63 characters."""


def _cell(value: Any) -> Any:
    """Return a value as a cell. Text that a spreadsheet would run as a formula gets a leading quote."""
    if value is None or isinstance(value, int | float):
        return value
    text = format_value(value, " ").replace(",", " ")
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _identifier(result: RunOutput, keys: Sequence[str]) -> str:
    """Join a result's settings into a name for a column, such as `zosga_power_dbm_m5` for -5 dBm."""
    parts = []
    for key in keys:
        value = result.setting(key)
        if value is None:
            continue
        prefix = "" if key.endswith(".name") else key.rpartition(".")[2] + "_"
        parts.append(prefix + format_value(value))
    name = re.sub(r"-(?=\d)", "m", "_".join(parts))
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    if not name[:1].isalpha() or name == "step":
        name = f"run_{name}"
    return name[:MOST_NAME_LENGTH]


def curve_names(results: Sequence[RunOutput]) -> list[str]:
    """Return a distinct identifier for each result, made of the settings that tell the results apart."""
    keys = varying_keys(results) or ["method.name"]
    names = []
    seen: Counter[str] = Counter()
    for result in results:
        name = _identifier(result, keys)
        seen[name] += 1
        names.append(f"{name}__{seen[name]}" if seen[name] > 1 else name)
    return names


def _numeric_columns(results: Sequence[RunOutput]) -> dict[str, list[Any]]:
    """Return a column for each swept list, such as a shape or a position, with the numbers that stand for it."""
    columns = {}
    for key in varying_keys(results):
        if not any(isinstance(result.setting(key), list) for result in results):
            continue
        axis = swept(results, key)
        if axis is not None:
            columns[axis.column] = [int(x) if x is not None and x.is_integer() else x for x in axis.places]
    return columns


def results_csv(results: Sequence[RunOutput]) -> str:
    """Return results.csv, which has a row of settings and final rates for each result."""
    keys = setting_columns(results)
    last_columns = _numeric_columns(results)
    last_columns["curve"] = curve_names(results)
    if any(result.names_its_value for result in results):
        last_columns["label"] = [result.label for result in results]
        last_columns["unit"] = [result.unit for result in results]
    if any(result.utility_unit != result.unit for result in results):
        last_columns["utility_unit"] = [result.utility_unit for result in results]
        last_columns["gain_unit"] = [result.gain_unit for result in results]
    if len({result.measurements_per_step for result in results if result.learns}) > 1:
        last_columns["measurements_per_step"] = [result.measurements_per_step for result in results]
    has_recorded_links = any(result.digest for result in results)
    users = max((len(result.rates["user_rates"]) for result in results if result.utility), default=0)
    rows = []
    for index, result in enumerate(results):
        rates = {name: result.rates.get(name, NO_RATE) for name in rate_columns(results)}
        rounded = result.rates["rounded_sum_rate"]
        rates |= {f"sum_rate_{bits}bit": rounded.get(str(bits), NO_RATE) for bits in ROUNDING_BITS}
        row = {short_key(key): result.setting(key) for key in keys}
        later_cells: dict[str, Any] = {}
        for name, rate in rates.items():
            cells = later_cells if name in LATER_RATES else row
            cells[name] = rate["mean"]
            cells[f"{name}_ci95"] = rate["ci95"]
            if has_recorded_links and name not in LATER_RATES:
                cells[f"{name}_recording_ci95"] = rate.get("recording_ci95")
        user_rates = result.rates["user_rates"]
        for k in range(users):
            row[f"user_{k + 1}_rate"] = user_rates[k] if k < len(user_rates) else None
        row |= shared_departures(results)
        row["folders"] = ";".join(map(str, result.folders))
        row |= later_cells
        row |= {name: column[index] for name, column in last_columns.items()}
        rows.append(row)
    heading = list(rows[0])
    return _text([heading, *[row.values() for row in rows]])


def curves_csv(results: Sequence[RunOutput]) -> str:
    """Return curves.csv, which has a row for each step, and nan past a run's end.

    For long runs, a row holds the means over a window that ends at `step`.
    """
    lengths = [len(result.arrays["curve"]) for result in results]
    window = math.ceil(max(lengths) / MOST_CURVE_ROWS)
    ends = np.union1d(np.arange(window, max(lengths), window), lengths)
    columns: dict[str, list[Any]] = {"step": ends.tolist()}
    for name, result, length in zip(curve_names(results), results, lengths, strict=True):
        edges = np.r_[0, ends[ends <= length]]
        curve = result.shown_curve
        for suffix, values in (("", curve.mean), ("_ci95", curve.ci95)):
            means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
            columns[name + suffix] = [float(f"{x:.6g}") for x in means] + [np.nan] * (len(ends) - len(means))
    return _text([columns, *zip(*columns.values(), strict=True)])
