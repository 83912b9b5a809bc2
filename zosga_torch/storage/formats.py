"""Readers of NumPy's, HDF5's and torch's files. Each lists what a file holds, without loading it where it can."""

import pickle
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.storage.stored import NO_PICKLES, Listing, Stored, Unread, require_within_limit

SAFE_TORCH = (2, 10)
MOST_SOFT_LINKS = 16
"""In a row, as in HDF5 itself."""


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    pairs = [("real", "imag"), ("r", "i"), ("re", "im")]
    return next((pair for pair in pairs if set(pair) == set(dtype.names or ())), None)


def _described(shape: tuple[int, ...], dtype: np.dtype, load: Any) -> Stored | Unread | None:
    """None for text and flags."""
    if fields := _complex_fields(dtype):
        return Stored(shape, dtype.itemsize, True, lambda: (array := load())[fields[0]] + 1j * array[fields[1]])
    if dtype.kind in "iufc":
        return Stored(shape, dtype.itemsize, dtype.kind == "c", load)
    return Unread("pickled objects" if dtype.hasobject else "records") if dtype.kind in "OV" else None


def _npy(file: IO[bytes], load: Any) -> Stored | Unread | None:
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0)(file)
    return _described(shape, dtype, load)


def _without_only_pickles(path: Path, found: dict[str, Any]) -> Listing:
    listing = {name: item for name, item in found.items() if item is not None}
    if set(listing.values()) == {Unread("pickled objects")}:
        raise InputError(f"{path} {NO_PICKLES}")
    return listing


def read_npy(path: Path) -> Listing:
    with open(path, "rb") as file:
        return _without_only_pickles(path, {path.stem: _npy(file, partial(np.load, path, allow_pickle=False))})


def read_npz(path: Path) -> Listing:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                if member.endswith(".npy") or file.peek(6).startswith(np.lib.format.MAGIC_PREFIX):  # type: ignore[attr-defined]
                    found[member.removesuffix(".npy")] = _npy(file, partial(load, member))
    return _without_only_pickles(path, found)


def hdf5_dataset(dataset: Any) -> Stored | Unread | None:
    import h5py

    def load() -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} keeps its numbers in other files; save it as a plain dataset")
        return np.asarray(dataset)

    if dataset.shape is None or h5py.check_string_dtype(dataset.dtype):
        return None
    return Unread("ragged data") if dataset.dtype.kind == "O" else _described(dataset.shape, dataset.dtype, load)


def read_hdf5(file: Any) -> Listing:
    import h5py

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            found[name] = Unread("a link to another file")
        elif (
            isinstance(link, h5py.HardLink)
            and isinstance(file[name], h5py.Dataset)
            and (item := hdf5_dataset(file[name]))
        ):
            found[name] = item

    found: Listing = {}
    file.visititems_links(visit)
    return found


def hdf5_target(file: Any, name: str) -> str:
    """Where the soft links in `name` lead. HDF5 itself would follow them into other files."""
    import h5py

    done, ahead, followed = list[str](), name.split("/"), 0
    while ahead:
        if (part := ahead.pop(0)) in ("", "."):
            continue
        group = file["/" + "/".join(done)]
        link = group.get(part, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            done.append(part)
        elif isinstance(link, h5py.SoftLink) and (followed := followed + 1) <= MOST_SOFT_LINKS:
            done, ahead = [] if link.path.startswith("/") else done, link.path.split("/") + ahead
        else:
            return name
    return "/".join(done)


def read_torch(path: Path) -> Listing:
    import torch

    def load(tensor: torch.Tensor) -> np.ndarray:
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    def listing(name: str, item: Any) -> Listing:
        if isinstance(item, torch.Tensor):
            if item.layout != torch.strided:
                return {name or path.stem: Unread("a sparse tensor")}
            return {
                name or path.stem: Stored(
                    tuple(item.shape), item.element_size(), item.is_complex(), partial(load, item)
                )
            }
        if isinstance(item, list | tuple) and item and all(isinstance(x, complex) for x in item):
            return {name or path.stem: Stored.of(np.array(item))}
        children = item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list | tuple) else ()
        return {k: v for key, child in children for k, v in listing(f"{name}/{key}".lstrip("/"), child).items()}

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
