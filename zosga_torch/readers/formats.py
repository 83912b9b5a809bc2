"""The arrays in a user's file, by name. Each format is one library call, after a look at its unpacked size."""

import contextlib
import functools
import math
import pickle
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.readers.tables import read_numbers

MOST_BYTES = 2**31
"""The limit of a file, and of its arrays once they are unpacked."""
NO_PICKLES = "holds pickled Python objects, which could run code and are never loaded; save plain arrays instead"
UNREADABLE = "data of an unusual kind"
SAFE_TORCH = (2, 10)
COMPRESSED = 15
LOGICAL = 0x200
"""A type and a flag of MATLAB's v5 format."""
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
UNIT_HEADING = re.compile(r"dB|(?<![a-z])(?i:db[mwi]?|deg(rees?)?|rad(ians?)?|phase|angle|ang|arg)(?![a-z])|°")
PART_HEADING = re.compile(r"(?<![a-z])(im|imag|imaginary)(?![a-z])", re.I)
MATLAB_TEXT = ("char", "logical", "string", "function_handle", "datetime", "duration", "categorical", "canonical empty")


class Stored(NamedTuple):
    """A numeric array of a file."""

    array: np.ndarray
    stacked_axes: int = 0
    """The number of leading axes that count the entries of a cell or of a struct array."""
    is_part: bool = False
    """Whether another array of the file includes it, so that it is only read by name."""
    notes: tuple[str, ...] = ()
    """Messages for the user about how it was read."""
    unit_heading: str = ""
    """A column heading that mentions dB or a phase, if it has one."""
    has_parts: bool = False
    """Whether its column headings name real and imaginary parts."""


Listing = dict[str, Stored | str]
"""A file's entries by name. One that may hold numbers and is not read has its kind, such as "a table"."""


def require_within_limit(what: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{what} takes {size / 2**30:.2f} GiB, past the limit of {MOST_BYTES / 2**30:g} GiB; split it")


def _require_small_archive(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_within_limit(f"{path}, unpacked,", sum(info.file_size for info in archive.infolist()))


def _all_listed(values: dict[str, Any]) -> Listing:
    return {key: item for name, value in values.items() for key, item in _listed(name, value).items()}


def _cell(name: str, entry_name: str, entries: np.ndarray) -> Listing:
    """List a MATLAB cell's entries, down its columns, and their stack if they are alike."""
    names = [entry_name.replace("#", str(number)) for number in range(1, entries.size + 1)]
    listing: Listing = {}
    for own_name, place in zip(names, np.ndindex(entries.shape[::-1]), strict=True):
        own = _listed(own_name, entries[place[::-1]])
        by_subscripts = entry_name.replace("#", ",".join(str(i + 1) for i in place[::-1]))
        arrays_within = {key.removeprefix(own_name): item for key, item in own.items() if isinstance(item, Stored)}
        listing |= {by_subscripts + rest: item._replace(is_part=True) for rest, item in arrays_within.items()} | own
    arrays = [item for item in map(listing.get, names) if isinstance(item, Stored)]
    if len(arrays) < len(names) or len({(item.array.shape, item.stacked_axes) for item in arrays}) != 1:
        return listing
    outer = [length for length in entries.shape if length > 1]
    stack = np.stack([item.array for item in arrays]).reshape(*outer, *arrays[0].array.shape, order="F")
    parts = {key: item._replace(is_part=True) for key, item in zip(names, arrays, strict=True)}
    return {name: Stored(stack, len(outer) + arrays[0].stacked_axes)} | listing | parts


def _listed(name: str, value: Any) -> Listing:
    """List an array, or those within MATLAB's cells and structs under MATLAB's names: `s.H`, `H{2}`, `s(3).H`."""
    if type(value).__name__ == "MatlabOpaque":  # an object of a class
        texts = [np.bytes_(field).decode() for field in value[0].item() if isinstance(field, bytes | str)]
        return {} if texts[-1] in MATLAB_TEXT else {texts[0] if name == "None" else name: f"a {texts[-1]}"}
    if not isinstance(value, np.ndarray):
        return {name: "a sparse matrix"} if hasattr(value, "nnz") else {name: value} if isinstance(value, str) else {}
    fields = value.dtype.names or ()
    for real, imaginary in COMPLEX_FIELDS:
        if set(fields) == {real, imaginary} and not value.dtype.hasobject:
            return {name: Stored(value[real] + 1j * value[imaginary])}
    if fields and not value.dtype.hasobject:
        return {name: "records"}
    if not value.dtype.hasobject:
        return {name: Stored(value)} if value.dtype.kind in "iufc" and value.size else {}
    if not fields:
        return _cell(name, name + "{#}", value)
    listing: Listing = {}
    for field in fields:
        if value.size == 1:
            listing |= _listed(f"{name}.{field}", value[field].item())
        else:
            listing |= _cell(f"{name}.{field}", f"{name}(#).{field}", value[field])
    return listing


def _unless_unreadable(load: Callable[[Any], Any], entry: Any) -> Any:
    """An entry that its library cannot convert must not keep the others from being read."""
    try:
        return load(entry)
    except (OSError, TypeError, RuntimeError):
        return UNREADABLE


def _unless_pickled(load: Callable[[Any], Any], what: Any) -> Any:
    """NumPy refuses a pickle with the same error as a damaged file."""
    try:
        return load(what)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return "pickled objects"


def read_numpy(path: Path) -> Listing:
    _require_small_archive(path)
    with open(path, "rb") as file:
        loaded = _unless_pickled(functools.partial(np.load, allow_pickle=False), file)
        if isinstance(loaded, str):
            raise InputError(f"{path} {NO_PICKLES}")
        if isinstance(loaded, np.ndarray):
            return _listed(path.stem, loaded)
        return _all_listed({name: _unless_pickled(loaded.get, name) for name in loaded})


def read_torch(path: Path) -> Listing:
    """List the tensors of a .pt file. Those within dicts and lists get names such as `key/0`."""
    import torch

    def listed(name: str, item: Any) -> Listing:
        if isinstance(item, torch.Tensor) and item.layout == torch.strided:
            require_within_limit(f"{name} in {path}", item.numel() * item.element_size())
            item = _unless_unreadable(
                lambda x: x.to(torch.promote_types(x.dtype, torch.float32)).numpy(force=True), item
            )
        elif isinstance(item, list | tuple):
            item = np.array(item) if all(isinstance(x, complex) for x in item) else dict(enumerate(item))
        if isinstance(item, dict):
            return {
                key: x for own, child in item.items() for key, x in listed(f"{name}/{own}".lstrip("/"), child).items()
            }
        if isinstance(item, torch.Tensor):
            return {name or path.stem: "a sparse tensor"}
        return _listed(name or path.stem, item) if isinstance(item, np.ndarray) or item is UNREADABLE else {}

    if tuple(int(part) for part in torch.__version__.split(".")[:2]) < SAFE_TORCH:
        raise InputError(
            f"{path} is not read: below torch 2.10, a crafted file can make even the weights_only loader run code "
            f"(CVE-2026-24747), and this is torch {torch.__version__}. Upgrade torch, or save the arrays as .npz"
        )
    _require_small_archive(path)
    try:  # weights_only builds tensors and plain containers, and refuses everything else
        return listed("", torch.load(path, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise InputError(f"{path} is damaged or {NO_PICKLES}") from None


def _variable_headers(path: Path) -> Iterator[tuple[int, str | None]]:
    """Yield each v5 or v7 variable's unpacked bytes, and its name if it is logical. `whosmat` fails on a table."""
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])  # v4 has no such header, and no compression
        while order and (tag := file.read(8)):
            kind, length = struct.unpack(f"{order}II", tag)
            head = file.read(min(length, 4096))
            file.seek(length - len(head), 1)
            head = zlib.decompressobj().decompress(head, 1024) if kind == COMPRESSED else tag + head
            size, flags, shape_bytes = struct.unpack_from(f"{order}4xI8xI8xI", head)
            name = re.search(rb"[A-Za-z]\w*", head[36 + 8 * math.ceil(shape_bytes / 8) :]) if flags & LOGICAL else None
            yield size, name[0].decode() if name else None


def read_matlab(path: Path) -> Listing:
    """List the variables of a .mat file up to v7."""
    from scipy.io import loadmat

    headers = list(_variable_headers(path))
    require_within_limit(f"{path}, unpacked,", sum(size for size, _ in headers))
    logical = {name for _, name in headers}
    return _all_listed({name: x for name, x in loadmat(path).items() if name not in logical and name[:2] != "__"})


def _as_loadmat_gives(item: Any) -> Any:
    """Convert a variable of a v7.3 file. HDF5 has the axes reversed, and cells and struct arrays as references."""
    kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
    if kind in MATLAB_TEXT or item.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in item.attrs or not re.fullmatch(r"|struct|cell|double|single|u?int\d+", kind):
        return "a sparse matrix" if "MATLAB_sparse" in item.attrs else f"a {kind}"
    if hasattr(item, "dtype"):
        follow = np.frompyfunc(lambda reference: _as_loadmat_gives(item.file[reference]), 1, 1)
        return follow(item[()]).T if item.dtype.hasobject else item[()].T
    fields = {name: _as_loadmat_gives(field) for name, field in item.items()}
    is_array = bool(fields) and all(
        hasattr(x, "dtype") and x.dtype.hasobject and "MATLAB_class" not in x.attrs for x in item.values()
    )
    structs = np.empty(next(iter(fields.values())).shape if is_array else (), [(name, object) for name in fields])
    for name, value in fields.items():
        structs[name][... if is_array else ()] = value
    return structs


def read_hdf5(path: Path, is_matlab: bool) -> Listing:
    """List the datasets of an HDF5 file, or the variables of a .mat file of v7.3. No other file is read."""
    import h5py

    with h5py.File(path, "r") as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        items = {name: file[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}
        datasets = {
            name: item for name, item in items.items() if isinstance(item, h5py.Dataset) and item.shape is not None
        }
        require_within_limit(f"{path}, unpacked,", sum(item.nbytes for item in datasets.values()))
        elsewhere = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
        elsewhere += [name for name, item in datasets.items() if item.external or item.is_virtual]
        listing: Listing = dict.fromkeys(elsewhere, "a link to another file")
        if is_matlab:
            variables = [] if elsewhere else [name for name in file if not name.startswith("#")]
            found = {name: _as_loadmat_gives(file[name]) for name in variables}
        else:
            plain = {name: item for name, item in datasets.items() if not h5py.check_string_dtype(item.dtype)}
            found = {
                name: "ragged data" if x.dtype.hasobject else _unless_unreadable(np.asarray, x)
                for name, x in plain.items()
                if name not in listing
            }
    return listing | _all_listed(found)


def hdf5_target(path: Path, name: str) -> str | None:
    """Return the name of the dataset of this file to which the soft links in `name` lead."""
    import h5py

    with h5py.File(path, "r") as file, contextlib.suppress(KeyError, RuntimeError, ValueError):
        target = file[name]
        return file.visititems(lambda own, item: own if item == target else None)
    return None


def read_text_table(path: Path) -> Listing:
    numbers, table = read_numbers(path)
    notes = tuple(f"line {number} of {path} is taken for a heading" for number in table.above)
    headings = [] if np.iscomplexobj(numbers) else [name for names in table.headings for name in names]
    names = [name for name in headings if table.width > 1 or len(name.split()) < 3]  # a sentence is no heading
    unit_heading = next(filter(UNIT_HEADING.search, names), "")[:40]
    has_parts = any(map(PART_HEADING.search, names))
    return {path.stem: Stored(numbers, notes=notes, unit_heading=unit_heading, has_parts=has_parts)}
