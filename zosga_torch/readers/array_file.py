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
from zosga_torch.readers import formats, matlab, matlab_values, text_table
from zosga_torch.readers.axes import UNNAMED, Axes
from zosga_torch.readers.complex_parts import joined, partner_names, with_parts_joined
from zosga_torch.readers.stored import NO_PICKLES, Listing, Stored, Unread, require_within_limit

SUFFIXES = ".npy, .npz, .mat, .h5, .pt, .csv or .txt"
SHORT_VECTOR = 1000
CHANNEL_NAME = re.compile(r"(^|[./])(h|g|csi|ch|chan|channels?)([dr]|\d*|_.*)$", re.I)
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
MATLAB_BLOCK = 512
"""The bytes that MATLAB puts before the HDF5 signature in a v7.3 file."""
MOST_NAMED = 12
"""The most arrays that one message names."""


class Loaded(NamedTuple):
    """An array in our order of axes, with its shape in the file and messages about how it was read."""

    array: np.ndarray
    """Finite and complex, in single precision if it was stored so, with its batch axes first."""
    stored_shape: tuple[int, ...]
    notes: tuple[str, ...]


def _size(item: Stored | Unread) -> int:
    return math.prod(item.shape) if isinstance(item, Stored) else 0


def _is_a_parameter(stored: Stored) -> bool:
    """Return whether the array is a scalar, or a short real vector such as a list of SNRs."""
    size = _size(stored)
    return size <= 1 or (size <= SHORT_VECTOR and size in stored.shape and not stored.is_complex)


def _split_names(text: str) -> list[str]:
    """Split a list of names at its commas, except those within brackets, as in `H{1,2}`."""
    return [name.strip() for name in re.split(r",(?![^({]*[)}])", text)]


class ArrayFile(ExitStack):
    """A user's file of arrays: `choose` picks a name from its `listing`, and `read` or `load` returns that array.

    Use it in a `with` block, since an HDF5 file stays open.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        if not path.is_file():
            raise InputError(f"{path} is not a file; give the path of a {SUFFIXES} file")
        require_within_limit(str(path), path.stat().st_size)
        self._matlab_variables: dict[str, matlab_values.Value] = {}
        self._follow_links: Callable[[str], str] = lambda name: name
        with self._reading():
            with open(path, "rb") as file:
                header = file.read(MATLAB_BLOCK + len(HDF5_SIGNATURE))
            self.is_matlab = path.suffix.lower() == ".mat" or header.startswith(b"MATLAB")
            self._unjoined = self._list(header)
        self.listing = with_parts_joined(self._unjoined)
        if not any(isinstance(item, Stored) for item in self.listing.values()):
            self.close()
            message = f"{path} holds no numeric array"
            if self.listing:
                message += f", only {self.describe(self.listing)}"
            raise InputError(message)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Silence the reading library's warnings, and turn its errors into an InputError."""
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
        """List the file's entries with the reader that its first bytes and its suffix call for."""
        path = self.path
        suffix = path.suffix.lower()
        is_hdf5 = header.startswith((b"MATLAB 7.3", HDF5_SIGNATURE)) or header[MATLAB_BLOCK:] == HDF5_SIGNATURE
        if is_hdf5 or suffix in (".h5", ".hdf5"):
            import h5py

            file = self.enter_context(h5py.File(path, "r"))
            if self.is_matlab:
                return self._list_matlab(matlab.read_v73(file))
            self._follow_links = partial(formats.hdf5_target, file)
            return formats.read_hdf5(file)
        if suffix in (".pt", ".pth"):
            return formats.read_torch(path)
        if header.startswith(b"\x80") or suffix in (".pkl", ".pickle"):
            raise InputError(f"{path} {NO_PICKLES}")
        if header.startswith(b"# Created by Octave"):
            raise InputError(f"{path} is in Octave's text format; save it with the option -v7")
        if self.is_matlab:
            is_v4 = 0 in header[:4]  # later versions begin with text
            return self._list_matlab(matlab.read_v4(path) if is_v4 else matlab.read_v5(path))
        if suffix in (".npy", ".npz") and header.startswith(b"PK"):
            return formats.read_npz(path)
        if suffix not in (".npy", ".npz", *text_table.SUFFIXES):
            raise InputError(f"{path} is not of a known kind; give a {SUFFIXES} file")
        listing: Listing = {}
        for part in [path, *self._other_parts()]:
            if suffix in text_table.SUFFIXES:
                listing[part.stem] = text_table.read_table(part)
            else:
                listing |= formats.read_npy(part)
        if len(with_parts_joined(listing)) == 1:
            return listing
        # The other files do not join with this one into one complex array.
        return {name: item for name, item in listing.items() if name == path.stem}

    def _other_parts(self) -> list[Path]:
        """Return the files beside this one that could hold its other part, such as H_im.npy for H_re.npy."""

        def are_real_and_imaginary(first: Path, second: Path) -> bool:
            return any(name == second.stem for name, _ in partner_names(first.stem))

        path = self.path
        neighbours = [other for other in path.parent.glob(f"*{path.suffix}") if other.is_file()]
        return [
            other for other in neighbours if are_real_and_imaginary(path, other) or are_real_and_imaginary(other, path)
        ]

    def _list_matlab(self, variables: dict[str, matlab_values.Value]) -> Listing:
        self._matlab_variables = variables
        return dict(matlab_values.listing("", variables))

    @property
    def candidates(self) -> list[str]:
        """The names of the entries that could be a channel, whether we can read them or not."""
        found = {
            name: item for name, item in self.listing.items() if isinstance(item, Unread) or not _is_a_parameter(item)
        }
        if any(isinstance(item, Stored) and item.is_complex for item in found.values()):
            # Beside a complex array, a MATLAB table is taken to hold results.
            found = {name: item for name, item in found.items() if item != Unread("a table")}
        elif found:  # a real vector may be one user's channel
            found |= {
                name: item for name, item in self.listing.items() if CHANNEL_NAME.search(name) and _size(item) > 1
            }
        return list(found or self.listing)

    def _describe_entry(self, name: str) -> str:
        item = self.listing[name]
        if isinstance(item, Unread):
            return f"{name} ({item.what}, which is not read)"
        if item.stacked_axes:
            return f"{name} {list(item.shape)} (its entries, stacked)"
        return f"{name} {list(item.shape)}"

    def describe(self, names: Iterable[str]) -> str:
        """Return the names and shapes of these entries, for a message."""
        names = list(names)
        text = ", ".join(self._describe_entry(name) for name in names[:MOST_NAMED])
        if len(names) > MOST_NAMED:
            text += f" and {len(names) - MOST_NAMED} more"
        return text

    def sources_of(self, name: str) -> list[str]:
        """Return the names of the listed arrays that `name` reads."""
        return [self._follow_links(part.lstrip("/")) for part in [name, *_split_names(name)]]

    def _stacked(self, names: list[str]) -> Stored | None:
        """Return the named arrays stacked along a new first axis, or None if one is missing."""
        parts = [part for part in map(self.find, names) if part is not None]
        if len(parts) < len(names):
            return None
        if len({part.shape for part in parts}) > 1:
            shapes = ", ".join(f"{name} {list(part.shape)}" for name, part in zip(names, parts, strict=True))
            raise InputError(f"only arrays of one shape can be stacked, and {self.path} has {shapes}")
        return Stored(
            shape=(len(parts), *parts[0].shape),
            itemsize=max(part.itemsize for part in parts),
            is_complex=any(part.is_complex for part in parts),
            load=lambda: np.stack([part.load() for part in parts]),
            notes=tuple(note for part in parts for note in part.notes),
            ambiguity="Its first axis counts the variables.",
        )

    def find(self, name: str) -> Stored | None:
        """Return the array of this name, or None.

        A name may also reach into MATLAB values (`s.H{2}`), stack arrays (`h1,h2`) or join two parts (`RE+IM`).
        """
        name = self._follow_links(name.lstrip("/"))
        found = self.listing.get(name) or self._unjoined.get(name) or matlab_values.find(self._matlab_variables, name)
        if found is None and len(_split_names(name)) > 1:
            found = self._stacked(_split_names(name))
        elif found is None and "+" in name:
            real, _, imaginary = name.partition("+")
            found = joined((real, imaginary), self.find(real), self.find(imaginary))
        elif isinstance(found, Stored) and name in self._unjoined.keys() - self.listing.keys():
            found = found._replace(notes=(f"{name} is read alone, though it looks like one part of a complex array",))
        return found if isinstance(found, Stored) else None

    def choose(self, name: str | None, option: str) -> str:
        """Return the name of the array to read: `name`, or else the only one that could be a channel.

        `option` is how a user gives a name, for the messages.
        """
        candidates = self.candidates
        chosen = candidates[0] if name is None and len(candidates) == 1 else name
        if chosen is not None and self.find(chosen):
            return chosen
        entries = [other for other in self.listing if name and re.match(rf"{re.escape(name)}[{{(]", other)]
        if entries:
            raise InputError(
                f"the entries of {name} in {self.path} differ in shape, so they are no batch; choose one, or several "
                f"that are alike with commas between them, with {option} from: {self.describe(entries)}"
            )
        if name:
            problem = f"has no array {name}"
        elif len(candidates) > 1:
            problem = "holds several arrays"
        else:
            problem = "has no readable channel"
        raise InputError(f"{self.path} {problem}; choose with {option} from: {self.describe(candidates)}")

    def _loadable(self, name: str) -> Stored:
        """Return the array of this name, unless it is empty or too large."""
        stored = self.find(name)
        what = f"{name} in {self.path}"
        assert stored is not None
        require_within_limit(what, stored.bytes)
        if not math.prod(stored.shape):
            raise InputError(f"{what} is empty, with shape {list(stored.shape)}")
        return stored

    def load(self, name: str) -> np.ndarray:
        """Load an array with its axes as they are stored, and refuse NaN and infinite values."""
        stored = self._loadable(name)
        with self._reading():
            array = stored.load()
        bad = ~np.isfinite(array)
        if bad.any():
            index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
            place = str(index)
            if self.is_matlab:
                place = f"({', '.join(str(i + 1) for i in index)}), counting from 1"
            raise InputError(
                f"{name} in {self.path} has {bad.sum()} NaN or infinite value(s), the first at {place}; "
                "mend or drop them"
            )
        return array

    def read(self, name: str, axes: Axes, is_channel: bool = True) -> Loaded:
        """Load an array in our order of axes. Unless `is_channel`, it is expected to be real."""
        stored = self._loadable(name)
        letters = axes.letters(name, stored, self.is_matlab, is_text=self.path.suffix.lower() in text_table.SUFFIXES)
        array = self.load(name)
        is_single = array.dtype.kind in "fc" and array.real.itemsize <= 4
        arranged = axes.arrange(array, letters)
        if is_channel and arranged.dtype.kind != "c" and arranged.any():
            stored_order = "".join(letters).replace(UNNAMED, "")
            axes._replace(given=stored_order).require_named_real(name)
        arranged = arranged.astype(np.complex64 if is_single else np.complex128, copy=False)
        return Loaded(arranged, stored.shape, stored.notes)
