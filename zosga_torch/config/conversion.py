"""Converts a tree of plain values to a dataclass of settings, with errors that name the key.

It accepts what Hydra's structured configs accept, such as "5" for 5 and "yes" for true. A field's limits stand in its
type, as `Annotated[float, check]`, where `check(key, value)` raises.
"""

import dataclasses
import functools
import types
import typing
from typing import Annotated, Any

from zosga_torch.checks import InputError, must_be, not_a_setting
from zosga_torch.config.keys import plain
from zosga_torch.plugins import Tree

MISSING = "???"
"""Hydra's mark for a value that was not given."""
TRUTHS = dict.fromkeys(["true", "yes", "y", "on"], True) | dict.fromkeys(["false", "no", "n", "off"], False)
DEMANDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def _with_whole_numbers(value: Any) -> Any:
    """Turn floats such as 1e2 into whole numbers. A field that takes fractions turns them back."""
    if isinstance(value, dict):
        return {key: item if key == "name" else _with_whole_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_whole_numbers(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    return value


def _scalar(kind: type, value: Any, key: str) -> Any:
    if kind is bool and isinstance(value, str) and value.lower() in TRUTHS:
        return TRUTHS[value.lower()]
    sources: dict[type, tuple[type, ...]] = {
        int: (int, str),
        float: (float, int, str),
        bool: (bool, int, str),
        str: (str, int, float, bool),
    }
    if type(value) in sources[kind] or (kind is str and isinstance(value, str)):
        try:
            return int(value) != 0 if kind is bool else kind(value)
        except (ValueError, OverflowError):
            pass
    raise must_be(key, DEMANDS[kind], value)


def _untyped(value: Any, key: str) -> Any:
    if isinstance(value, list):
        return [_untyped(item, key) for item in value]
    if isinstance(value, dict):
        return {name: _untyped(item, f"{key}.{name}") for name, item in value.items()}
    if value is None or isinstance(value, int | float | str):
        return value
    raise must_be(key, "a number, a word or a list", value)


def _converted(kind: Any, value: Any, key: str) -> Any:
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin is Annotated:
        value = _converted(arguments[0], value, key)
        if value is not None:
            for check in arguments[1:]:
                check(key, value)
        return value
    if origin in (types.UnionType, typing.Union):  # always `X | None`
        return None if value is None else _converted(arguments[0], value, key)
    if kind is Any:
        return _untyped(value, key)
    if origin is list:
        if not isinstance(value, list):
            raise InputError(f"{key} must be a list in brackets, such as '{key}=[a,b]'")
        return [_converted(arguments[0], item, f"{key}[{index}]") for index, item in enumerate(value)]
    if origin is not dict and not dataclasses.is_dataclass(kind):
        return _scalar(kind, value, key)

    if key.endswith("user_drop") and value is None:
        raise InputError(f"{key} cannot be null; scenario.user_drop.count=null keeps the users at their positions")
    if not isinstance(value, dict) or not all(isinstance(name, str) for name in value):
        raise must_be(key, f"a group of named settings, such as {key}.NAME=VALUE", value)
    if origin is dict:
        return {name: _converted(arguments[1], item, f"{key}.{name}") for name, item in value.items()}
    return _dataclass(kind, value, f"{key}.")


@functools.cache
def _fields(schema: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(schema)}


def _default(field: dataclasses.Field[Any], key: str) -> Any:
    if dataclasses.is_dataclass(field.type):
        return {}
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        raise InputError(f"{key} is missing; set it with {key}=...")
    return field.default


def _dataclass(schema: Any, values: Tree, prefix: str) -> Any:
    fields = _fields(schema)
    for name in values:
        if name not in fields:
            raise not_a_setting(f"{prefix}{name}", list(fields))
    arguments = {}
    for name, field in fields.items():
        value = values.get(name, MISSING)
        if isinstance(value, str) and value == MISSING:
            value = _default(field, prefix + name)
        arguments[name] = _converted(field.type, value, prefix + name)
    return schema(**arguments)


def typed(schema: type, values: Tree, prefix: str) -> Any:
    """Build the dataclass `schema` from `values`. Errors name a key with `prefix` before it."""
    return _dataclass(schema, _with_whole_numbers(plain(values)), prefix)
