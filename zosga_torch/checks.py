"""Checks of plain settings, with messages that name the setting and what it takes."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real

MOST_DECIBELS = 300


class InputError(ValueError):
    """Something that the user can mend. The commands print it without a traceback."""


class SettingError(InputError):
    """An invalid setting. The message begins with `key`, so a caller may prefix it with the setting's group."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class KernelUnavailableError(RuntimeError):
    """The fused backend cannot serve this call. The message says why."""


def must_be(key: str, demand: str, value: object) -> SettingError:
    return SettingError(f"{key} must be {demand}; got {value!r}", key)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise must_be(name, f"one of {', '.join(choices)}", value)


def not_a_setting(key: str, known: Collection[str]) -> InputError:
    """Return the error for an unknown key, which suggests the closest known one."""
    close = difflib.get_close_matches(key.rpartition(".")[2], known, 1)
    remedy = f"did you mean {close[0]}?" if close else f"there are {', '.join(known)}"
    return InputError(f"{key} is not a setting; {remedy}")


def require_count(name: str, value: object, least: int = 1, most: int = 2**31 - 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or not least <= int(value) <= most:
        raise must_be(name, f"a whole number from {least} to {most}", value)


def require_number(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or not -math.inf < float(value) < math.inf:
        raise must_be(name, "a finite number", value)
    if not least <= float(value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise must_be(name, bounds, value)


def require_positive(name: str, value: float) -> None:
    require_number(name, value)
    if value <= 0:
        raise must_be(name, "above 0", value)
