"""One reader for each file format. A reader lists the numeric arrays without loading them."""

import pickle
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from zosga_torch.checks import InputError

MOST_BYTES = 2**31
"""For a file, and for an array once it is unpacked."""
NO_PICKLES = "holds pickled Python objects, which could run code and are never loaded; save plain arrays instead"
MATLAB_NUMBERS = {"double", "single", *[f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]}


class Stored(NamedTuple):
    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]


def require_within_limit(what: str, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{what} takes {size / 2**30:.1f} GiB, past the limit of {MOST_BYTES >> 30} GiB; split it")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    )(file)
    return shape, dtype


def read_npy(path: Path) -> dict[str, Stored]:
    with open(path, "rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise InputError(f"{path} {NO_PICKLES}")
    stored = Stored(shape, dtype.itemsize, partial(np.load, path, allow_pickle=False))
    return {path.stem: stored} if dtype.kind in "iufc" else {}


def read_npz(path: Path) -> dict[str, Stored]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found, has_objects = {}, False
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            has_objects |= dtype.hasobject
            if dtype.kind in "iufc":
                found[member.removesuffix(".npy")] = Stored(shape, dtype.itemsize, partial(load, member))
    if has_objects and not found:
        raise InputError(f"{path} {NO_PICKLES}")
    return found


def read_mat5(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> np.ndarray:
        return loadmat(path, variable_names=[name])[name]

    # The listing does not say whether an array is complex, so assume that it is.
    return {
        name: Stored(shape, 8 if kind == "single" else 16, partial(load, name))
        for name, shape, kind in whosmat(path)
        if kind in MATLAB_NUMBERS and not name.startswith("__")
    }


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    pairs = [("real", "imag"), ("r", "i"), ("re", "im")]
    return next((pair for pair in pairs if set(pair) == set(dtype.names or ())), None)


def read_hdf5(path: Path, is_matlab: bool) -> dict[str, Stored]:
    """MATLAB v7.3 is HDF5 with the axes reversed, and complex numbers as a compound type."""
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            if dataset.external or dataset.is_virtual:
                raise InputError(f"{name} in {path} keeps its numbers in other files; save it as a plain dataset")
            array = np.asarray(dataset)
        if fields := _complex_fields(array.dtype):
            array = array[fields[0]] + 1j * array[fields[1]]
        return array.T if is_matlab else array

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if is_matlab:
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if "/" in name or kind not in MATLAB_NUMBERS or item.attrs.get("MATLAB_empty"):
                return
        if item.dtype.kind in "iufc" or _complex_fields(item.dtype):
            found[name] = Stored(item.shape[:: -1 if is_matlab else 1], item.dtype.itemsize, partial(load, name))

    found: dict[str, Stored] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def read_torch(path: Path) -> dict[str, Stored]:
    import torch

    def load(tensor: torch.Tensor) -> np.ndarray:
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    def tensors(name: str, item: Any) -> dict[str, Stored]:
        if isinstance(item, torch.Tensor):
            return {name or path.stem: Stored(tuple(item.shape), item.element_size(), partial(load, item))}
        children = item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list | tuple) else ()
        return {k: v for key, child in children for k, v in tensors(f"{name}/{key}".lstrip("/"), child).items()}

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_within_limit(f"{path}, unpacked,", sum(info.file_size for info in archive.infolist()))
    try:  # weights_only builds tensors and plain containers, and refuses everything else
        return tensors("", torch.load(path, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise InputError(f"{path} is damaged or {NO_PICKLES}") from None
