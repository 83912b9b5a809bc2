"""The table of a set of results."""

from collections.abc import Sequence

from zosga_torch.objectives.catalogue import RATE_UNIT
from zosga_torch.report.comparison import (
    format_value,
    shared_departures,
    short_key,
    varying_keys,
)
from zosga_torch.report.output import RunOutput, gain_in_words, in_a_sentence
from zosga_torch.report.statistics import describe_samples, format_interval, format_power

LATER_RATES = ("outage_rate", "radiated_power", "infeasible_share", "trajectory_mean")
"""The columns that follow the other rates, where a result has them."""
NOTES = {
    "outage_rate": "The outage rate is the sum rate that 95% of single realizations reach.",
    "radiated_power": "The radiated power is that of the surfaces, in watts.",
    "infeasible_share": "An infeasible realization counts as the power limit plus its SINRs' shortfall in dB.",
    "trajectory_mean": "The trajectory mean is that of the learning curve over all steps.",
}
OLD_RECORDING = "an earlier release stored this run without the recording's own sampling error, which can be far larger"


def setting_columns(results: Sequence[RunOutput]) -> list[str]:
    """Return the keys of the settings that a table shows."""
    keys = varying_keys(results) or ["scenario.name", "method.name", "surface.name"]
    return keys + [key for key in ("simulations", "steps") if key not in keys]


def rate_columns(results: Sequence[RunOutput]) -> list[str]:
    """Return the names of the rates that a table shows, in their order."""
    names = ["initial_sum_rate", "sum_rate"]
    if any("net_sum_rate" in result.rates for result in results):
        names.append("net_sum_rate")
    if any(result.utility for result in results):
        names += ["jain_index", "initial_utility", "utility"]
    names.append("gain")
    names += [name for name in LATER_RATES if any(name in result.rates for result in results)]
    return names


def rate_text(result: RunOutput, name: str) -> str:
    if name not in result.rates:
        return "-"
    if name == "radiated_power":
        return format_power(result.rates[name])
    return format_interval(result.rates[name])


def _headings(results: Sequence[RunOutput]) -> list[str]:
    """Return the headings of the rates' columns, with the objectives' own label if they share one."""
    labels = {result.label for result in results}
    if len(labels) > 1:
        return rate_columns(results)
    label = "_".join(in_a_sentence(labels.pop()).split())
    return [name.replace("sum_rate", label) for name in rate_columns(results)]


def notes_on_units(results: Sequence[RunOutput]) -> list[str]:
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


def notes_on_utilities(results: Sequence[RunOutput]) -> list[str]:
    """Return a sentence for each objective that has a utility."""
    notes = []
    for result in [result for result in results if result.utility]:
        unit = "" if result.utility_unit == RATE_UNIT else f" in {result.utility_unit}"
        name = result.settings["objective.name"]
        notes.append(f"The utility of {name} is the {result.utility}{unit}, and {gain_in_words(result)}.")
    return list(dict.fromkeys(notes))


def table(results: Sequence[RunOutput]) -> str:
    """Return the table for the terminal: a row for each result, and notes on how to read it."""
    keys = setting_columns(results)
    rows = [[*map(short_key, keys), *_headings(results)]]
    for result in results:
        known = result.defaults | result.settings
        settings = [format_value(known[key]) if key in known else "-" for key in keys]
        rows.append(settings + [rate_text(result, name) for name in rate_columns(results)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    shared = shared_departures(results)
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
