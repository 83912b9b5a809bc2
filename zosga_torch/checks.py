"""Checks of plain settings, with messages that name the setting and what it takes."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Something that the user can mend. The commands print it without a traceback."""


class KernelUnavailableError(RuntimeError):
    """The fused backend cannot serve this call. The message says why."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def not_a_setting(key: str, known: Collection[str]) -> InputError:
    close = difflib.get_close_matches(key.rpartition(".")[2], known, 1)
    remedy = f"did you mean {close[0]}?" if close else f"there are {', '.join(known)}"
    return InputError(f"{key} is not a setting; {remedy}")


def require_count(name: str, value: object, least: int = 1, most: int = 2**31 - 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}; got {value!r}")


def require_number(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or not -math.inf < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number; got {value!r}")
    if not least <= float(value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {bounds}; got {value!r}")


def require_positive(name: str, value: float) -> None:
    require_number(name, value)
    if value <= 0:
        raise InputError(f"{name} must be above 0; got {value!r}")
