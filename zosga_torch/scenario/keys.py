"""Settings as trees and as dotted keys, and the form in which a run stores them."""

import dataclasses
import hashlib
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.plugins import PYTHON_OBJECT_PREFIX, Tree
from zosga_torch.typed import flatten, is_array

NAME_KEYS = ("scenario.name", "method.name", "surface.name", "objective.name")
RESUMABLE_CHANGES = ("steps", "device", "backend", "chunk", "checkpoint_seconds", "log_every", "resume")
"""The keys that may differ when a run continues."""


def merged(base: Tree, changes: Tree) -> Tree:
    """Return `base` with the changes, as a new tree. Dicts merge, anything else replaces, and a key may be dotted."""
    tree = dict(base)
    for dotted, value in changes.items():
        key, _, rest = str(dotted).partition(".")
        old = tree.get(key)
        if rest:
            value = {rest: value}
        if rest and isinstance(old, list):
            changed = merged({str(i): item for i, item in enumerate(old)}, value)
            if len(changed) > len(old):
                raise InputError(f"{dotted} is not an entry of {key}, which has {len(old)}, counted from 0")
            tree[key] = list(changed.values())
        elif isinstance(value, dict) and all(isinstance(name, str) for name in value):
            tree[key] = merged(old if isinstance(old, dict) else {}, value)
        else:
            tree[key] = value
    return tree


def override_key(text: str) -> str:
    """Return the key of a command line's `KEY=VALUE`, without a leading `+` or `~`."""
    return text.split("=")[0].lstrip("+~")


def with_surface(key: str) -> str:
    """Return a dotted key, or a command line's `KEY=VALUE`, with `surface` for the paper's word `amplitude`."""
    return re.sub(r"^([+~]*)amplitude(?=[.=]|$)", r"\1surface", key)


def require_one_spelling(keys: Collection[str]) -> None:
    for key in keys:
        if with_surface(key) != key and with_surface(key) in keys:
            raise InputError(f"{with_surface(key)} and {key} are one setting; give only one of them")


def is_file_key(key: str) -> bool:
    """Tell whether a key is the path of recorded links. They may move, as a digest of their content identifies them."""
    return key.startswith("scenario.") and key.endswith(".file")


def _digest(value: Any, depth: int = 0) -> str:
    """Return a SHA-256 hash of an object's content: its numbers, its `state_dict` or its public attributes."""
    if is_array(value):
        array = np.asarray(value.numpy(force=True) if hasattr(value, "numpy") else value)
        return hashlib.sha256(repr((array.shape, array.dtype)).encode() + array.tobytes()).hexdigest()
    if hasattr(value, "state_dict"):
        value = dict(value.state_dict())
    elif hasattr(value, "__dict__") and not callable(value):
        value = {key: item for key, item in vars(value).items() if not key.startswith("_")}
    if isinstance(value, Mapping | list | tuple) and depth < 4:
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        text = repr([(str(key), _digest(item, depth + 1)) for key, item in items])
    elif value is None or isinstance(value, int | float | complex | str | os.PathLike):
        text = repr(value)
    else:
        text = getattr(value, "__qualname__", type(value).__qualname__)
    return hashlib.sha256(text.encode()).hexdigest()


def stored_form(value: Any) -> Any:
    """Return a setting as plain JSON. A class becomes its name, and another object a digest that a resume checks."""
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value) and type(value).__module__ == "zosga_torch.scenario.settings":
        value = vars(value)
    if isinstance(value, dict):
        return {str(key): stored_form(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [stored_form(item) for item in value]
    if is_array(value) and value.ndim == 0:
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    return f"{PYTHON_OBJECT_PREFIX}{type(value).__name__} {_digest(value)[:12]}>"


def require_same_run(stored: Tree, wanted: Tree, remedy: str) -> None:
    """Refuse to resume with other settings. Keys that only `wanted` has pass, as a later release may add some."""
    wanted_values = flatten(wanted)
    for key, value in flatten(stored).items():
        if key in RESUMABLE_CHANGES or is_file_key(key):
            continue
        if wanted_values.get(key) != value:
            raise InputError(f"{key} was {value!r} in the stored run, not {wanted_values.get(key)!r}; {remedy}")


class LostObjectError(InputError):
    """Raised where a stored run needs a Python object of which it kept only a digest."""


def require_objects_given(group: str, settings: Tree) -> None:
    """Refuse settings that hold the stored placeholder of a Python object, in place of the object."""
    lost = [
        key for key, value in settings.items() if PYTHON_OBJECT_PREFIX in repr(value) and stored_form(value) == value
    ]
    if lost:
        raise LostObjectError(
            f"{group}.{lost[0]} was an object in Python, which a run does not store; give the same {group} again, as "
            f"in simulate({group}=..., resume=FOLDER)"
        )


def comparable(value: Any) -> str:
    """Return a text by which to compare settings, so that -80 and -80.0 are the same."""
    if isinstance(value, list):
        return repr([comparable(item) for item in value])
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
