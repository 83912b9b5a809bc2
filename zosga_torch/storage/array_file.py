"""The user's own channel files: choosing a variable, and refusing what cannot be trusted."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.storage import formats

SUFFIXES = ".npy, .npz, .mat, .h5 or .pt"
SHORT_VECTOR = 1000


class ArrayFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"{path} is not a file; give the path of a {SUFFIXES} file")
        formats.require_within_limit(str(path), path.stat().st_size)
        with self._reading():
            with open(path, "rb") as file:
                header = file.read(128)
            self.is_matlab = path.suffix.lower() == ".mat" or header.startswith(b"MATLAB")
            self._stored = self._list(header)
            self.shapes = {name: stored.shape for name, stored in self._stored.items()}
            self.candidates = [name for name in self.shapes if not self._is_a_parameter(name)] or list(self.shapes)
        if not self.shapes:
            raise InputError(f"{path} holds no numeric array; cells, structs and text are not read")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"{self.path} may not be read; check its permissions") from None
        except Exception as error:  # each library fails in its own ways
            cause = (str(error) or type(error).__name__).splitlines()[0][:120]
            raise InputError(f"{self.path} is truncated or damaged ({cause}); copy or save it again") from None

    def _list(self, header: bytes) -> dict[str, formats.Stored]:
        suffix = self.path.suffix.lower()
        if header.startswith((b"MATLAB 7.3", b"\x89HDF")) or suffix in (".h5", ".hdf5"):
            return formats.read_hdf5(self.path, self.is_matlab)
        if suffix in (".pt", ".pth"):
            return formats.read_torch(self.path)
        if header.startswith(b"\x80") or suffix in (".pkl", ".pickle"):
            raise InputError(f"{self.path} {formats.NO_PICKLES}")
        if header.startswith(b"# Created by Octave"):
            raise InputError(f"{self.path} is in Octave's text format; save it with the option -v7")
        if self.is_matlab:
            return formats.read_mat5(self.path)
        if suffix in (".npy", ".npz"):
            return (formats.read_npz if header.startswith(b"PK") else formats.read_npy)(self.path)
        raise InputError(f"{self.path} is not of a known kind; give a {SUFFIXES} file")

    def _is_a_parameter(self, name: str) -> bool:
        """A scalar, or a short real vector such as a list of SNRs."""
        size = math.prod(self.shapes[name])
        return size <= 1 or (
            size <= SHORT_VECTOR and size in self.shapes[name] and np.isrealobj(self._stored[name].load())
        )

    def describe(self, names: Iterable[str]) -> str:
        return ", ".join(f"{name} {list(self.shapes[name])}" for name in names)

    def choose(self, name: str | None, option: str) -> str:
        """`name`, or else the only array that could be a channel. `option` is how to give a name."""
        if name is None and len(self.candidates) == 1:
            return self.candidates[0]
        if name is not None and name.lstrip("/") in self.shapes:
            return name.lstrip("/")
        problem = "holds several arrays" if name is None else f"has no array {name}"
        raise InputError(f"{self.path} {problem}; choose with {option} from: {self.describe(self.candidates)}")

    def read(self, name: str, axes_are_named: bool) -> np.ndarray:
        """Finite and complex, in single precision if it was stored so."""
        stored, what = self._stored[name], f"{name} in {self.path}"
        formats.require_within_limit(what, math.prod(stored.shape) * stored.itemsize)
        with self._reading():
            array = stored.load()
        if array.size == 0:
            raise InputError(f"{what} is empty, with shape {list(array.shape)}")
        bad = ~np.isfinite(array)
        if bad.any():
            index = [int(i) + self.is_matlab for i in np.unravel_index(bad.argmax(), bad.shape)]
            place = f"({', '.join(map(str, index))}), counting from 1" if self.is_matlab else str(index)
            raise InputError(
                f"{what} has {bad.sum()} NaN or infinite value(s), the first at {place}; mend or drop them"
            )
        if array.dtype.kind != "c" and array.ndim > 2 and array.shape[-1] == 2 and not axes_are_named:
            raise InputError(
                f"{what} is real, with shape {list(array.shape)}. If its last axis holds real and imaginary parts, "
                "save it as a complex array; if the channels are real, name the axes"
            )
        is_single = array.dtype.kind in "fc" and array.real.itemsize <= 4
        return array.astype(np.complex64 if is_single else np.complex128, copy=False)
