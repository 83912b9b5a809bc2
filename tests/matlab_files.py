"""Writes MATLAB's files in the layouts that MATLAB documents, where SciPy cannot."""

import struct

import h5py
import numpy as np


def cell(entries, shape=None):
    array = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        array[i] = entry
    return array.reshape(shape or (1, -1), order="F")


def structs(field, entries):
    array = np.empty((1, len(entries)), [(field, object)])
    array[field] = cell(entries)
    return array


def _references(file, entries):
    group = file.require_group("#refs#")
    written = []
    for entry in entries.T.flat:
        name = f"{len(group)}-{id(entries)}-{len(written)}"
        _write(group, name, entry)
        written.append(group[name].ref)
    return np.array(written, h5py.ref_dtype).reshape(entries.T.shape)


def _write(group, name, value):
    if isinstance(value, str):
        group[name], kind = np.array([[ord(letter)] for letter in value], np.uint16), b"char"
    elif isinstance(value, dict):
        inner, kind = group.create_group(name), b"struct"
        for field, item in value.items():
            _write(inner, field, item)
    elif (value := np.atleast_2d(value)).dtype.names:
        inner, kind = group.create_group(name), b"struct"
        for field in value.dtype.names:
            inner[field] = _references(group.file, value[field])
    elif value.dtype == object:
        group[name], kind = _references(group.file, value), b"cell"
    else:
        pairs = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        group[name], kind = pairs if np.iscomplexobj(value) else value.T, b"double"
    group[name].attrs["MATLAB_class"] = np.bytes_(kind)


def save_mat73(path, variables, version="7.3"):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write(file, name, value)
    with open(path, "r+b") as file:
        file.write(f"MATLAB {version} MAT-file".encode().ljust(124) + b"\x00\x02IM")


def _element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def append_object(path, name, matlab_class):
    """A string or a table, in a v5 file: an opaque array that has no axes."""
    handle = _element(6, struct.pack("<II", 13, 0)) + _element(5, struct.pack("<ii", 6, 1)) + _element(1, b"")
    handle += _element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(_element(1, text.encode()) for text in (name, "MCOS", matlab_class))
    with open(path, "ab") as file:
        file.write(_element(14, _element(6, struct.pack("<II", 17, 0)) + names + _element(14, handle)))
