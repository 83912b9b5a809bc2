"""A user's file of channels: which of its arrays is meant, and whether that can be trusted."""

import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.readers import formats
from zosga_torch.readers.axes import Axes
from zosga_torch.readers.formats import Listing, Stored

KINDS = ".npy, .npz, .mat, .h5, .pt, .csv or .txt"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SHORT_VECTOR = 1000
CHANNEL_NAME = re.compile(r"(^|[./])(h|g|csi|ch|chan|channels?)([dr]|\d*|_.*)$", re.I)
MOST_NAMED = 12
"""The most arrays that one message names."""
PART_WORDS = (
    ("real", "imag"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("real", "imaginary"),
    ("real", "img"),
    ("real", "im"),
)
"""Each word for the real part, with a word for the imaginary part."""


def _partner_names(name: str) -> Iterator[tuple[str, str]]:
    """Yield the possible names of the imaginary part and of the complex array, if `name` could be a real part.

    For example, H_re gives (H_im, H), (H_IM, H) and (H_Im, H).
    """
    folder, leaf = re.match(r"(.*[./])?(.*)", name, re.S).groups("")  # type: ignore[union-attr]
    for real, imaginary in PART_WORDS:
        for match in re.finditer(real, leaf, re.I):
            word = match[0]
            before = leaf[: match.start()]
            after = leaf[match.end() :]
            if before and after and not (before[-1] in "_-" or word[0].isupper()):
                continue  # inside another word, as in "direct"
            if not before and after and len(word) == 1 and after[0] != "_":
                continue  # only the first letter of a word, as in "rx"
            without_word = before.rstrip("_-") + after if before else after.lstrip("_-")
            whole = (folder + without_word).rstrip("./")
            for other in {imaginary, imaginary.upper(), imaginary.title()}:
                yield folder + before + other + after, whole


def _joined(listing: Listing, real: str, imaginary: str) -> Stored | None:
    """Return the complex array of two parts, or None unless both are real arrays of one shape."""
    first, second = listing.get(real), listing.get(imaginary)
    if not (isinstance(first, Stored) and isinstance(second, Stored)) or first.array.shape != second.array.shape:
        return None
    if np.iscomplexobj(first.array) or np.iscomplexobj(second.array):
        return None
    notes = (*first.notes, *second.notes, f"joined {real} and {imaginary} as real and imaginary parts")
    return first._replace(array=first.array + 1j * second.array, notes=notes)


def _with_parts_joined(listing: Listing) -> Listing:
    """Add the complex array of each real and imaginary part that were saved apart, such as H_re and H_im."""
    result = dict(listing)
    for name in listing:
        for partner, whole in _partner_names(name):
            if joined := _joined(listing, name, partner):
                result[whole if whole and whole not in result else f"{name}+{partner}"] = joined
                for part in (name, partner):
                    note = f"{part} is read alone, though it looks like one part of a complex array"
                    result[part] = listing[part]._replace(is_part=True, notes=(note,))  # type: ignore[union-attr]
    return result


def _is_a_parameter(array: np.ndarray) -> bool:
    """Tell whether an array is a scalar, or a short real vector such as a list of SNRs."""
    return array.size == 1 or (array.size <= SHORT_VECTOR and array.size in array.shape and np.isrealobj(array))


class ArrayFile:
    """The arrays of a user's file. `choose` picks a name, and `read` returns that array in our order of axes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"{path} is not a file; give the path of a {KINDS} file")
        formats.require_within_limit(path, path.stat().st_size)
        try:
            with open(path, "rb") as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                header = file.read(520)
                self.is_matlab = path.suffix.lower() == ".mat" or header.startswith(b"MATLAB")
                self._is_hdf5 = b"\x89HDF" in (header[:4], header[512:516])  # MATLAB puts 512 bytes before it
                self._listing = _with_parts_joined(self._list(header))
        except InputError:
            raise
        except MemoryError:
            raise InputError(
                f"{path} is damaged, or its arrays do not fit in memory; save them again, in parts"
            ) from None
        except PermissionError:
            raise InputError(f"{path} may not be read; check its permissions") from None
        except Exception as error:  # each library fails in its own ways
            cause = (str(error) or type(error).__name__).splitlines()[0][:120]
            raise InputError(f"{path} is truncated or damaged ({cause}); copy or save it again") from None
        if not any(isinstance(item, Stored) for item in self._listing.values()):
            others = f", only {self.describe(self._listing)}" if self._listing else ""
            raise InputError(f"{path} holds no numeric array{others}")

    def _list(self, header: bytes) -> Listing:
        path = self.path
        suffix = path.suffix.lower()
        if self._is_hdf5 or suffix in (".h5", ".hdf5"):
            return formats.read_hdf5(path, self.is_matlab)
        if header.startswith(b"# Created by Octave"):
            raise InputError(f"{path} is in Octave's text format; save it with the option -v7")
        if self.is_matlab:
            return formats.read_matlab(path)
        if suffix in (".pt", ".pth"):
            return formats.read_torch(path)
        if suffix not in (".npy", ".npz", ".pkl", ".pickle", *TEXT_SUFFIXES):
            raise InputError(f"{path} is not of a known kind; give a {KINDS} file")
        read = formats.read_text_table if suffix in TEXT_SUFFIXES else formats.read_numpy
        listing = read(path)
        for other in path.parent.glob(f"*{path.suffix}") if path.stem in listing else ():
            for real, imaginary in ((path.stem, other.stem), (other.stem, path.stem)):  # such as H_im.npy for H_re.npy
                if imaginary in dict(_partner_names(real)) and _joined(both := listing | read(other), real, imaginary):
                    return both
        return listing

    @property
    def candidates(self) -> list[str]:
        """The names of the entries that could be a channel, whether we can read them or not."""
        wholes = {name: item for name, item in self._listing.items() if isinstance(item, str) or not item.is_part}
        arrays = {name: item.array for name, item in wholes.items() if isinstance(item, Stored)}
        found = [name for name in wholes if name not in arrays or not _is_a_parameter(arrays[name])]
        if any(np.iscomplexobj(arrays[name]) for name in found if name in arrays):
            return [name for name in found if name in arrays or wholes[name] != "a table"]  # that will hold results
        vectors = [name for name, array in arrays.items() if array.size > 1 and CHANNEL_NAME.search(name)]
        return list(dict.fromkeys(found + vectors) if found else wholes)  # a real vector may be one user's channel

    def describe(self, names: Iterable[str]) -> str:
        """Return the names and shapes of these entries, for a message."""
        texts = []
        for name in names:
            item = self._listing[name]
            texts.append(
                f"{name} {list(item.array.shape)}"
                if isinstance(item, Stored)
                else f"{name} ({item}, which is not read)"
            )
        return ", ".join(texts[:MOST_NAMED]) + (f" and {len(texts) - MOST_NAMED} more" if texts[MOST_NAMED:] else "")

    def _target(self, name: str) -> str:
        for spelling in (name.lstrip("/"), name.replace(" ", ""), name.replace("(1).", ".")):
            if spelling in self._listing:
                return spelling
        return (self._is_hdf5 and formats.hdf5_target(self.path, name)) or name

    def sources_of(self, name: str) -> list[str]:
        """Return the names of the arrays that `name` stacks, or that it is a soft link to."""
        parts = [name] if name in self._listing else re.split(r",(?![^({]*[)}])", name)  # but not within H{1,2}
        return [self._target(part.strip()) for part in parts]

    def find(self, name: str) -> Stored | None:
        """Return the array of this name, or None. `h1,h2` stacks arrays, and `RE+IM` joins two parts."""
        names = self.sources_of(name)
        found = [self._listing.get(each) or _joined(self._listing, *each.partition("+")[::2]) for each in names]
        arrays = [item for item in found if isinstance(item, Stored)]
        if len(arrays) < len(names):
            return None
        if len({item.array.shape for item in arrays}) > 1:
            shapes = ", ".join(f"{each} {list(item.array.shape)}" for each, item in zip(names, arrays, strict=True))
            raise InputError(f"only arrays of one shape can be stacked, and {self.path} has {shapes}")
        notes = tuple(note for item in arrays for note in item.notes)
        return arrays[0] if len(arrays) == 1 else Stored(np.stack([item.array for item in arrays]), notes=notes)

    def choose(self, name: str | None, option: str) -> str:
        """Return `name`, or else that of the only array that could be a channel. `option` is how a user gives one."""
        candidates = self.candidates
        chosen = candidates[0] if name is None and len(candidates) == 1 else name
        if chosen is not None and self.find(chosen):
            return chosen
        problem = f"has no array {name}" if name else "holds several arrays" if candidates[1:] else "has no channel"
        entries = [other for other in candidates if name and other.startswith((f"{name}{{", f"{name}("))]
        if entries:
            problem = f"has entries of {name} that differ in shape, so they are no batch"
        raise InputError(f"{self.path} {problem}; choose with {option} from: {self.describe(entries or candidates)}")

    def load(self, name: str) -> Stored:
        """Return a chosen array with its axes as they are stored, and refuse NaN and infinite values."""
        stored = self.find(name)
        assert stored is not None
        if self.is_matlab and stored.array.dtype.kind in "iu":  # MATLAB stores whole doubles in fewer bytes
            formats.require_within_limit(f"{name} in {self.path}", 8 * stored.array.size)
        bad = ~np.isfinite(stored.array)
        if bad.any():
            index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
            place = f"({', '.join(str(i + 1) for i in index)}), counting from 1" if self.is_matlab else index
            raise InputError(
                f"{name} in {self.path} has {bad.sum()} NaN or infinite value(s), the first at {place}; "
                "mend or drop them"
            )
        return stored

    def read(self, name: str, axes: Axes) -> tuple[np.ndarray, Stored]:
        """Return a chosen array as complex `[batch..., *axes.wanted]`, and as it is stored."""
        stored = self.load(name)
        arranged = axes.arrange(stored.array, axes.letters(name, stored, self.is_matlab))
        is_single = stored.array.dtype.kind in "fc" and stored.array.real.itemsize <= 4
        return arranged.astype(np.complex64 if is_single else np.complex128, copy=False), stored
