"""The ways in which a log writes a setting. Each reads cells into levels, and writes levels back in the same way."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zosga_torch.checks import InputError

USUAL_LEVELS = (2, 4, 8, 16)
DIGITS = "0123456789abcdef"
NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:dbm?|dbfs|db\w)?", re.IGNORECASE | re.ASCII)
WORD = re.compile(r"0x[0-9a-f_]+|0b[01_]+|[0-9a-f]{2,}|[\[(]?\d+(?:[ ,;]+\d+){2,}[\])]?", re.IGNORECASE | re.ASCII)
"""What a whole setting in one cell can look like."""


def number_in(cell: str) -> float | None:
    """Return a cell's number, with either decimal mark, and with or without a unit in dB."""
    match = NUMBER.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else None


class CellError(InputError):
    """A fault in one row. The caller adds its line."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def _levels_of(highest: int, levels: int | None, what: str) -> int:
    if levels is None and highest + 1 not in (1, *USUAL_LEVELS):
        raise InputError(f"{what} go up to {highest}; say how many levels an element has, with --levels")
    if levels is not None and highest >= levels:
        raise InputError(f"{what} go up to {highest}, past --levels {levels}")
    return levels or max(2, highest + 1)


def _require_all(cells: Sequence[str], pattern: str, what: str) -> None:
    matches = re.compile(pattern, re.IGNORECASE).fullmatch
    for row, cell in enumerate(cells):
        if not matches(cell):
            raise CellError(row, f"the setting {cell[:40]!r} is not {what}; mend or remove that line")


def _digits_in(words: Sequence[str], length: int) -> np.ndarray:
    values = np.zeros(128, np.uint8)
    values[list(DIGITS.encode())] = range(16)
    text = "".join(word.zfill(length) for word in words).lower()
    return values[np.frombuffer(text.encode(), np.uint8)].reshape(len(words), length)


def _require_one_length(words: Sequence[str], remedy: str) -> None:
    lengths = np.array([len(word) for word in words])
    usual = np.bincount(lengths).argmax()
    if (lengths != usual).any():
        row = int((lengths != usual).argmax())
        raise CellError(row, f"the setting has {lengths[row]} digits, and most have {usual}. {remedy}")


PADDING = "If leading zeros were dropped, give the number of elements with --elements; else mend or remove that line"


@dataclass(frozen=True)
class Hexadecimal:
    """One number, whose highest bits are the first element."""

    levels: int
    prefix: str
    is_upper: bool
    name = "hexadecimal"

    @classmethod
    def read(cls, cells: Sequence[str], levels: int | None, elements: int | None) -> tuple["Hexadecimal", np.ndarray]:
        _require_all(cells, "(0x)?[0-9a-f_]+", "hexadecimal")
        words = [re.sub("^0[xX]|_", "", cell) for cell in cells]
        bits = int(math.log2(levels or 2))
        if 2**bits != (levels or 2):
            raise InputError(f"a hexadecimal setting has whole bits for each element, so --levels cannot be {levels}")
        if elements is None:
            _require_one_length(words, PADDING)
        longest = max(*map(len, words), math.ceil((elements or 0) * bits / 4))
        all_bits = np.unpackbits(_digits_in(words, longest)[..., None], -1)[..., 4:].reshape(len(words), -1)
        spare = all_bits.shape[1] - bits * (elements or all_bits.shape[1] // bits)
        if all_bits[:, :spare].any():
            raise InputError(f"the settings have {4 * longest} bits, which do not fit; check --levels and --elements")
        settings = all_bits[:, spare:].reshape(len(words), -1, bits) @ 2 ** np.arange(bits)[::-1]
        prefix = cells[0][:2] if cells[0][:2].lower() == "0x" else ""
        return cls(2**bits, prefix, "".join(words).isupper()), settings

    def write(self, setting: np.ndarray) -> str:
        bits = int(math.log2(self.levels))
        number = int("".join(f"{level:0{bits}b}" for level in setting), 2)
        digits = f"{number:0{math.ceil(len(setting) * bits / 4)}x}"
        return self.prefix + (digits.upper() if self.is_upper else digits)


@dataclass(frozen=True)
class Digits:
    """A digit for each element, or a list of numbers within one cell."""

    levels: int
    prefix: str
    between: str
    suffix: str
    bits: int = 0
    """If above 0, each element is written as so many binary digits."""
    first: int = 0
    """The digit of level 0."""
    name = "digits"

    @classmethod
    def read(cls, cells: Sequence[str], levels: int | None, elements: int | None) -> tuple["Digits", np.ndarray]:
        _require_all(cells, r"(0b|[\[(])?[\d ,;_]+[\])]?", "a string of digits")
        layout = re.fullmatch(r"(0b|[\[(]|)(.*?)([\])]?)", cells[0], re.IGNORECASE)
        assert layout is not None
        between = re.search("[ ,;]+", layout[2])
        words = [re.sub(r"^0[bB]|\D", "", cell) for cell in cells]
        if between and any(re.search(r"\d\d", cell) for cell in cells):
            raise InputError("a list within a cell must have one digit for each element; give each element a column")
        is_binary = levels in USUAL_LEVELS[1:] and not re.search("[2-9]", "".join(words))
        bits = int(math.log2(levels)) if levels and is_binary else 0
        if elements is None:
            _require_one_length(words, PADDING)
        length = elements * max(1, bits) if elements else len(words[0])
        if max(map(len, words)) > length or length % max(1, bits):
            raise InputError(f"the settings have up to {max(map(len, words))} digits; check --elements and --levels")
        settings = _digits_in(words, length).astype(np.int64)
        if bits:
            settings = settings.reshape(len(words), -1, bits) @ 2 ** np.arange(bits)[::-1]
        first = int(settings.min() == 1 and settings.max() in ([levels] if levels else USUAL_LEVELS))
        levels = _levels_of(int(settings.max()) - first, levels, "the settings' digits")
        return cls(levels, layout[1], between[0] if between else "", layout[3], bits, first), settings - first

    def write(self, setting: np.ndarray) -> str:
        digits = "".join(f"{level:0{self.bits}b}" if self.bits else str(level + self.first) for level in setting)
        return self.prefix + self.between.join(digits) + self.suffix


@dataclass(frozen=True)
class Columns:
    """A column for each element, with evenly spaced values: 0 and 1, ±1, 1 to 4, or degrees."""

    values: tuple[str, ...]
    """Each level's, as the log has it."""
    name = "a column for each element"

    @property
    def levels(self) -> int:
        return len(self.values)

    @classmethod
    def read(cls, rows: Sequence[Sequence[str]], levels: int | None) -> tuple["Columns", np.ndarray]:
        numbers = {cell: number_in(cell) for cell in {cell for row in rows for cell in row}}
        for row, cell in ((i, cell) for i, cells in enumerate(rows) for cell in cells if numbers[cell] is None):
            raise CellError(row, f"an element's value is {cell[:40]!r}, and no number; mend or remove that line")
        table = np.array([[numbers[cell] for cell in row] for row in rows], float)
        values = np.unique(table)
        gaps = np.diff(values)
        is_even = len(values) > 1 and np.allclose(gaps, gaps[0], rtol=0.02)
        # 0 and 1 may be two of four levels only if the caller says so, but 0 and 90 are no half turn.
        is_whole_turn = len(values) > 1 and (
            gaps[0] <= 2 or np.isclose(gaps[0] * len(values), (360, 2 * np.pi), 0.02).any()
        )
        if is_even and len(values) in ((levels,) if levels else USUAL_LEVELS) and (levels or is_whole_turn):
            written = {number: cell for cell, number in sorted(numbers.items(), reverse=True)}
            return cls(tuple(written[value] for value in values)), values.searchsorted(table)
        if levels is None or not np.isin(values, range(levels)).all():
            shown = ", ".join(f"{value:g}" for value in values[:8]) + (", ..." if len(values) > 8 else "")
            raise InputError(
                f"the elements take the values {shown}. They must be evenly spaced with every level among them, or "
                "whole numbers from 0; for other than 2, 4, 8 or 16 levels, give --levels"
            )
        return cls(tuple(map(str, range(levels)))), table.astype(np.int64)

    def write(self, setting: np.ndarray) -> str:
        return (";" if "," in "".join(self.values) else ",").join(self.values[level] for level in setting)


@dataclass(frozen=True)
class Boards:
    """Several columns, each with the word for some of the elements."""

    words: tuple[Hexadecimal | Digits, ...]
    ends: tuple[int, ...]
    name = "a word for each board"

    @property
    def levels(self) -> int:
        return self.words[0].levels

    @classmethod
    def read(cls, boards: Sequence[tuple[Hexadecimal | Digits, np.ndarray]]) -> tuple["Boards", np.ndarray]:
        words, settings = zip(*boards, strict=True)
        if len({word.levels for word in words}) > 1:
            raise InputError("the setting's columns differ in their number of levels; give --levels")
        return cls(words, tuple(np.cumsum([part.shape[1] for part in settings]))), np.hstack(settings)

    def write(self, setting: np.ndarray) -> str:
        parts = np.split(np.asarray(setting), self.ends[:-1])
        return ",".join(word.write(part) for word, part in zip(self.words, parts, strict=True))


Notation = Hexadecimal | Digits | Columns | Boards
