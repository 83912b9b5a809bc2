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
from zosga_torch.storage.formats import hdf5_dataset
from zosga_torch.storage.matlab_values import Cell, Value
from zosga_torch.storage.stored import Stored, Unread, require_within_limit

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
MOST_ENTRIES, MOST_DEPTH = 2**20, 16
"""Of cells and structs."""

HEADER_BYTES, COMPRESSED = 128, 15
CELL, STRUCT, OBJECT, CHAR, SPARSE, DOUBLE, SINGLE, UINT64, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 6, 7, 15, 16, 17
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200


def _other(kind: str) -> Unread | None:
    return None if kind in WITHOUT_NUMBERS else Unread(f"a {kind}")


def _container(shape: tuple[int, ...], entries: list[Any], is_struct: bool = False) -> Value:
    return entries[0] if is_struct and len(entries) == 1 else Cell(shape, entries, is_struct)


def _require_few(entries: int, depth: int) -> None:
    if entries > MOST_ENTRIES or depth > MOST_DEPTH:
        raise InputError(
            f"a cell or struct is past the limit of {MOST_ENTRIES:,} entries or {MOST_DEPTH} levels; save a plain array"
        )


class Variable(NamedTuple):
    """The head of one in a v5 file. SciPy's own listing fails on a string or a table, and hides the sizes."""

    span: slice
    unpacked_bytes: int
    flags: int
    fields: list[bytes]
    """The axes and the name; or for an object of a class, the name, the type system and the class."""


def _variables(file: Any, order: str, size: int) -> Iterator[Variable]:
    at = HEADER_BYTES
    while at < size:
        file.seek(at)
        tag = file.read(8)
        kind, length = struct.unpack(f"{order}II", tag)
        if at + 8 + length > size:
            raise EOFError("it ends inside a variable")
        head = file.read(min(length, 2**16))
        head = zlib.decompressobj().decompress(head, 1024) if kind == COMPRESSED else tag + head
        unpacked, flags = struct.unpack_from(f"{order}4xI8xI", head)
        fields, within = [], 24
        for _ in range(3 if flags & 0xFF == OPAQUE else 2):
            first, count = struct.unpack_from(f"{order}II", head, within)
            begin, count = (
                (within + 4, first >> 16) if first >> 16 else (within + 8, count)
            )  # a short one shares its tag
            fields.append(head[begin : begin + count])
            within = -(-(begin + count) // 8) * 8
        yield Variable(slice(at, at + 8 + length), unpacked, flags, fields)
        at += 8 + length


def _load(path: Path, span: slice, name: str) -> Any:
    from scipy.io import loadmat

    with open(path, "rb") as file:
        header = file.read(HEADER_BYTES)
        file.seek(span.start)
        return loadmat(io.BytesIO(header + file.read(span.stop - span.start)))[name]


def _loaded_value(item: Any, depth: int = 0) -> Value:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(item, MatlabOpaque):
        return _other(
            next(
                (x.decode() if isinstance(x, bytes) else x for x in item[0].item()[::-1] if isinstance(x, bytes | str)),
                "class",
            )
        )
    if item is None or isinstance(item, MatlabFunction):
        return None
    if not isinstance(item, np.ndarray):
        return Unread("a sparse matrix")
    if item.dtype.kind in "iufc":
        return Stored.of(item) if item.size else None
    if item.dtype.kind not in "OV":
        return None
    _require_few(item.size, depth)
    entries, names = item.ravel("F"), item.dtype.names
    if names is None:
        return _container(item.shape, [_loaded_value(entry, depth + 1) for entry in entries])
    return _container(
        item.shape, [{name: _loaded_value(entry[name], depth + 1) for name in names} for entry in entries], True
    )


def read_v5(path: Path) -> dict[str, Value]:
    with open(path, "rb") as file:
        order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
        variables = list(_variables(file, order, path.stat().st_size))
    found: dict[str, Value] = {}
    unpacked = 0
    for span, size, flags, fields in variables:
        kind = flags & 0xFF
        name = fields[0 if kind == OPAQUE else 1].decode("latin-1")
        if kind == OPAQUE:
            found[name] = _other(fields[2].decode("latin-1"))
        elif not name or flags & LOGICAL_FLAG or kind in (CHAR, FUNCTION):  # the nameless one holds the objects' data
            continue
        elif DOUBLE <= kind <= UINT64:
            shape, is_complex = tuple(np.frombuffer(fields[0], f"{order}i4").tolist()), bool(flags & COMPLEX_FLAG)
            itemsize = (4 if kind == SINGLE else 8) * (1 + is_complex)
            found[name] = Stored(shape, itemsize, is_complex, partial(_load, path, span, name))
        elif kind == SPARSE:
            found[name] = Unread("a sparse matrix")
        else:  # what is inside shows only once it is loaded
            unpacked += size
            require_within_limit(f"the cells and structs of {path}, unpacked,", unpacked)
            found[name] = _loaded_value(_load(path, span, name))
    return found


def read_v4(path: Path) -> dict[str, Value]:
    from scipy.io import loadmat

    return {name: _loaded_value(item) for name, item in loadmat(path).items() if not name.startswith("__")}


def read_v73(file: Any) -> dict[str, Value]:
    """HDF5 has the axes reversed. A cell, and each field of a struct array, is a dataset of references."""
    import h5py

    visited = 0

    def kind_of(item: Any) -> str:
        kind = item.attrs.get("MATLAB_class", "")
        return kind.decode() if isinstance(kind, bytes) else kind

    def is_references(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None

    def referred(item: Any, depth: int) -> list[Value]:
        _require_few(visited + math.prod(item.shape), depth)
        return [value(file[reference], depth + 1) if reference else None for reference in item[()].ravel()]

    def group(item: Any, depth: int) -> Value:
        links = {name: item.get(name, getlink=True) for name in item if not name.startswith("#")}
        members = {name: item[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}
        if depth and members and all(is_references(member) and not kind_of(member) for member in members.values()):
            columns = zip(*[referred(member, depth) for member in members.values()], strict=True)
            shape = next(iter(members.values())).shape[::-1]
            return _container(shape, [dict(zip(members, column, strict=True)) for column in columns], True)
        return {name: value(members[name], depth + 1) if name in members else Unread("a link") for name in links}

    def value(item: Any, depth: int) -> Value:
        nonlocal visited
        visited += 1
        _require_few(visited, depth)
        kind = kind_of(item)
        if item.attrs.get("MATLAB_empty"):
            return None
        if "MATLAB_sparse" in item.attrs:
            return Unread("a sparse matrix")
        if kind not in ("", "struct", "cell", *NUMBERS):
            return _other(kind)
        if isinstance(item, h5py.Group):
            return group(item, depth)
        if is_references(item):
            return _container(item.shape[::-1], referred(item, depth))
        stored = hdf5_dataset(item)
        if not isinstance(stored, Stored):
            return stored
        return stored._replace(shape=stored.shape[::-1], load=lambda: stored.load().T)

    variables: Any = group(file, 0)
    return variables
