"""Readers of NumPy's, HDF5's and torch's files. Each lists what a file holds, without loading it where it can."""

import pickle
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.readers.stored import NO_PICKLES, Listing, Stored, Unread, require_within_limit

SAFE_TORCH = (2, 10)
MOST_SOFT_LINKS = 16
"""The most soft links that are followed in a row, as in HDF5 itself."""


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the names of the real and the imaginary field, if the dtype is a record of just those two."""
    pairs = [("real", "imag"), ("r", "i"), ("re", "im")]
    return next((pair for pair in pairs if set(pair) == set(dtype.names or ())), None)


def _described(shape: tuple[int, ...], dtype: np.dtype, load: Any) -> Stored | Unread | None:
    """Return the listing's entry for an array of this dtype, or None for text and booleans."""
    fields = _complex_fields(dtype)
    if fields:
        real, imaginary = fields

        def load_complex() -> np.ndarray:
            records = load()
            return records[real] + 1j * records[imaginary]

        return Stored(shape, dtype.itemsize, is_complex=True, load=load_complex)
    if dtype.kind in "iufc":
        return Stored(shape, dtype.itemsize, is_complex=dtype.kind == "c", load=load)
    if dtype.kind in "OV":
        return Unread("pickled objects" if dtype.hasobject else "records")
    return None


def _npy_entry(file: IO[bytes], load: Any) -> Stored | Unread | None:
    """Return the listing's entry for an open .npy file, from its header alone."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return _described(shape, dtype, load)


def _checked_listing(path: Path, found: dict[str, Any]) -> Listing:
    """Return the entries that are not None, and refuse a file that holds nothing but pickles."""
    listing = {name: item for name, item in found.items() if item is not None}
    if set(listing.values()) == {Unread("pickled objects")}:
        raise InputError(f"{path} {NO_PICKLES}")
    return listing


def read_npy(path: Path) -> Listing:
    with open(path, "rb") as file:
        entry = _npy_entry(file, load=partial(np.load, path, allow_pickle=False))
    return _checked_listing(path, {path.stem: entry})


def read_npz(path: Path) -> Listing:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                if member.endswith(".npy") or file.peek(6).startswith(np.lib.format.MAGIC_PREFIX):  # type: ignore[attr-defined]
                    found[member.removesuffix(".npy")] = _npy_entry(file, partial(load, member))
    return _checked_listing(path, found)


def hdf5_dataset(dataset: Any) -> Stored | Unread | None:
    """Return the listing's entry for an HDF5 dataset, or None if it holds no numbers."""
    import h5py

    def load() -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} keeps its numbers in other files; save it as a plain dataset")
        return np.asarray(dataset)

    if dataset.shape is None or h5py.check_string_dtype(dataset.dtype):
        return None
    if dataset.dtype.kind == "O":
        return Unread("ragged data")
    return _described(dataset.shape, dataset.dtype, load)


def read_hdf5(file: Any) -> Listing:
    """List the datasets of an open HDF5 file, without following soft or external links."""
    import h5py

    found: Listing = {}

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            found[name] = Unread("a link to another file")
        elif isinstance(link, h5py.HardLink) and isinstance(file[name], h5py.Dataset):
            item = hdf5_dataset(file[name])
            if item is not None:
                found[name] = item

    file.visititems_links(visit)
    return found


def hdf5_target(file: Any, name: str) -> str:
    """Return the path to which the soft links in `name` lead, or `name` if they lead nowhere in this file.

    HDF5 itself would follow them into other files.
    """
    import h5py

    resolved: list[str] = []
    remaining = name.split("/")
    followed = 0
    while remaining:
        part = remaining.pop(0)
        if part in ("", "."):
            continue
        group = file["/" + "/".join(resolved)]
        link = group.get(part, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            resolved.append(part)
        elif isinstance(link, h5py.SoftLink) and followed < MOST_SOFT_LINKS:
            followed += 1
            if link.path.startswith("/"):
                resolved = []
            remaining = link.path.split("/") + remaining
        else:
            return name
    return "/".join(resolved)


def read_torch(path: Path) -> Listing:
    """List the tensors of a .pt file. Those within dicts and lists get names such as `key/0`."""
    import torch

    def load(tensor: torch.Tensor) -> np.ndarray:
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    def listing(name: str, item: Any) -> Listing:
        own_name = name or path.stem
        if isinstance(item, torch.Tensor):
            if item.layout != torch.strided:
                return {own_name: Unread("a sparse tensor")}
            return {own_name: Stored(tuple(item.shape), item.element_size(), item.is_complex(), partial(load, item))}
        if isinstance(item, list | tuple):
            if item and all(isinstance(x, complex) for x in item):
                return {own_name: Stored.of(np.array(item))}
            item = dict(enumerate(item))
        found: Listing = {}
        if isinstance(item, dict):
            for key, child in item.items():
                found |= listing(f"{name}/{key}".lstrip("/"), child)
        return found

    if tuple(int(part) for part in torch.__version__.split(".")[:2]) < SAFE_TORCH:
        raise InputError(
            f"{path} is not read: below torch 2.10, a crafted file can make even the weights_only loader run code "
            f"(CVE-2026-24747), and this is torch {torch.__version__}. Upgrade torch, or save the arrays as .npz"
        )
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_within_limit(f"{path}, unpacked,", sum(info.file_size for info in archive.infolist()))
    try:  # weights_only builds tensors and plain containers, and refuses everything else
        return listing("", torch.load(path, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise InputError(f"{path} is damaged or {NO_PICKLES}") from None
