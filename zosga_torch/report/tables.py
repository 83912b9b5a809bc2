"""The table of a set of results."""

from collections.abc import Sequence

from zosga_torch.report.comparison import (
    format_value,
    shared_departures,
    short_key,
    varying_keys,
)
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import describe_samples, format_interval, format_power

RATES = ("initial_sum_rate", "sum_rate", "gain")
LATER_RATES = ("outage_rate", "radiated_power")
NOTES = {
    "outage_rate": "The outage rate is the sum rate that 95% of single realizations reach.",
    "radiated_power": "The radiated power is that of the surfaces, in watts.",
}
OLD_RECORDING = "an earlier release stored this run without the recording's own sampling error, which can be far larger"


def setting_columns(results: Sequence[RunOutput]) -> list[str]:
    keys = varying_keys(results) or ["scenario.name", "method.name", "amplitude.name"]
    return keys + [key for key in ("simulations", "steps") if key not in keys]


def rate_columns(results: Sequence[RunOutput]) -> list[str]:
    names = [*RATES[:2], *["net_sum_rate"] * any("net_sum_rate" in result.rates for result in results)]
    later = [name for name in LATER_RATES if any(name in result.rates for result in results)]
    return [
        *names,
        *["jain_index", "initial_utility", "utility"] * any(result.utility for result in results),
        RATES[2],
        *later,
    ]


def rate_text(result: RunOutput, name: str) -> str:
    return (
        (format_power if name == "radiated_power" else format_interval)(result.rates[name])
        if name in result.rates
        else "-"
    )


def table(results: Sequence[RunOutput]) -> str:
    keys = setting_columns(results)
    rows = [[*map(short_key, keys), *rate_columns(results)]]
    for result in results:
        settings = [
            format_value(result.setting(key)) if key in result.defaults | result.settings else "-" for key in keys
        ]
        rows.append(settings + [rate_text(result, name) for name in rate_columns(results)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    if shared := shared_departures(results):
        lines.append("All have " + " ".join(f"{key}={format_value(value)}" for key, value in shared.items()))
    lines.append("Rates in bit/s/Hz, with 95% intervals over simulations.")
    lines += [note for name, note in NOTES.items() if name in rows[0]]
    if any(result.is_weighted for result in results):
        lines.append("Sum rates are weighted by scenario.weights; inverse_direct_gain's weights sum to 1.")
    utilities = {result.settings["objective.name"]: result.utility for result in results if result.utility}
    lines += [f"The utility of {name} is the {words}, and the gain is in that." for name, words in utilities.items()]
    recorded = [result.arrays for result in results if result.digest]
    notes = [describe_samples(arrays) if "sample_counts" in arrays else OLD_RECORDING for arrays in recorded]
    return "\n".join([*lines, *[f"Recorded links: {note}." for note in dict.fromkeys(notes)]])
