"""MATLAB's cells and structs, and the names of the arrays in them: `s.H`, `H{2}`, `s(3).H{1,2}`."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.storage.stored import Stored, Unread

NAME_PART = re.compile(r"\.(?P<field>\w+)|(?P<bracket>[{(])(?P<index>\d+(?:,\d+)*)[})]")


class Cell(NamedTuple):
    shape: tuple[int, ...]
    entries: list[Any]
    """In MATLAB's order, down the columns. A struct array's are dicts."""
    is_struct: bool = False


Value = Stored | Unread | Cell | dict[str, Any] | None
"""None stands for what holds no numbers, such as text."""


def as_array(value: Value) -> Stored | None:
    """A cell of equal arrays is one array, with the cell's axes in front."""
    if not isinstance(value, Cell):
        return value if isinstance(value, Stored) else None
    arrays = [array for array in map(as_array, value.entries) if array is not None]
    if not arrays or len(arrays) < len(value.entries) or len({(a.shape, a.stacked_axes) for a in arrays}) > 1:
        return None
    outer, first = tuple(length for length in value.shape if length > 1), arrays[0]

    def load() -> np.ndarray:
        stack = np.stack([array.load() for array in arrays]).reshape(*outer[::-1], *first.shape)
        return stack.transpose(*range(len(outer))[::-1], *range(len(outer), stack.ndim))

    itemsize, is_complex = max(array.itemsize for array in arrays), any(array.is_complex for array in arrays)
    return Stored((*outer, *first.shape), itemsize, is_complex, load, len(outer) + first.stacked_axes)


def _field(value: Value, name: str) -> Value:
    if isinstance(value, Cell) and value.is_struct:
        return Cell(value.shape, [entry.get(name) for entry in value.entries])
    return value.get(name) if isinstance(value, dict) else None


def _entry(value: Value, bracket: str, index: list[int]) -> Value:
    if isinstance(value, dict) and bracket == "(":
        value = Cell((1, 1), [value], True)
    if not isinstance(value, Cell) or value.is_struct != (bracket == "("):
        return None
    try:
        shape = value.shape if len(index) > 1 else (len(value.entries),)
        return value.entries[np.ravel_multi_index([i - 1 for i in index], shape, order="F")]
    except (ValueError, TypeError):
        return None


def find(variables: dict[str, Value], name: str) -> Value:
    value: Value = variables
    rest = "." + name.replace(" ", "")
    while rest and (part := NAME_PART.match(rest)):
        if part["field"]:
            value = _field(value, part["field"])
        else:
            value = _entry(value, part["bracket"], [int(i) for i in part["index"].split(",")])
        rest = rest[part.end() :]
    return None if rest else as_array(value) or value


def listing(name: str, value: Value) -> Iterator[tuple[str, Stored | Unread]]:
    """Every array once, under the name that takes in the most."""
    if isinstance(value, Unread):
        yield name, value
    elif (array := as_array(value)) is not None:
        yield name, array
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from listing(f"{name}.{field}" if name else field, item)
    elif isinstance(value, Cell) and value.is_struct:
        for field in value.entries[0] if value.entries else ():
            if (array := as_array(_field(value, field))) is not None:
                yield f"{name}.{field}", array
            else:
                for number, entry in enumerate(value.entries, 1):
                    yield from listing(f"{name}({number}).{field}", entry[field])
    elif isinstance(value, Cell):
        for number, entry in enumerate(value.entries, 1):
            yield from listing(f"{name}{{{number}}}", entry)
