"""A report's tables: for the terminal, as CSV and for LaTeX. No CSV cell holds a comma, as pgfplots knows no quotes."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zosga_torch.objectives.catalogue import RATE_UNIT
from zosga_torch.report.labels import (
    capitalised,
    describe,
    quantity,
    rate_label,
    start_name,
    utility_label,
    value_name,
    with_units,
)
from zosga_torch.report.runs import LATER_RATES, Runs, format_value, short_key
from zosga_torch.report.swept import swept
from zosga_torch.simulation.output import RunOutput, gain_in_words, in_a_sentence
from zosga_torch.simulation.statistics import describe_samples, format_interval, format_power, total_ci95
from zosga_torch.surface.catalogue import ROUNDING_BITS

NOTES = {
    "outage_rate": "The outage rate is the sum rate that 95% of single realizations reach.",
    "radiated_power": "The radiated power is that of the surfaces, in watts.",
    "infeasible_share": "An infeasible realization counts with a rate of 0, or for min_power as the power limit plus "
    "its SINRs' shortfall in dB.",
    "trajectory_mean": "The trajectory mean is that of the learning curve over all steps.",
}
OLD_RECORDING = "an earlier release stored this run without the recording's own sampling error, which can be far larger"


def setting_columns(results: Runs) -> list[str]:
    """Return the keys of the settings that a table shows."""
    keys = results.keys or ["scenario.name", "method.name", "surface.name"]
    return keys + [key for key in ("simulations", "steps") if key not in keys]


def rate_text(result: RunOutput, name: str) -> str:
    if name not in result.rates:
        return "-"
    if name == "radiated_power":
        return format_power(result.rates[name])
    return format_interval(result.rates[name])


def _headings(results: Runs) -> list[str]:
    """Return the headings of the rates' columns, with the objectives' own label if they share one."""
    labels = {result.label for result in results}
    if len(labels) > 1:
        return results.rate_names
    label = "_".join(in_a_sentence(labels.pop()).split())
    return [name.replace("sum_rate", label) for name in results.rate_names]


def notes_on_units(results: Runs) -> list[str]:
    """Return sentences that say what the numbers of a table are."""
    if not any(result.names_its_value for result in results):
        return [f"Rates in {RATE_UNIT}, with 95% intervals over simulations."]
    notes = ["The intervals are of 95%, over simulations."]
    for result in results:
        unit = f", in {result.unit}" if result.unit else ""
        notes.append(
            f"With {result.settings['objective.name']}, the values are the {in_a_sentence(result.label)}{unit}."
        )
    return list(dict.fromkeys(notes))


def notes_on_utilities(results: Runs) -> list[str]:
    """Return a sentence for each objective that has a utility."""
    notes = []
    for result in [result for result in results if result.utility]:
        unit = "" if result.utility_unit == RATE_UNIT else f" in {result.utility_unit}"
        name = result.settings["objective.name"]
        notes.append(f"The utility of {name} is the {result.utility}{unit}, and {gain_in_words(result)}.")
    return list(dict.fromkeys(notes))


def table(results: Runs) -> str:
    """Return the table for the terminal: a row for each result, and notes on how to read it."""
    keys = setting_columns(results)
    rows = [[*map(short_key, keys), *_headings(results)]]
    for result in results:
        known = result.defaults | result.settings
        settings = [format_value(known[key]) if key in known else "-" for key in keys]
        rows.append(settings + [rate_text(result, name) for name in results.rate_names])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    shared = results.shared
    if shared:
        lines.append("All have " + " ".join(f"{key}={format_value(value)}" for key, value in shared.items()))
    lines += notes_on_units(results)
    lines += [note for name, note in NOTES.items() if name in rows[0]]
    if any(result.is_weighted for result in results):
        lines.append("Sum rates are weighted by scenario.weights; inverse_direct_gain's weights sum to 1.")
    lines += notes_on_utilities(results)
    recorded = [result.arrays for result in results if result.digest]
    notes = [describe_samples(arrays) or OLD_RECORDING for arrays in recorded]
    lines += [f"Recorded links: {note}." for note in dict.fromkeys(notes)]
    return "\n".join(lines)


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


def curve_names(results: Runs) -> list[str]:
    """Return a distinct identifier for each result, made of the settings that tell the results apart."""
    keys = results.keys or ["method.name"]
    names = []
    seen: Counter[str] = Counter()
    for result in results:
        name = _identifier(result, keys)
        seen[name] += 1
        names.append(f"{name}__{seen[name]}" if seen[name] > 1 else name)
    return names


def _numeric_columns(results: Runs) -> dict[str, list[Any]]:
    """Return a column for each swept list, such as a shape or a position, with the numbers that stand for it."""
    columns = {}
    for key in results.keys:
        if not any(isinstance(result.setting(key), list) for result in results):
            continue
        axis = swept(results, key)
        if axis is not None:
            columns[axis.column] = [int(x) if x is not None and x.is_integer() else x for x in axis.places]
    return columns


def results_csv(results: Runs) -> str:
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
        rates = {name: result.rates.get(name, NO_RATE) for name in results.rate_names}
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
        row |= results.shared
        row["folders"] = ";".join(map(str, result.folders))
        row |= later_cells
        row |= {name: column[index] for name, column in last_columns.items()}
        rows.append(row)
    heading = list(rows[0])
    return _text([heading, *[row.values() for row in rows]])


def curves_csv(results: Runs) -> str:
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


ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would belong to the line break
    "*": "{*}",
    "−": "$-$",
    "–": "--",
    "×": r"$\times$",
}
HEADINGS = {
    "scenario.name": "Scenario",
    "method.name": "Method",
    "surface.name": "Surface",
    "objective.name": "Objective",
    "scenario.irs_irs.blocked": "Reflection",
    "net_sum_rate": "Net rate",
    "jain_index": "Jain's index",
    "initial_utility": "Initial utility",
    "outage_rate": "5% outage",
    "radiated_power": "Radiated (mW)",
    "infeasible_share": "Infeasible share",
    "trajectory_mean": "Mean over the way",
}


def escaped(text: str) -> str:
    """Return text as one line that LaTeX prints literally."""
    return "".join(ESCAPES.get(character, character) for character in re.sub(r"[\s\x00-\x1f]+", " ", text))


def _rate_cell(result: RunOutput, name: str) -> str:
    """Return a rate's mean and its 95% interval, in math mode."""
    if name not in result.rates:
        return "--"
    factor = 1000 if name == "radiated_power" else 1  # W to mW
    mean = factor * result.rates[name]["mean"]
    spread = factor * total_ci95(result.rates[name])
    decimals = 3 if abs(mean) >= 0.01 or not mean else 3 - math.floor(math.log10(abs(mean)))
    if math.isnan(spread):
        return f"${mean:.{decimals}f}$"
    return rf"${mean:.{decimals}f} \pm {spread:.{decimals}f}$"


def _setting_column(results: Runs, key: str) -> list[str]:
    """Return a setting's column, from its heading down: numbers where a figure has them, and else words."""
    axis = swept(results, key)
    if axis is not None:
        cells = ["--" if x is None else axis.limits.get(x, f"${x:.12g}$") for x in axis.places]
        return [escaped(axis.label), *cells]
    heading = HEADINGS.get(key) or capitalised(quantity(key)[0])
    cells = [describe(result, [key], results).removeprefix(f"{heading} ") for result in results]
    blank = "Single" if heading == "Reflection" else "--"
    return [escaped(heading), *[escaped(cell) or blank for cell in cells]]


def latex_table(results: Runs) -> str:
    """Return results.tex, a tabular with a row for each result."""
    keys = results.keys or ["method.name"]
    if "method.name" in keys:  # the method's label says whether it is adaptive
        keys = [key for key in keys if key != "method.adaptive"]
    headings = HEADINGS | {"initial_sum_rate": capitalised(start_name(results))}
    headings["sum_rate"] = value_name(results)
    columns = [_setting_column(results, key) for key in keys]
    units = {result.unit for result in results}
    if len(units) > 1:
        columns.append(["Unit", *[escaped(result.unit) or "--" for result in results]])
    elif units != {RATE_UNIT}:
        headings["sum_rate"] = rate_label(results)
    if any(result.utility_unit != result.unit for result in results):
        headings["initial_utility"] = f"Initial {in_a_sentence(utility_label(results))}"
        headings["utility"] = utility_label(results)
        headings["gain"] = with_units("Gain", [result.gain_unit for result in results])
    alignment = "l" * len(columns) + "r" * len(results.rate_names)
    for name in results.rate_names:
        heading = escaped(headings.get(name, capitalised(name)))
        columns.append([heading, *[_rate_cell(result, name) for result in results]])
    rows = [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)]
    note = f"Rates are in {RATE_UNIT}, with 95% intervals." if units == {RATE_UNIT} else "The intervals are of 95%."
    lines = [
        rf"% It needs \usepackage{{booktabs}}. {note}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        rows[0],
        r"\midrule",
        *rows[1:],
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
