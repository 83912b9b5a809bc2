"""Finds out whether a class that promises to be `traceable` changes anything outside its state."""

import contextlib
import hashlib
import pickle
import random
import types
import warnings
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.kernels.launch import recorded_by
from zosga_torch.plugins import is_ours
from zosga_torch.replay.symbols import Symbol

MOST_DEPTH = 8


class SideEffectError(Exception):
    """A traceable class broke its promise. The message says how."""


def _hash(data: Any) -> bytes:
    return hashlib.sha256(data).digest()


def _outer_variables(function: types.FunctionType) -> dict[str, Any]:
    """Return the globals and the enclosing variables that a function's code names."""
    names: set[str] = set()
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    variables = {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not assigned yet
            variables[name] = cell.cell_contents
    return variables


def _contents(value: Any, home: str, seen: tuple[int, ...] = ()) -> Any:
    """Return a comparable picture of a value. It follows only the functions of the user's module, `home`."""
    if value is None or isinstance(value, int | float | complex | str | bytes):
        return repr(value)
    if id(value) in seen or len(seen) > MOST_DEPTH or isinstance(value, type | types.ModuleType | Symbol):
        return type(value).__name__
    seen = (*seen, id(value))
    if isinstance(value, torch.Generator):
        value = value.get_state()
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.is_meta:
        return value.shape, _hash(
            value.detach().resolve_conj().cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
        )
    if isinstance(value, types.MethodType):
        return _contents(value.__self__, home, seen)
    if isinstance(value, types.FunctionType):
        inner = [_outer_variables(value), value.__defaults__] if value.__module__ == home else None
        return _contents(inner, home, seen)
    if isinstance(value, Mapping):
        return [
            (repr(key), _contents(item, home, seen))
            for key, item in value.items()
            if key != "context" or not is_ours(type(item))
        ]
    if isinstance(value, list | tuple | set | deque):
        return [_contents(item, home, seen) for item in value]
    if hasattr(value, "__dict__") and not isinstance(value, random.Random):
        return _contents(vars(value), home, seen)
    try:
        with warnings.catch_warnings():  # Python 3.12 warns of pickling an itertools.count
            warnings.simplefilter("ignore")
            return _hash(pickle.dumps(value))
    except Exception:  # such as an open file
        return repr(value)


def _picture(part: Any, spared: Collection[str]) -> dict[str, Any]:
    """Return the contents of all that a part's code can change, by the names that its author would use."""
    picture = {}
    home = type(part).__module__
    for name, value in vars(part).items():
        if name not in spared:
            picture[f"self.{name}"] = _contents(value, home, (id(part),))
    for kind in type(part).__mro__[:-1]:
        for name, value in vars(kind).items() if not is_ours(kind) else ():
            function = getattr(value, "__func__", None) or getattr(value, "fget", value)
            if isinstance(function, types.FunctionType):
                variables = _outer_variables(function) | {f"a default of {name}": function.__defaults__}
                picture |= {key: _contents(x, kind.__module__, (id(part),)) for key, x in variables.items()}
            elif not name.startswith(("__", "_abc_")):
                picture[f"{kind.__name__}.{name}"] = _contents(value, home, (id(part),))
    picture["torch's global random numbers"] = _contents([torch.get_rng_state(), *gpu_generator_states()], home)
    picture["NumPy's global random numbers"] = _hash(pickle.dumps(np.random.get_state()))
    picture["Python's global random numbers"] = random.getstate()
    return picture


@contextlib.contextmanager
def without_side_effects(parts: Sequence[tuple[Any, Collection[str]]]) -> Iterator[None]:
    """Raise `SideEffectError` if the code within changes one of these objects, but for the attributes beside it."""
    with recorded_by(None):
        pictures = [_picture(part, spared) for part, spared in parts]
    yield
    for (part, spared), before in zip(parts, pictures, strict=True):
        with recorded_by(None):
            after = _picture(part, spared)
        for name in after | before:
            if before.get(name) != after.get(name):
                may_be_state = spared and name.startswith("self.")
                advice = "; keep it in a tensor, and list that in state" if may_be_state else ""
                raise SideEffectError(f"{type(part).__name__} is traceable, but a step changes {name}{advice}")


def gpu_generator_states() -> list[Tensor]:
    """Return the state of each GPU's global generator. A run on the CPU must not start CUDA for that."""
    return torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []


@contextlib.contextmanager
def generators_kept() -> Iterator[None]:
    """Restore the global random numbers after a trial, which must not change a run that draws from them."""
    of_numpy = np.random.get_state()
    of_python = random.getstate()
    of_gpus = gpu_generator_states()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)
        torch.cuda.set_rng_state_all(of_gpus)
