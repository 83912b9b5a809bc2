"""Settings as dataclasses, checked by pydantic, with errors that name the key."""

import dataclasses
import functools
import math
import os
import re
import sys
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from zosga_torch.checks import MOST_DECIBELS, InputError, must_be, not_a_setting, require_choice
from zosga_torch.plugins import Catalogue, Tree, class_name

MISSING = "???"
"""Hydra's mark for a value that was not given."""
DEMANDS = {
    "list_type": "a list in brackets, such as '{key}=[a,b]'",
    "dataclass_type": "a group of named settings, such as {key}.NAME=VALUE",
}


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """Return a tree's values by their dotted keys, as on the command line."""
    flat: Tree = {}
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def is_array(value: Any) -> bool:
    """Tell whether a value is NumPy's or torch's, without importing torch."""
    torch = sys.modules.get("torch")
    return isinstance(value, np.ndarray | np.generic) or (torch is not None and isinstance(value, torch.Tensor))


def plain(value: Any) -> Any:
    """Convert the tuples, arrays and paths that Python code gives as settings to lists, numbers and strings."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if getattr(value, "requires_grad", False):
        raise InputError(
            "a setting, such as a position, requires a gradient, and would get none; detach it, or compute the links "
            "from it in a ChannelModel of your own"
        )
    if is_array(value):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@functools.cache
def _adapter(schema: type) -> Any:
    import pydantic  # --help does without it

    rules = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, validate_default=True)
    return pydantic.TypeAdapter(tuple[schema], config=rules)  # type: ignore[valid-type]  # a bare one takes no config


def _with_truths_in_words(value: Any) -> Any:
    """Write True and False as words, which only a switch takes. pydantic would take them for the numbers 1 and 0."""
    if isinstance(value, dict):
        return {key: _with_truths_in_words(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_truths_in_words(item) for item in value]
    return str(value).lower() if isinstance(value, bool) else value


def _explained(fault: Any, schema: Any, prefix: str) -> InputError:
    """Return pydantic's first complaint in the words of the command line."""
    place = fault["loc"][1:]
    key = prefix + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if fault["type"] == "missing" or repr(fault["input"]) == repr(MISSING):
        return InputError(f"{key} is missing; set it with {key}=...")
    if fault["type"] == "unexpected_keyword_argument":
        for part in place[:-1]:
            is_group = dataclasses.is_dataclass(schema)
            schema = typing.get_type_hints(schema)[part] if is_group else typing.get_args(schema)[-1]
        return not_a_setting(key, list(schema.__dataclass_fields__))
    if fault["type"] in DEMANDS:
        return must_be(key, DEMANDS[fault["type"]].format(key=key), fault["input"])
    _, should, demand = fault["msg"].partition(" should ")
    complaint = f" must {demand.partition(' after validation')[0]}" if should else f": {fault['msg']}"
    return InputError(f"{key}{complaint}; got {fault['input']!r}")


def typed(schema: type, values: Tree, prefix: str) -> Any:
    """Build the dataclass `schema` from `values`. Errors name a key with `prefix` before it."""
    given = _with_truths_in_words(plain(values))
    try:
        return _adapter(schema).validate_python([given])[0]
    except ValueError as error:  # pydantic's
        raise _explained(error.errors()[0], schema, prefix) from None  # type: ignore[attr-defined]


def with_finite_factors(tree: Tree) -> Tree:
    """Replace a Rician factor or an element's noise of ±∞ dB, or YAML's `.inf`, by ±300, as JSON has no infinity."""

    def finite(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return with_finite_factors(value)
        if str(key).endswith(("rician_db", "surface.noise_dbm")) and re.fullmatch(r"[+-]?\.?inf", str(value), re.I):
            return math.copysign(MOST_DECIBELS, float(str(value).replace(".", "")))
        return value

    return {key: finite(key, value) for key, value in tree.items()}


def named_plugin(values: Tree, group: str) -> Tree:
    """Return the settings of a user's class, with a `name`. By default that is the class's."""
    target = values.get("_target_", MISSING)
    if target == MISSING:
        raise InputError(f"{group}._target_ is missing; name your class, such as {group}._target_=my_package.MyClass")
    return values | {"name": str(values.get("name") or class_name(target).rpartition(".")[2])}


def parse_choice(values: Tree, group: str, ours: Catalogue) -> Tree:
    """Return the checked settings of the group `method`, `objective` or `surface`, with every option."""
    if "_target_" in values:
        return named_plugin(values, group)
    require_choice(f"{group}.name", values.get("name"), ours)
    values = {key: with_finite_factors({f"{group}.{key}": value}).popitem()[1] for key, value in values.items()}
    return dataclasses.asdict(typed(ours[values["name"]].options, values, f"{group}."))
