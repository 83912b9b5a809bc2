"""Brings a stored array's axes into our order, without guessing between readings that differ."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError, require_choice
from zosga_torch.readers.parts import PARTS, REAL, REAL_IMAG, as_complex_numbers
from zosga_torch.readers.stored import Stored

MEANINGS = {
    "b": "batch",
    "f": "subcarriers",
    "k": "users",
    "r": "a user's antennas",
    "m": "antennas",
    "n": "elements",
    "t": "transmitters",
    "p": "the two parts of a complex number",
}
UNNAMED = "1"
"""Stands for an axis of length 1 that the user left out."""
SPLIT_AXIS = re.compile(r"\((p[a-oq-z]|[a-oq-z]p)\)")
"""One stored axis that holds both parts, in einops' notation: (pm) for halves, and (mp) for alternating entries."""


def _padded(shape: tuple[int, ...]) -> Iterator[int]:
    """Return the lengths of the axes, followed by ones without end."""
    return itertools.chain(shape, itertools.repeat(1))


class Axes(NamedTuple):
    """The stored and the wanted order of an array's axes, in the letters of `MEANINGS`."""

    given: str | None
    """The user's letters for the stored order."""
    wanted: str
    """The letters of the axes that follow the batch."""
    option: str
    """The option with which a user gives the stored order, such as "--axes ", for the messages."""
    parts: str | None = None
    """What the two numbers along p are. None is real and imaginary, and `real` says that there is no p."""

    @property
    def _parts_option(self) -> str:
        """The option that goes with `option` and names the parts, such as "--parts "."""
        return re.sub("axes(?=.$)", "parts", self.option)

    @property
    def _advice_on_parts(self) -> str:
        usual = self.given or f"b{self.wanted}"
        halves = f"{usual[:-1]}(p{usual[-1]})"
        alternating = f"{usual[:-1]}({usual[-1]}p)"
        return (
            f"say {self.option}'{halves}' for two halves or '{alternating}' for alternating entries, and for "
            f"magnitudes and phases also {self._parts_option}magnitude_radians or magnitude_degrees"
        )

    def require_named_real(self, name: str) -> None:
        if self.parts != REAL:
            raise InputError(
                f"{name} is real. If an axis holds both parts of complex numbers, {self._advice_on_parts}. If the "
                f"channel is real, say {self._parts_option}{REAL}"
            )

    @property
    def _legend(self) -> str:
        return ", ".join(f"{letter} = {MEANINGS[letter]}" for letter in f"b{self.wanted}p")

    def _default(self, what: str, stored: Stored, is_matlab: bool, is_text: bool) -> str:
        """Return the letters of an array whose axes the user did not name: the batch first, then `wanted`.

        If another order is plausible, this refuses, with the cause and an example of the option.
        """
        ndim = len(stored.shape)
        entry_shape = stored.shape[stored.stacked_axes :]  # of one entry, if a cell's entries were stacked
        usual = "b" * (ndim - len(self.wanted)) + self.wanted
        example = usual
        cause = ""
        may_hold_parts = not stored.is_complex and self.parts != REAL
        if stored.ambiguity:
            cause = f" {stored.ambiguity}"
            example = self.wanted[0] + usual.replace(self.wanted[0], "")
        elif may_hold_parts and 2 in stored.shape:
            cause = " It is real, so its axis of length 2 could hold real and imaginary parts."
            rest = usual[-(ndim - 1) :] if ndim > 1 else ""
            at = stored.shape.index(2)
            example = f"{rest[:at]}p{rest[at:]} or {self.option}{usual[-ndim:]}"
        elif is_text and may_hold_parts and stored.shape[-1] % 2 == 0:
            advice = self._replace(given=usual)._advice_on_parts  # noqa: SLF001
            cause = f" It is real. If its columns hold the two parts of complex numbers, {advice}."
        elif len(entry_shape) < 2:
            example = self.wanted[-1]
        elif is_matlab and len(entry_shape) > 2:
            cause = " MATLAB code usually puts the batch last."
            example = "b" * stored.stacked_axes + self.wanted + "b" * (len(entry_shape) - len(self.wanted))
        elif stored.stacked_axes and 1 in entry_shape:
            cause = " Its entries are vectors, which could be users or a batch."
        elif len(entry_shape) > 3 or len(self.wanted) > 2:
            if ndim > 3:
                cause = " Tools differ in their order of so many axes."
        else:
            return usual
        raise InputError(f"{what}; name its axes, such as {self.option}{example} ({self._legend}).{cause}")

    def _require_parts(self, what: str, stored: Stored) -> None:
        """Refuse a reading that the array's own headings, or the named parts, contradict."""
        names_parts = "p" in (self.given or "").lower()
        if self.parts is not None:
            require_choice(self._parts_option.rstrip("= "), self.parts, (*PARTS, REAL))
        if self.parts == REAL and (stored.is_complex or names_parts):
            raise InputError(f"{what}, and holds complex numbers; leave out {self._parts_option}{REAL}")
        is_polar = self.parts not in (None, REAL, REAL_IMAG)
        if stored.unit_heading and not is_polar:
            raise InputError(
                f"{what}, and real numbers under the heading {stored.unit_heading!r}, so they are no amplitudes. If "
                f"each has its phase, {self._advice_on_parts}; for levels in dB, db_radians or db_degrees"
            )
        if stored.has_parts and (is_polar or not names_parts):
            raise InputError(
                f"{what}, and its headings name real and imaginary parts; name their axis p, as in "
                f"{self.option}'{self.wanted[:-1]}({self.wanted[-1]}p)' for alternating columns"
            )
        if is_polar and not names_parts:
            raise InputError(
                f"{self._parts_option}{self.parts} needs the place of the two parts, the letter p, as in "
                f"{self.option}b{self.wanted}p or 'b{self.wanted[:-1]}(p{self.wanted[-1]})'"
            )

    def letters(self, name: str, stored: Stored, is_matlab: bool, is_text: bool = False) -> list[str]:
        """Return a letter for each stored axis, or two for a split one.

        There may be more, for the axes of length 1 that MATLAB drops from the end.
        """
        shape = stored.shape
        what = f"{name} has shape {list(shape)}"
        self._require_parts(what, stored)
        if self.given is None:
            return list(self._default(what, stored, is_matlab, is_text))

        option = f"{self.option}{self.given}"
        text = self.given.lower()
        flat = SPLIT_AXIS.sub(r"\1", text)
        if "(" in flat or ")" in flat:
            raise InputError(f"{option} may split one axis, into p and one other letter, as in bk(pm) or bk(mp)")
        if not flat or set(flat) - set(f"b{self.wanted}p") or flat.count("p") > 1:
            raise InputError(f"{option} must name each stored axis by a letter ({self._legend}); all but p may repeat")

        letters = [group.strip("()") for group in re.findall(r"\(..\)|.", text)]
        if stored.stacked_axes and len(letters) + stored.stacked_axes == len(shape) and 1 not in shape:
            letters = ["b"] * stored.stacked_axes + letters  # the user named only the axes of one entry
        long_axes = sum(length > 1 for length in shape)
        if len(letters) == long_axes and long_axes < len(shape):  # the user left out the axes of length 1
            named = iter(letters)
            letters = [next(named) if length > 1 else UNNAMED for length in shape]
        if len(letters) < len(shape) or (len(letters) > len(shape) and not is_matlab):
            raise InputError(f"{what}, but {option} names {len(letters)} axes; name all, or all that are longer than 1")
        for group, length in zip(letters, _padded(shape), strict=False):
            if group == "p" and (stored.is_complex or length != 2):
                raise InputError(f"{what}, but p in {option} must name an axis of length 2 of a real array")
            if len(group) == 2 and (stored.is_complex or length % 2):
                raise InputError(f"{what}, but ({group}) in {option} must split an axis of even length of a real array")
        return letters

    def arrange(self, array: np.ndarray, groups: list[str]) -> np.ndarray:
        """Return the array as `[batch..., *wanted]`. Axes with one letter merge, the first of them changing slowest."""
        shape = []
        for group, length in zip(groups, _padded(array.shape), strict=False):
            if len(group) == 1:
                shape.append(length)
            else:
                shape += [2 if letter == "p" else length // 2 for letter in group]
        array = array.reshape(shape)
        letters = "".join(groups)
        if "p" in letters:
            first, second = np.moveaxis(array, letters.index("p"), 0)
            array = as_complex_numbers(first, second, self.parts, self._parts_option)
            letters = letters.replace("p", "")

        order = []
        lengths = {}
        for letter in f"b{self.wanted}{UNNAMED}":
            axes = [axis for axis, other in enumerate(letters) if other == letter]
            order += axes
            lengths[letter] = [array.shape[axis] for axis in axes]
        merged_lengths = [math.prod(lengths[letter]) for letter in self.wanted]
        return array.transpose(order).reshape(*lengths["b"], *merged_lengths)
