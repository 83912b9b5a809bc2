"""Works out which settings tell a set of results apart."""

import textwrap
from collections.abc import Sequence
from typing import Any

from zosga_torch.simulation.output import RunOutput

NAME_KEYS = ("scenario.name", "method.name", "amplitude.name")
UNITS = {"dbm": "dBm", "db": "dB", "m": "m"}
AXIS_LABELS = {
    "scenario.rician_db": "Rician factor of the IRS links (dB)",
    "scenario.power_dbm": "Transmit power (dBm)",
    "scenario.noise_dbm": "Noise power (dBm)",
    "scenario.irs_shape": "Elements per IRS",
    "scenario.antennas": "Antennas",
    "estimation_error_db": "Channel estimation error (dB)",
}


def comparable(value: Any) -> str:
    """-80 and -80.0 are the same setting."""
    if isinstance(value, list):
        return repr([comparable(item) for item in value])
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def varying_keys(results: Sequence[RunOutput]) -> list[str]:
    """Those that differ, unless the names say it all: where each run has the default of its own scenario or method."""
    departing = {key for result in results for key in result.departures}

    def varies(key: str) -> bool:
        # A run of an earlier release lacks the keys that came later, and so has their defaults.
        values = {comparable(result.settings.get(key, result.defaults.get(key))) for result in results}
        return len(values) > 1 and (key in NAME_KEYS or key in departing)

    def repeats(key: str, other: str) -> bool:
        """Such as the links' Rician factors, which refer to scenario.rician_db."""
        same_name = key.rpartition(".")[2] == other.rpartition(".")[2] != "name"
        return same_name and all(result.settings.get(key) == result.settings.get(other) for result in results)

    keys = {key for result in results for key in result.settings}
    chosen: list[str] = []
    for key in sorted(keys, key=lambda key: ((*NAME_KEYS, key).index(key), key.count("."), key)):
        if varies(key) and not any(repeats(key, other) for other in chosen):
            chosen.append(key)
    return chosen


def shared_departures(results: Sequence[RunOutput]) -> dict[str, Any]:
    """What all runs have alike, and have changed from the defaults."""
    first = results[0]
    keys = [key for key in first.departures if key not in ("simulations", "steps")]
    alike = [k for k in keys if all(comparable(r.settings.get(k)) == comparable(first.settings[k]) for r in results)]
    return {key: first.settings[key] for key in alike}


def short_key(key: str) -> str:
    return key.removesuffix(".name")


def format_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(format_value, value))}]"
    return "null" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def label(result: RunOutput, keys: Sequence[str]) -> str:
    parts = []
    for key in keys or ["method.name"]:
        if result.settings.get(key) is not None or key in result.departures:
            value = textwrap.shorten(format_value(result.settings[key]).replace(",", ", "), 40, placeholder=" ...")
            parts.append(
                value if key in NAME_KEYS else f"{key.removeprefix('scenario.').removeprefix('method.')}={value}"
            )
    return ", ".join(parts)


def as_number(result: RunOutput, key: str) -> float | None:
    value = result.settings.get(key)
    if key == "scenario.irs_shape" and value:
        return value[0] * value[1]
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def swept_numbers(results: Sequence[RunOutput], keys: Sequence[str]) -> list[str]:
    """The keys that can be a figure's horizontal axis. Seeds have no order."""
    return [key for key in keys if key != "seed" and len({as_number(result, key) for result in results} - {None}) > 1]


def axis_label(key: str) -> str:
    stem, _, suffix = key.rpartition("_")
    return AXIS_LABELS.get(key) or (f"{stem} ({UNITS[suffix]})" if stem and suffix in UNITS else key)
