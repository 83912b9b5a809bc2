"""The table and the CSV of a set of results."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zosga_torch.atomic import atomic_write
from zosga_torch.report.comparison import (
    format_value,
    shared_departures,
    short_key,
    varying_keys,
)
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import describe_samples, format_interval

RATES = ("initial_sum_rate", "sum_rate", "gain")
OLD_RECORDING = "an earlier release stored this run without the recording's own sampling error, which can be far larger"


def _columns(results: Sequence[RunOutput]) -> list[str]:
    keys = varying_keys(results) or ["scenario.name", "method.name", "amplitude.name"]
    return keys + [key for key in ("simulations", "steps") if key not in keys]


def _rates(results: Sequence[RunOutput]) -> list[str]:
    names = [*RATES[:2], *["net_sum_rate"] * any("net_sum_rate" in result.rates for result in results)]
    return [*names, *["jain_index", "initial_utility", "utility"] * any(result.utility for result in results), RATES[2]]


def table(results: Sequence[RunOutput]) -> str:
    keys = _columns(results)
    rows = [[*map(short_key, keys), *_rates(results)]]
    for result in results:
        settings = [
            format_value(result.setting(key)) if key in result.defaults | result.settings else "-" for key in keys
        ]
        rows.append(
            settings
            + [format_interval(result.rates[name]) if name in result.rates else "-" for name in _rates(results)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    if shared := shared_departures(results):
        lines.append("All have " + " ".join(f"{key}={format_value(value)}" for key, value in shared.items()))
    lines.append("Rates in bit/s/Hz, with 95% intervals over simulations.")
    if any(result.is_weighted for result in results):
        lines.append("Sum rates are weighted by scenario.weights; inverse_direct_gain's weights sum to 1.")
    utilities = {result.settings["objective.name"]: result.utility for result in results if result.utility}
    lines += [f"The utility of {name} is the {words}, and the gain is in that." for name, words in utilities.items()]
    recorded = [result.arrays for result in results if result.digest]
    notes = [describe_samples(arrays) if "sample_counts" in arrays else OLD_RECORDING for arrays in recorded]
    return "\n".join([*lines, *[f"Recorded links: {note}." for note in dict.fromkeys(notes)]])


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = format_value(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def write_csv(results: Sequence[RunOutput], path: Path) -> None:
    keys, rows = _columns(results), []
    for result in results:
        rates = {name: result.rates.get(name, {"mean": None, "ci95": None}) for name in _rates(results)}
        rates |= {f"sum_rate_{bits}bit": rate for bits, rate in result.rates["rounded_sum_rate"].items()}
        row = {short_key(key): result.setting(key) for key in keys}
        for name, rate in rates.items():
            row |= {name: rate["mean"], f"{name}_ci95": rate["ci95"]}
            if any(other.digest for other in results):
                row[f"{name}_recording_ci95"] = rate.get("recording_ci95")
        for k in range(max((len(other.rates["user_rates"]) for other in results if other.utility), default=0)):
            row[f"user_{k + 1}_rate"] = next(iter(result.rates["user_rates"][k:]), None)
        rows.append(row | shared_departures(results) | {"folders": ";".join(map(str, result.folders))})
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, rows[0]), *[map(_cell, row.values()) for row in rows]])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="surrogateescape"))
