"""Settings as trees and as dotted keys, and the form in which a run stores them."""

import dataclasses
import hashlib
import math
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from zosga_torch.checks import MOST_DECIBELS, InputError

Tree = dict[str, Any]

RESUMABLE_CHANGES = ("steps", "device", "backend", "chunk", "checkpoint_seconds", "log_every", "resume")
"""The keys that may differ when a run continues."""
LIVE_PREFIX = "<given in Python: "
"""Begins the text that a stored run has in place of an array or another object."""


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """Dotted keys, as on the command line."""
    flat: Tree = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {f"{prefix}{key}": value}
    return flat


def merged(base: Tree, changes: Tree) -> Tree:
    """A new tree. Dicts merge, anything else replaces, and a change's key may be dotted."""
    tree = dict(base)
    for dotted, value in changes.items():
        key, _, rest = str(dotted).partition(".")
        old, value = tree.get(key), {rest: value} if rest else value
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
    """Of a command line's `+KEY=VALUE`."""
    return text.split("=")[0].lstrip("+~")


def is_file_key(key: str) -> bool:
    """Recorded links may move: a digest of their content identifies them."""
    return key.startswith("scenario.") and key.endswith(".file")


def _is_array(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return isinstance(value, np.ndarray | np.generic) or (torch is not None and isinstance(value, torch.Tensor))


def _digest(value: Any, depth: int = 0) -> str:
    if _is_array(value):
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
    """Plain JSON. A class becomes its name, and any other object a digest by which a resume recognises it."""
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("zosga_torch.settings"):
        value = vars(value)
    if isinstance(value, dict):
        return {str(key): stored_form(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [stored_form(item) for item in value]
    if _is_array(value) and value.ndim == 0:
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    return f"{LIVE_PREFIX}{type(value).__name__} {_digest(value)[:12]}>"


def plain(value: Any) -> Any:
    """Lists and numbers for the tuples, arrays and paths that Python code gives as settings."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if _is_array(value) else os.fspath(value) if isinstance(value, os.PathLike) else value


def with_finite_factors(tree: Tree) -> Tree:
    """A Rician factor or an element's noise of ∓∞ dB, in YAML's spelling too, is stored as ∓300, for valid JSON."""

    def finite(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return with_finite_factors(value)
        if str(key).endswith(("rician_db", "amplitude.noise_dbm")) and re.fullmatch(r"[+-]?\.?inf", str(value), re.I):
            return math.copysign(MOST_DECIBELS, float(str(value).replace(".", "")))
        return value

    return {key: finite(key, value) for key, value in tree.items()}


def require_same_run(stored: Tree, wanted: Tree, remedy: str) -> None:
    """Keys that only `wanted` has pass: a later release may add some."""
    ours = flatten(wanted)
    for key, value in flatten(stored).items():
        if key not in RESUMABLE_CHANGES and not is_file_key(key) and ours.get(key) != value:
            raise InputError(f"{key} was {value!r} in the stored run, not {ours.get(key)!r}; {remedy}")
