"""Reads MATLAB's files: v4, v5 to v7, and v7.3, which is HDF5."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.readers.formats import hdf5_dataset
from zosga_torch.readers.matlab_values import Cell, Value
from zosga_torch.readers.stored import Stored, Unread, require_within_limit

NUMBERS = {"double", "single", *[f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]}
WITHOUT_NUMBERS = {
    "char",
    "logical",
    "string",
    "function_handle",
    "datetime",
    "duration",
    "categorical",
    "canonical empty",
}

# The limits of cells and structs.
MOST_ENTRIES = 2**20
MOST_DEPTH = 16

# The v5 format.
HEADER_BYTES = 128
COMPRESSED = 15
COMPLEX_FLAG = 0x800
LOGICAL_FLAG = 0x200

# The class of a v5 variable, in the lowest byte of its flags. Those from DOUBLE to UINT64 are numeric.
CHAR = 4
SPARSE = 5
DOUBLE = 6
SINGLE = 7
UINT64 = 15
FUNCTION = 16
OPAQUE = 17


def _unread_class(kind: str) -> Unread | None:
    """Return the entry for a MATLAB class that we do not read, or None if that class holds no numbers."""
    return None if kind in WITHOUT_NUMBERS else Unread(f"a {kind}")


def _container(shape: tuple[int, ...], entries: list[Any], is_struct: bool = False) -> Value:
    """Return a cell or a struct array. A struct array with one entry is just that struct."""
    return entries[0] if is_struct and len(entries) == 1 else Cell(shape, entries, is_struct)


def _require_few(entries: int, depth: int) -> None:
    if entries > MOST_ENTRIES or depth > MOST_DEPTH:
        raise InputError(
            f"a cell or struct is past the limit of {MOST_ENTRIES:,} entries or {MOST_DEPTH} levels; save a plain array"
        )


class Variable(NamedTuple):
    """The header of one variable in a v5 file.

    We parse it ourselves, as SciPy's listing fails on a string or a table, and hides the sizes.
    """

    span: slice
    """Its bytes in the file."""
    unpacked_bytes: int
    flags: int
    fields: list[bytes]
    """The axes and the name; or for an object of a class, the name, the type system and the class."""


def _header_fields(head: bytes, order: str, count: int) -> list[bytes]:
    """Return the `count` data elements that follow the flags in a variable's first bytes."""
    fields = []
    offset = 24  # past the variable's tag and its flags
    for _ in range(count):
        first_word, length = struct.unpack_from(f"{order}II", head, offset)
        begin = offset + 8
        if first_word >> 16:  # an element of up to 4 bytes lies within its tag
            length = first_word >> 16
            begin = offset + 4
        fields.append(head[begin : begin + length])
        offset = (begin + length + 7) // 8 * 8  # elements are aligned to 8 bytes
    return fields


def _variables(file: Any, order: str, size: int) -> Iterator[Variable]:
    """Yield the header of each variable in a v5 file of `size` bytes. `order` is the byte order, "<" or ">"."""
    start = HEADER_BYTES
    while start < size:
        file.seek(start)
        tag = file.read(8)
        kind, length = struct.unpack(f"{order}II", tag)
        end = start + 8 + length
        if end > size:
            raise EOFError("it ends inside a variable")
        head = file.read(min(length, 2**16))
        head = zlib.decompressobj().decompress(head, 1024) if kind == COMPRESSED else tag + head
        unpacked_bytes, flags = struct.unpack_from(f"{order}4xI8xI", head)
        fields = _header_fields(head, order, count=3 if flags & 0xFF == OPAQUE else 2)
        yield Variable(slice(start, end), unpacked_bytes, flags, fields)
        start = end


def _load(path: Path, span: slice, name: str) -> Any:
    """Load one variable of a v5 file, by giving SciPy only that variable's bytes."""
    from scipy.io import loadmat

    with open(path, "rb") as file:
        header = file.read(HEADER_BYTES)
        file.seek(span.start)
        return loadmat(io.BytesIO(header + file.read(span.stop - span.start)))[name]


def _class_name(opaque: Any) -> str:
    """Return the class of a MATLAB object that SciPy loaded, which is the last text in its record."""
    for field in reversed(opaque[0].item()):
        if isinstance(field, bytes):
            return field.decode()
        if isinstance(field, str):
            return field
    return "class"


def _loaded_value(item: Any, depth: int = 0) -> Value:
    """Convert what SciPy loaded into a `Value`."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(item, MatlabOpaque):
        return _unread_class(_class_name(item))
    if item is None or isinstance(item, MatlabFunction):
        return None
    if not isinstance(item, np.ndarray):
        return Unread("a sparse matrix")
    if item.dtype.kind in "iufc":
        return Stored.of(item) if item.size else None
    if item.dtype.kind not in "OV":
        return None
    _require_few(item.size, depth)
    entries = item.ravel("F")
    names = item.dtype.names
    if names is None:
        return _container(item.shape, [_loaded_value(entry, depth + 1) for entry in entries])
    structs = []
    for entry in entries:
        structs.append({name: _loaded_value(entry[name], depth + 1) for name in names})
    return _container(item.shape, structs, is_struct=True)


def read_v5(path: Path) -> dict[str, Value]:
    """Return the variables of a v5, v6 or v7 file, by name. Plain numeric arrays are not yet loaded."""
    with open(path, "rb") as file:
        order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
        variables = list(_variables(file, order, path.stat().st_size))
    found: dict[str, Value] = {}
    unpacked = 0
    for span, size, flags, fields in variables:
        kind = flags & 0xFF
        name = fields[0 if kind == OPAQUE else 1].decode("latin-1")
        if kind == OPAQUE:
            found[name] = _unread_class(fields[2].decode("latin-1"))
        elif not name or flags & LOGICAL_FLAG or kind in (CHAR, FUNCTION):  # the nameless one holds the objects' data
            continue
        elif DOUBLE <= kind <= UINT64:
            shape = tuple(np.frombuffer(fields[0], f"{order}i4").tolist())
            is_complex = bool(flags & COMPLEX_FLAG)
            itemsize = 4 if kind == SINGLE else 8
            if is_complex:
                itemsize *= 2
            found[name] = Stored(shape, itemsize, is_complex, partial(_load, path, span, name))
        elif kind == SPARSE:
            found[name] = Unread("a sparse matrix")
        else:  # what is inside shows only once it is loaded
            unpacked += size
            require_within_limit(f"the cells and structs of {path}, unpacked,", unpacked)
            found[name] = _loaded_value(_load(path, span, name))
    return found


def read_v4(path: Path) -> dict[str, Value]:
    """Return the variables of a v4 file, by name."""
    from scipy.io import loadmat

    return {name: _loaded_value(item) for name, item in loadmat(path).items() if not name.startswith("__")}


def read_v73(file: Any) -> dict[str, Value]:
    """Return the variables of an open v7.3 file, by name.

    HDF5 has the axes reversed. A cell, and each field of a struct array, is a dataset of references.
    """
    import h5py

    visited = 0

    def kind_of(item: Any) -> str:
        kind = item.attrs.get("MATLAB_class", "")
        return kind.decode() if isinstance(kind, bytes) else kind

    def is_references(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None

    def read_references(item: Any, depth: int) -> list[Value]:
        _require_few(visited + math.prod(item.shape), depth)
        return [read_value(file[reference], depth + 1) if reference else None for reference in item[()].ravel()]

    def read_group(item: Any, depth: int) -> Value:
        links = {name: item.get(name, getlink=True) for name in item if not name.startswith("#")}
        members = {name: item[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}
        if depth and members and all(is_references(member) and not kind_of(member) for member in members.values()):
            # A struct array is stored field by field.
            fields = [read_references(member, depth) for member in members.values()]
            structs = [dict(zip(members, values, strict=True)) for values in zip(*fields, strict=True)]
            shape = next(iter(members.values())).shape[::-1]
            return _container(shape, structs, is_struct=True)
        return {name: read_value(members[name], depth + 1) if name in members else Unread("a link") for name in links}

    def read_value(item: Any, depth: int) -> Value:
        nonlocal visited
        visited += 1
        _require_few(visited, depth)
        kind = kind_of(item)
        if item.attrs.get("MATLAB_empty"):
            return None
        if "MATLAB_sparse" in item.attrs:
            return Unread("a sparse matrix")
        if kind not in ("", "struct", "cell", *NUMBERS):
            return _unread_class(kind)
        if isinstance(item, h5py.Group):
            return read_group(item, depth)
        if is_references(item):
            return _container(item.shape[::-1], read_references(item, depth))
        stored = hdf5_dataset(item)
        if not isinstance(stored, Stored):
            return stored
        return stored._replace(shape=stored.shape[::-1], load=lambda: stored.load().T)

    variables: Any = read_group(file, 0)
    return variables
