"""Works out which settings tell a set of results apart."""

from collections.abc import Sequence
from typing import Any

from zosga_torch.simulation.output import RunOutput

NAME_KEYS = ("scenario.name", "method.name", "amplitude.name", "objective.name")


def comparable(value: Any) -> str:
    """-80 and -80.0 are the same setting."""
    if isinstance(value, list):
        return repr([comparable(item) for item in value])
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def varying_keys(results: Sequence[RunOutput]) -> list[str]:
    """Those that differ, unless the names say it all: where each run has the default of its own scenario or method."""
    departing = {key for result in results for key in result.departures}

    def varies(key: str) -> bool:
        values = {comparable(result.setting(key)) for result in results}
        return len(values) > 1 and (key in NAME_KEYS or key in departing)

    def repeats(key: str, other: str) -> bool:
        """Such as the links' Rician factors, which refer to scenario.rician_db."""
        is_its_default = other == f"scenario.{key.rpartition('.')[2]}" and key.startswith("scenario.")
        return is_its_default and all(result.settings.get(key) == result.settings.get(other) for result in results)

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


def format_value(value: Any, separator: str = ",") -> str:
    if isinstance(value, list):
        return f"[{separator.join(format_value(item, separator) for item in value)}]"
    return "null" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
