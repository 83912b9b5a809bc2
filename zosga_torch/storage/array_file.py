"""The user's own channel files: choosing a variable, and refusing what cannot be trusted."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.storage import formats, matlab, matlab_values, text_table
from zosga_torch.storage.axes import Axes
from zosga_torch.storage.complex_parts import joined, partner_names, with_parts_joined
from zosga_torch.storage.stored import NO_PICKLES, Listing, Stored, Unread, require_within_limit

SUFFIXES = ".npy, .npz, .mat, .h5, .pt, .csv or .txt"
SHORT_VECTOR = 1000
CHANNEL_NAME = re.compile(r"(^|[./])(h|g|csi|ch|chan|channels?)([dr]|\d*|_.*)$", re.I)
HDF5_SIGNATURE, MATLAB_BLOCK = b"\x89HDF\r\n\x1a\n", 512
MOST_NAMED = 12
"""In a message."""


class Loaded(NamedTuple):
    array: np.ndarray
    """Finite and complex, in single precision if it was stored so, with its batch axes first."""
    stored_shape: tuple[int, ...]
    notes: tuple[str, ...]


def _size(item: Stored | Unread) -> int:
    return math.prod(item.shape) if isinstance(item, Stored) else 0


def _is_a_parameter(stored: Stored) -> bool:
    """A scalar, or a short real vector such as a list of SNRs."""
    size = _size(stored)
    return size <= 1 or (size <= SHORT_VECTOR and size in stored.shape and not stored.is_complex)


def _split_names(text: str) -> list[str]:
    """At the commas, but not those of `H{1,2}`."""
    return [name.strip() for name in re.split(r",(?![^({]*[)}])", text)]


class ArrayFile(ExitStack):
    """A context, as an HDF5 file stays open."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        if not path.is_file():
            raise InputError(f"{path} is not a file; give the path of a {SUFFIXES} file")
        require_within_limit(str(path), path.stat().st_size)
        self._variables: dict[str, matlab_values.Value] = {}
        self._target: Callable[[str], str] = lambda name: name
        with self._reading():
            with open(path, "rb") as file:
                header = file.read(MATLAB_BLOCK + len(HDF5_SIGNATURE))
            self.is_matlab = path.suffix.lower() == ".mat" or header.startswith(b"MATLAB")
            self._apart = self._list(header)
        self.listing = with_parts_joined(self._apart)
        if not any(isinstance(item, Stored) for item in self.listing.values()):
            self.close()
            raise InputError(
                f"{path} holds no numeric array" + f", only {self.describe(self.listing)}" * bool(self.listing)
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except Exception as error:  # each library fails in its own ways
            self.close()
            if isinstance(error, InputError | MemoryError):
                raise
            if isinstance(error, PermissionError):
                raise InputError(f"{self.path} may not be read; check its permissions") from None
            cause = (str(error) or type(error).__name__).splitlines()[0][:120]
            raise InputError(f"{self.path} is truncated or damaged ({cause}); copy or save it again") from None

    def _list(self, header: bytes) -> Listing:
        path, suffix = self.path, self.path.suffix.lower()
        is_hdf5 = header.startswith((b"MATLAB 7.3", HDF5_SIGNATURE)) or header[MATLAB_BLOCK:] == HDF5_SIGNATURE
        if is_hdf5 or suffix in (".h5", ".hdf5"):
            import h5py

            file = self.enter_context(h5py.File(path, "r"))
            if self.is_matlab:
                return self._list_matlab(matlab.read_v73(file))
            self._target = partial(formats.hdf5_target, file)
            return formats.read_hdf5(file)
        if suffix in (".pt", ".pth"):
            return formats.read_torch(path)
        if header.startswith(b"\x80") or suffix in (".pkl", ".pickle"):
            raise InputError(f"{path} {NO_PICKLES}")
        if header.startswith(b"# Created by Octave"):
            raise InputError(f"{path} is in Octave's text format; save it with the option -v7")
        if self.is_matlab:
            return self._list_matlab((matlab.read_v4 if 0 in header[:4] else matlab.read_v5)(path))
        if suffix in (".npy", ".npz") and header.startswith(b"PK"):
            return formats.read_npz(path)
        if suffix not in (".npy", ".npz", *text_table.SUFFIXES):
            raise InputError(f"{path} is not of a known kind; give a {SUFFIXES} file")
        listing: Listing = {}
        for part in [path, *self._other_parts()]:
            listing |= (
                {part.stem: text_table.read_table(part)} if suffix in text_table.SUFFIXES else formats.read_npy(part)
            )
        return listing if len(with_parts_joined(listing)) == 1 else {k: v for k, v in listing.items() if k == path.stem}

    def _other_parts(self) -> list[Path]:
        """Beside a file with one array, such as H_re.npy, the file with its other part."""
        stem = self.path.stem
        neighbours = [other for other in self.path.parent.glob(f"*{self.path.suffix}") if other.is_file()]
        imaginary = {name for name, _ in partner_names(stem)}
        return [o for o in neighbours if o.stem in imaginary or stem in {name for name, _ in partner_names(o.stem)}]

    def _list_matlab(self, variables: dict[str, matlab_values.Value]) -> Listing:
        self._variables = variables
        return dict(matlab_values.listing("", variables))

    @property
    def candidates(self) -> list[str]:
        """Whatever could be a channel, whether we can read it or not."""
        found = {
            name: item for name, item in self.listing.items() if isinstance(item, Unread) or not _is_a_parameter(item)
        }
        if any(isinstance(item, Stored) and item.is_complex for item in found.values()):
            found = {name: item for name, item in found.items() if item != Unread("a table")}  # of results
        elif found:  # a real vector may be one user's channel
            found |= {
                name: item for name, item in self.listing.items() if CHANNEL_NAME.search(name) and _size(item) > 1
            }
        return list(found or self.listing)

    def describe(self, names: Iterable[str]) -> str:
        def one(name: str) -> str:
            item = self.listing[name]
            if isinstance(item, Unread):
                return f"{name} ({item.what}, which is not read)"
            return f"{name} {list(item.shape)}" + " (its entries, stacked)" * bool(item.stacked_axes)

        names = list(names)
        return ", ".join(map(one, names[:MOST_NAMED])) + f" and {len(names) - MOST_NAMED} more" * (
            len(names) > MOST_NAMED
        )

    def sources_of(self, name: str) -> list[str]:
        """The listed arrays that `name` reads."""
        return [self._target(part.lstrip("/")) for part in [name, *_split_names(name)]]

    @property
    def plain_candidates(self) -> list[str]:
        """Those that release 0.1 saw: it read no cells or structs."""
        arrays = [
            name for name in self.candidates if isinstance(x := self.listing[name], Stored) and not x.stacked_axes
        ]
        return [name for name in arrays if not (self.is_matlab and set(name) & set(".{"))]

    def _stacked(self, names: list[str]) -> Stored | None:
        parts = [part for part in map(self.find, names) if part is not None]
        if len(parts) < len(names):
            return None
        if len({part.shape for part in parts}) > 1:
            shapes = ", ".join(f"{name} {list(part.shape)}" for name, part in zip(names, parts, strict=True))
            raise InputError(f"only arrays of one shape can be stacked, and {self.path} has {shapes}")
        return Stored(
            (len(parts), *parts[0].shape),
            max(part.itemsize for part in parts),
            any(part.is_complex for part in parts),
            lambda: np.stack([part.load() for part in parts]),
            notes=tuple(note for part in parts for note in part.notes),
            doubt="Its first axis counts the variables.",
        )

    def find(self, name: str) -> Stored | None:
        name = self._target(name.lstrip("/"))
        found = self.listing.get(name) or self._apart.get(name) or matlab_values.find(self._variables, name)
        if found is None and len(_split_names(name)) > 1:
            found = self._stacked(_split_names(name))
        elif found is None and "+" in name:
            real, _, imaginary = name.partition("+")
            found = joined((real, imaginary), self.find(real), self.find(imaginary))
        elif isinstance(found, Stored) and name in self._apart.keys() - self.listing.keys():
            found = found._replace(notes=(f"{name} is read alone, though it looks like one part of a complex array",))
        return found if isinstance(found, Stored) else None

    def choose(self, name: str | None, option: str) -> str:
        """`name`, or else the only thing that could be a channel. `option` is how to give a name."""
        candidates = self.candidates
        chosen = candidates[0] if name is None and len(candidates) == 1 else name
        if chosen is not None and self.find(chosen):
            return chosen
        plain = self.plain_candidates
        if name is None and len(plain) == 1 and (only := self.find(plain[0])) and only.is_complex:
            others = self.describe(other for other in candidates if other != plain[0])
            warnings.warn(f"{plain[0]} is read from {self.path}, and not {others}; choose with {option}", stacklevel=2)
            return plain[0]
        problem = (
            f"has no array {name}"
            if name
            else "holds several arrays"
            if len(candidates) > 1
            else "has no readable channel"
        )
        raise InputError(f"{self.path} {problem}; choose with {option} from: {self.describe(candidates)}")

    def _loadable(self, name: str) -> Stored:
        stored, what = self.find(name), f"{name} in {self.path}"
        assert stored is not None
        require_within_limit(what, stored.bytes)
        if not math.prod(stored.shape):
            raise InputError(f"{what} is empty, with shape {list(stored.shape)}")
        return stored

    def load(self, name: str) -> np.ndarray:
        """As it is stored."""
        stored, what = self._loadable(name), f"{name} in {self.path}"
        with self._reading():
            array = stored.load()
        bad = ~np.isfinite(array)
        if bad.any():
            index = [int(i) + self.is_matlab for i in np.unravel_index(bad.argmax(), bad.shape)]
            place = f"({', '.join(map(str, index))}), counting from 1" if self.is_matlab else str(index)
            raise InputError(
                f"{what} has {bad.sum()} NaN or infinite value(s), the first at {place}; mend or drop them"
            )
        return array

    def read(self, name: str, axes: Axes) -> Loaded:
        stored = self._loadable(name)
        letters = axes.letters(name, stored, self.is_matlab, is_text=self.path.suffix.lower() in text_table.SUFFIXES)
        array = self.load(name)
        is_single = array.dtype.kind in "fc" and array.real.itemsize <= 4
        arranged = axes.arrange(array, letters).astype(np.complex64 if is_single else np.complex128, copy=False)
        return Loaded(arranged, stored.shape, stored.notes)
