"""Brings a stored array's axes into our order, without guessing between readings that differ."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.storage.stored import Stored

MEANINGS = {
    "b": "batch",
    "f": "subcarriers",
    "k": "users",
    "r": "a user's antennas",
    "m": "antennas",
    "n": "elements",
    "t": "transmitters",
    "p": "real and imaginary parts",
}
UNNAMED = "1"
"""Stands for an axis of length 1 that the user left out."""


def _had_a_default(stored: Stored, is_matlab: bool) -> bool:
    """Release 0.1 promised that the last two axes of such an array are the matrix."""
    ndim = len(stored.shape)
    may_be_pairs = not stored.is_complex and ndim > 2 and stored.shape[-1] == 2
    return not (stored.stacked_axes or stored.doubt or may_be_pairs) and (ndim == 2 or (ndim > 2 and not is_matlab))


class Axes(NamedTuple):
    given: str | None
    """The user's letters for the stored order."""
    wanted: str
    """The letters of the axes that follow the batch."""
    option: str
    """How to give them."""

    @property
    def _legend(self) -> str:
        return ", ".join(f"{letter} = {MEANINGS[letter]}" for letter in f"b{self.wanted}p")

    def _default(self, what: str, stored: Stored, is_matlab: bool, is_text: bool) -> str:
        own, ndim = stored.shape[stored.stacked_axes :], len(stored.shape)
        usual = example = "b" * (ndim - len(self.wanted)) + self.wanted
        cause = ""
        if stored.doubt:
            example, cause = f"{self.wanted[0]}{usual.replace(self.wanted[0], '')}", f" {stored.doubt}"
        elif not stored.is_complex and 2 in stored.shape:
            cause = " It is real, so its axis of length 2 could hold real and imaginary parts."
            rest, at = example[-(ndim - 1) :] if ndim > 1 else "", stored.shape.index(2)
            example = f"{rest[:at]}p{rest[at:]} or {self.option}{example[-ndim:]}"
        elif is_text and not stored.is_complex and stored.shape[-1] % 2 == 0:
            cause = " It is real. If its columns hold real and imaginary parts, save them as 0.3-1.2i instead."
        elif len(own) < 2:
            example = self.wanted[-1]
        elif is_matlab and len(own) > 2:
            cause = " MATLAB code usually puts the batch last."
            example = "b" * stored.stacked_axes + self.wanted + "b" * (len(own) - len(self.wanted))
        elif stored.stacked_axes and 1 in own:
            cause = " Its entries are vectors, which could be users or a batch."
        elif len(own) > 3 or len(self.wanted) > 2:
            cause = " Tools differ in their order of so many axes." * (ndim > 3)
        else:
            return usual
        if is_text or len(self.wanted) != 2 or not _had_a_default(stored, is_matlab):
            raise InputError(f"{what}; name its axes, such as {self.option}{example} ({self._legend}).{cause}")
        sizes = " and ".join(f"{n} {MEANINGS[letter]}" for letter, n in zip(self.wanted, own[-2:], strict=True))
        warnings.warn(
            f"{what}, and is read as {usual}: {math.prod(own[:-2])} sample(s) of {sizes}.{cause} Confirm or correct "
            f"that with {self.option}{example} ({self._legend})",
            stacklevel=2,
        )
        return usual

    def letters(self, name: str, stored: Stored, is_matlab: bool, is_text: bool = False) -> str:
        """One for each stored axis, and maybe more for the axes of length 1 that MATLAB drops from the end."""
        shape, what = stored.shape, f"{name} has shape {list(stored.shape)}"
        if stored.has_parts and "p" not in (self.given or "").lower():
            raise InputError(
                f"{what}, and its headings name real and imaginary parts; save them as 0.3-1.2i, or if there are just "
                f"two columns, name that axis p, as in {self.option}{self.wanted[-1]}p"
            )
        if self.given is None:
            return self._default(what, stored, is_matlab, is_text)
        letters, option = self.given.lower(), f"{self.option}{self.given}"
        if not letters or set(letters) - set(f"b{self.wanted}p") or letters.count("p") > 1:
            raise InputError(f"{option} must name each stored axis by a letter ({self._legend}); all but p may repeat")
        if stored.stacked_axes and len(letters) + stored.stacked_axes == len(shape) and 1 not in shape:
            letters = "b" * stored.stacked_axes + letters
        if len(letters) == sum(length > 1 for length in shape) < len(shape):
            named = iter(letters)
            letters = "".join(next(named) if length > 1 else UNNAMED for length in shape)
        if len(letters) < len(shape) or (len(letters) > len(shape) and not is_matlab):
            raise InputError(f"{what}, but {option} names {len(letters)} axes; name all, or all that are longer than 1")
        if "p" in letters and (stored.is_complex or shape[letters.index("p") :][:1] != (2,)):
            raise InputError(f"{what}, but p in {option} must name an axis of length 2 of a real array")
        return letters

    def arrange(self, array: np.ndarray, letters: str) -> np.ndarray:
        """`[batch..., *wanted]`. Axes with one letter merge, the first of them changing slowest."""
        array = array.reshape(array.shape + (1,) * (len(letters) - array.ndim))
        if "p" in letters:
            real, imaginary = np.moveaxis(array, letters.index("p"), 0)
            array, letters = np.asarray(real + 1j * imaginary), letters.replace("p", "")
        places = {
            letter: [i for i, other in enumerate(letters) if other == letter] for letter in f"b{self.wanted}{UNNAMED}"
        }
        lengths = {letter: [array.shape[i] for i in axes] for letter, axes in places.items()}
        ordered = array.transpose([axis for axes in places.values() for axis in axes])
        return ordered.reshape(*lengths["b"], *[math.prod(lengths[letter]) for letter in self.wanted])
