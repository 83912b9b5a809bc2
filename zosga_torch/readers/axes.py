"""What a stored array's axes mean, and how its real numbers make complex ones. Where it is not clear, this asks."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError, require_choice
from zosga_torch.readers.formats import Stored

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
REAL = "real"
REAL_IMAG = "real_imag"
PARTS = (REAL_IMAG, "magnitude_radians", "magnitude_degrees", "db_radians", "db_degrees")
ENOUGH_VALUES = 16
"""The fewest numbers whose signs and sizes can tell which parts they are."""


def _warn_of_wrong_unit(phase: np.ndarray, parts: str, option: str) -> None:
    """Warn if the phases look like degrees but are read as radians, or the reverse."""
    widest = float(np.abs(phase).max())
    if parts.endswith("radians") and widest > 8 * math.pi:
        other = parts.replace("radians", "degrees")
    elif parts.endswith("degrees") and phase.size >= ENOUGH_VALUES and 0 < widest <= 2 * math.pi:
        other = parts.replace("degrees", "radians")
    else:
        return
    warnings.warn(f"the phases reach {widest:.4g}, so you may mean {option}{other}", stacklevel=2)


def _complex_numbers(first: np.ndarray, second: np.ndarray, parts: str | None, option: str) -> np.ndarray:
    """Join the two `parts`, which by default are real and imaginary. `option` is how a user names them."""
    if parts is None and first.size >= ENOUGH_VALUES and first.min() >= 0 and np.ptp(second) > math.pi:
        raise InputError(
            f"no real part is negative, so these may be magnitudes and phases; say {option}magnitude_radians or "
            f"{option}magnitude_degrees, or confirm with {option}{REAL_IMAG}"
        )
    if parts in (None, REAL_IMAG):
        return np.asarray(first + 1j * second)
    assert parts is not None
    if parts.startswith("db"):
        if first.max() > 600:
            raise InputError(f"{option}{parts} finds a level of {first.max():.4g} dB; check the axes")
        first = 10 ** (first / 20)
    elif first.min() < 0:
        raise InputError(
            f"{option}{parts} finds a magnitude of {first.min():.4g}. The magnitudes must come before the phases; for "
            f"levels in dB, say {option}{parts.replace('magnitude', 'db')}"
        )
    _warn_of_wrong_unit(second, parts, option)
    phase = np.radians(second) if parts.endswith("degrees") else second
    return np.asarray(first * np.exp(1j * phase))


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
    def _legend(self) -> str:
        return ", ".join(f"{letter} = {MEANINGS[letter]}" for letter in f"b{self.wanted}p")

    def _batch_first(self, axes: int) -> str:
        return ("b" * axes + self.wanted)[len(self.wanted) :]

    def _require_parts(self, what: str, stored: Stored) -> None:
        """Refuse real numbers of unknown meaning, and parts that the array or its headings contradict."""
        shape = stored.array.shape
        usual = self._batch_first(max(1, len(shape)))
        places = f"'{usual[:-1]}(p{usual[-1]})' for two halves or '{usual[:-1]}({usual[-1]}p)' for alternating entries"
        if 2 in shape:
            others = self._batch_first(len(shape) - 1)
            places = f"{others[: shape.index(2)]}p{others[shape.index(2) :]} for its axis of length 2, {places}"
        advice = (
            f"name the two parts' place p, as in {self.option}{places}, and for magnitudes and phases also "
            f"{self._parts_option}magnitude_radians, magnitude_degrees, db_radians or db_degrees"
        )
        is_complex = np.iscomplexobj(stored.array) or "p" in (self.given or "").lower()
        is_polar = self.parts not in (None, REAL, REAL_IMAG)
        if self.parts is not None:
            require_choice(self._parts_option.rstrip("= "), self.parts, (*PARTS, REAL))
        if self.parts == REAL and is_complex:
            raise InputError(f"{what}, and holds complex numbers; leave out {self._parts_option}{REAL}")
        if stored.unit_heading and not is_polar:
            raise InputError(f"{what}, and the heading {stored.unit_heading!r}, so it holds no amplitudes; {advice}")
        if stored.has_parts and (is_polar or not is_complex):
            raise InputError(f"{what}, and its headings name real and imaginary parts; say {self.option}{places}")
        if is_polar and "p" not in (self.given or "").lower():
            raise InputError(f"{what}, and {self._parts_option}{self.parts} needs two parts; {advice}")
        if self.parts != REAL and not is_complex and stored.array.any():
            raise InputError(
                f"{what}, and is real. If it holds complex numbers, {advice}. If the channel is real, say "
                f"{self._parts_option}{REAL}"
            )

    def _usual(self, name: str, stored: Stored, is_matlab: bool) -> str:
        """Return the letters of a matrix, or of a batch of them that comes first. Tools differ on all else."""
        shape = stored.array.shape
        entry = shape[stored.stacked_axes :]
        usual = self._batch_first(len(shape))
        is_stack = "," in re.sub(r"[({].*?[)}]", "", name)
        is_matrix = len(entry) == 2 and not (stored.stacked_axes and 1 in entry)  # vectors may be users, or a batch
        is_batch = len(entry) == 3 and not is_matlab and not is_stack  # MATLAB's batch usually comes last
        if len(self.wanted) == 2 and (is_matrix or is_batch):
            return usual
        example = self.wanted + usual.removesuffix(self.wanted) if is_matlab and len(entry) > 2 else usual
        if is_stack:  # its first axis counts the variables, which are likeliest to be the users'
            example = "k" + example.replace("k", "")
        raise InputError(
            f"{name} has shape {list(shape)}; name its axes, such as {self.option}{example} ({self._legend})"
        )

    def letters(self, name: str, stored: Stored, is_matlab: bool) -> list[str]:
        """Return a letter for each stored axis, or two for a split one.

        There may be more, for the axes of length 1 that MATLAB drops from the end.
        """
        shape = stored.array.shape
        what = f"{name} has shape {list(shape)}"
        self._require_parts(what, stored)
        if self.given is None:
            return list(self._usual(name, stored, is_matlab))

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
            if group == "p" and (np.iscomplexobj(stored.array) or length != 2):
                raise InputError(f"{what}, but p in {option} must name an axis of length 2 of a real array")
            if len(group) == 2 and (np.iscomplexobj(stored.array) or length % 2):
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
            array = _complex_numbers(first, second, self.parts, self._parts_option)
            letters = letters.replace("p", "")

        order = []
        lengths = {}
        for letter in f"b{self.wanted}{UNNAMED}":
            axes = [axis for axis, other in enumerate(letters) if other == letter]
            order += axes
            lengths[letter] = [array.shape[axis] for axis in axes]
        merged_lengths = [math.prod(lengths[letter]) for letter in self.wanted]
        return array.transpose(order).reshape(*lengths["b"], *merged_lengths)
