"""MATLAB's cells and structs, and the names of the arrays in them: `s.H`, `H{2}`, `s(3).H{1,2}`."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.readers.stored import Stored, Unread

NAME_PART = re.compile(r"\.(?P<field>\w+)|(?P<bracket>[{(])(?P<index>\d+(?:,\d+)*)[})]")


class Cell(NamedTuple):
    """A MATLAB cell array, or a struct array if `is_struct`."""

    shape: tuple[int, ...]
    entries: list[Any]
    """The entries in MATLAB's order, down the columns. Those of a struct array are dicts."""
    is_struct: bool = False


Value = Stored | Unread | Cell | dict[str, Any] | None
"""A MATLAB value. A dict is a struct, and None stands for what holds no numbers, such as text."""


def as_array(value: Value) -> Stored | None:
    """Return the value as one array, or None. A cell of arrays of one shape is stacked, with the cell's axes first."""
    if not isinstance(value, Cell):
        return value if isinstance(value, Stored) else None
    arrays = [array for array in map(as_array, value.entries) if array is not None]
    layouts = {(array.shape, array.stacked_axes) for array in arrays}
    if len(arrays) < len(value.entries) or len(layouts) != 1:
        return None
    first = arrays[0]
    outer = tuple(length for length in value.shape if length > 1)

    def load() -> np.ndarray:
        # The entries run down the columns, so the cell's axes come out reversed.
        stack = np.stack([array.load() for array in arrays]).reshape(*outer[::-1], *first.shape)
        return stack.transpose(*reversed(range(len(outer))), *range(len(outer), stack.ndim))

    return Stored(
        shape=(*outer, *first.shape),
        itemsize=max(array.itemsize for array in arrays),
        is_complex=any(array.is_complex for array in arrays),
        load=load,
        stacked_axes=len(outer) + first.stacked_axes,
    )


def _field(value: Value, name: str) -> Value:
    """Return `value.name`, or None. A struct array gives a cell of each entry's field."""
    if isinstance(value, Cell) and value.is_struct:
        return Cell(value.shape, [entry.get(name) for entry in value.entries])
    return value.get(name) if isinstance(value, dict) else None


def _entry(value: Value, bracket: str, index: list[int]) -> Value:
    """Return `value{index}` of a cell or `value(index)` of a struct array, or None. Indices count from 1."""
    if isinstance(value, dict) and bracket == "(":
        value = Cell((1, 1), [value], is_struct=True)
    if not isinstance(value, Cell) or value.is_struct != (bracket == "("):
        return None
    try:
        shape = value.shape if len(index) > 1 else (len(value.entries),)
        return value.entries[np.ravel_multi_index([i - 1 for i in index], shape, order="F")]
    except (ValueError, TypeError):
        return None


def find(variables: dict[str, Value], name: str) -> Value:
    """Return the value that a name such as `s(3).H{1,2}` selects, as one array if it can be, or None."""
    value: Value = variables
    rest = "." + name.replace(" ", "")
    while rest:
        part = NAME_PART.match(rest)
        if part is None:
            return None
        if part["field"]:
            value = _field(value, part["field"])
        else:
            value = _entry(value, part["bracket"], [int(i) for i in part["index"].split(",")])
        rest = rest[part.end() :]
    return as_array(value) or value


def listing(name: str, value: Value) -> Iterator[tuple[str, Stored | Unread]]:
    """Yield each array within `value` once, with its name. Entries that can be stacked count as one array."""
    array = as_array(value)
    if array is not None:
        yield name, array
    elif isinstance(value, Unread):
        yield name, value
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from listing(f"{name}.{field}" if name else field, item)
    elif isinstance(value, Cell) and value.is_struct:
        fields = value.entries[0] if value.entries else ()
        for field in fields:
            stacked = as_array(_field(value, field))
            if stacked is not None:
                yield f"{name}.{field}", stacked
            else:
                for number, entry in enumerate(value.entries, 1):
                    yield from listing(f"{name}({number}).{field}", entry[field])
    elif isinstance(value, Cell):
        for number, entry in enumerate(value.entries, 1):
            yield from listing(f"{name}{{{number}}}", entry)
