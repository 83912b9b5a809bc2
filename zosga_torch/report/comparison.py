"""Works out which settings tell a set of results apart."""

from collections.abc import Sequence
from typing import Any

from zosga_torch.report.output import RunOutput

NAME_KEYS = ("scenario.name", "method.name", "surface.name", "objective.name")


def comparable(value: Any) -> str:
    """Return a text by which to compare settings, so that -80 and -80.0 are the same."""
    if isinstance(value, list):
        return repr([comparable(item) for item in value])
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def concerned_by(key: str, results: Sequence[RunOutput]) -> Sequence[RunOutput]:
    """Return the results to which a key matters. A baseline's steps do not, beside methods that learn."""
    learners = [result for result in results if result.learns]
    return learners if key == "steps" and learners else results


def varying_keys(results: Sequence[RunOutput]) -> list[str]:
    """Return the keys that tell the results apart, the names first.

    A key is left out if each run has the default of its own scenario or method, as the names then say it all.
    """
    departing = {key for result in results for key in result.changed_keys}

    def varies(key: str) -> bool:
        values = {comparable(result.setting(key)) for result in concerned_by(key, results)}
        return len(values) > 1 and (key in NAME_KEYS or key in departing)

    def repeats(key: str, other: str) -> bool:
        """Tell whether `key` only follows `other`, as a link's Rician factor follows scenario.rician_db."""
        is_its_default = other == f"scenario.{key.rpartition('.')[2]}" and key.startswith("scenario.")
        return is_its_default and all(result.settings.get(key) == result.settings.get(other) for result in results)

    def order(key: str) -> tuple[int, int, str]:
        rank = NAME_KEYS.index(key) if key in NAME_KEYS else len(NAME_KEYS)
        return rank, key.count("."), key

    keys = {key for result in results for key in result.settings}
    chosen: list[str] = []
    for key in sorted(keys, key=order):
        if varies(key) and not any(repeats(key, other) for other in chosen):
            chosen.append(key)
    return chosen


def shared_departures(results: Sequence[RunOutput]) -> dict[str, Any]:
    """Return the settings that differ from the defaults, and are the same in all runs."""
    first = results[0]
    shared = {}
    for key in first.changed_keys:
        if key in ("simulations", "steps"):
            continue
        value = first.settings[key]
        if all(comparable(result.settings.get(key)) == comparable(value) for result in results):
            shared[key] = value
    return shared


def short_key(key: str) -> str:
    return key.removesuffix(".name")


def format_value(value: Any, separator: str = ",") -> str:
    """Write a setting's value as on the command line."""
    if isinstance(value, list):
        return f"[{separator.join(format_value(item, separator) for item in value)}]"
    if value is None:
        return "null"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
