"""Reads a log of settings and powers. It finds their columns, and asks where more than one could be meant."""

import functools
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.readers.notations import (
    NUMBER,
    USUAL_LEVELS,
    WORD,
    Boards,
    CellError,
    Columns,
    Digits,
    Hexadecimal,
    Notation,
    number_in,
)
from zosga_torch.readers.tables import BLANKS, read_table

POWER_NAME = re.compile(r"power|pwr|rss|rsrp|snr|sinr|s21|(?<![a-z])dbm?(?![a-z])", re.IGNORECASE)
OTHER_POWER_NAME = re.compile(r"(?<![a-z])tx|transmit|best|max|noise", re.IGNORECASE)
"""Such a column is taken for the reading only if no other could be."""
LINEAR_NAME = re.compile(r"(?<![a-z])([munpμ]?w|watts?|lin|linear)(?![a-z])", re.IGNORECASE)
MAGNITUDE_NAME = re.compile(
    r"(?<![a-z])(abs|mag|magnitude|amp|ampl|amplitude|[mμ]?v|volts?)(?![a-z])|\|", re.IGNORECASE
)
PART_NAME = re.compile(r"(?<![a-z])(re|im|real|imag|imaginary|i|q)(?![a-z])", re.IGNORECASE)
LOSS_NAME = re.compile(r"loss|atten", re.IGNORECASE)
SETTING_NAME = re.compile(r"setting|pattern|config|code|state|mask|bits|word", re.IGNORECASE)
SETTING_FLAG = "--setting COLUMN, or for several columns --setting FIRST:LAST"
SAMPLED_ROWS = 2000
LEAST_DIGITS = 4
MOSTLY = 0.8
MOST_LEVELS = 256
LEAST_SPAN_DB = 1.0
"""Any surface moves the power by more. Readings that span less are likelier to be linear."""


class Choices(NamedTuple):
    """What the user has said about a log. None leaves it to the file."""

    setting: str | None = None
    power: str | None = None
    notation: str | None = None
    levels: int | None = None
    elements: int | None = None
    linear: bool = False
    loss: bool = False
    magnitude: bool = False


class PowerLog(NamedTuple):
    settings: np.ndarray
    powers: np.ndarray
    """In dB, and higher is better."""
    line_numbers: list[int]
    notation: Notation
    setting_columns: str
    power_column: str
    """These two are in words."""


class Rows(NamedTuple):
    """A log's cells, in rows of one length."""

    names: list[str] | None
    rows: list[list[str]]
    line_numbers: list[int]


def _is_datum(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or WORD.fullmatch(cell.removeprefix("!")))  # a serial command begins so


def _read_rows(path: Path) -> Rows:
    """Return the rows of data, without repeated headings. One that lacks its last cells gets empty ones."""
    rows, width, above, headings = read_table(path, _is_datum, functools.partial(unicodedata.normalize, "NFKC"))
    names = next(iter(headings), None)
    if width < 2:
        raise InputError(f"{path} does not look like a log; each row needs a setting and a power as plain numbers")
    if width > 3 and rows[min(rows)] == [str(column) for column in range(width)]:  # as pandas heads its columns
        names = rows.pop(min(rows))
    for number, cells in list(above.items())[-1:]:  # a first row with a typing error looks much like a heading
        values = [cell for cell in cells if NUMBER.fullmatch(cell) or cell.startswith("0x")]
        counts_elements = len(values) > 3 and len(set(values)) == len(values) and all(map(str.isdecimal, values))
        if len(cells) == width and values and not counts_elements:
            warnings.warn(f"line {number} of {path} is not like the rows below it, and is left out", stacklevel=2)
    rows = {number: cells for number, cells in rows.items() if cells not in above.values()}
    for number, cells in rows.items():
        if any(map(_is_datum, cells[width:])):
            raise InputError(f"line {number} of {path} has {len(cells)} cells, and most {width}; mend or remove it")
    full = [[cell.removeprefix("!") for cell in cells[:width]] + [""] * (width - len(cells)) for cells in rows.values()]
    return Rows(names and names[:width], full, list(rows))


class _Columns:
    """A sample of each column's cells, by which its meaning is guessed."""

    def __init__(self, table: Rows) -> None:
        self.names = table.names
        rows = table.rows[:: 1 + len(table.rows) // SAMPLED_ROWS]
        self.cells = [[cell for cell in column if cell.lower() not in BLANKS] for column in zip(*rows, strict=True)]
        self.values = [{number_in(cell) for cell in set(column)} - {None} for column in self.cells]

    def title(self, column: int) -> str:
        return f"{column + 1} ({self.names[column]})" if self.names and self.names[column] else str(column + 1)

    def span(self, columns: list[int]) -> str:
        return " to ".join(map(self.title, dict.fromkeys((columns[0], columns[-1]))))

    def named(self, flag: str, text: str) -> list[int]:
        """Return the columns that a flag names: by a name, a number from 1, or FIRST:LAST of those."""
        names = [name.lower() for name in self.names or []]
        ends = []
        for end in [text] if text.lower() in names else text.split(":", 1):
            end = end.strip().lower()
            if end.isdecimal() and 1 <= int(end) <= len(self.cells):
                ends.append(int(end) - 1)
            elif names.count(end) == 1:
                ends.append(names.index(end))
            else:
                known = f", or one of the names {', '.join(self.names[:12])}" if self.names else ""
                raise InputError(f"{flag} {text} names no one column; give a number from 1 to {len(self.cells)}{known}")
        return list(range(min(ends), max(ends) + 1))

    def share(self, column: int, pattern: re.Pattern[str] | str) -> float:
        cells = self.cells[column]
        return sum(bool(re.fullmatch(pattern, cell)) for cell in cells) / max(1, len(cells))

    def is_numeric(self, column: int) -> bool:
        cells = self.cells[column]
        return sum(number_in(cell) is not None for cell in cells) > MOSTLY * len(cells)

    def counts_rows(self, column: int) -> bool:
        """Tell whether a column is a row's number, or a time. Either may begin again now and then."""
        numbers = [number for number in map(number_in, self.cells[column]) if number is not None]
        return len(numbers) > 1 and min(numbers) >= 0 and bool(np.mean(np.diff(numbers) > 0) > 0.95)

    def may_be_words(self, column: int) -> bool:
        cells = self.cells[column]
        if len(set(cells)) < 2 or self.share(column, WORD) + self.share(column, "[01]") < MOSTLY:
            return False
        if not self.is_numeric(column) or self.share(column, r"0\d+"):
            return True
        return max(map(len, cells)) >= LEAST_DIGITS and not self.counts_rows(column)

    def of_elements(self) -> list[int]:
        """Return the columns that all take the same few values, if there are several."""
        few = [frozenset(values) for values in self.values if 1 < len(values) <= max(USUAL_LEVELS)]
        if not few:
            return []
        alphabet = Counter(few).most_common(1)[0][0]
        columns = [i for i, values in enumerate(self.values) if values and values <= alphabet and self.is_numeric(i)]
        if self.names:  # such as e0, e1, ... beside a receiver's number
            stems = {i: re.sub(r"\d+", "", self.names[i]) for i in columns}
            stem, count = Counter(stems.values()).most_common(1)[0] if stems else ("", 0)
            columns = [i for i in columns if stems[i] == stem or count <= len(columns) / 2]
        return columns if len(columns) >= LEAST_DIGITS else []

    def choose(self, candidates: Sequence[int], by_name: re.Pattern[str], what: str, flag: str) -> int:
        names = self.names or [""] * len(self.cells)
        named = [i for i in candidates if by_name.search(names[i]) and not OTHER_POWER_NAME.search(names[i])]
        if len(named or candidates) == 1:
            return (named or candidates)[0]
        found = f"columns {', '.join(map(self.title, candidates[:12]))} could each be" if candidates else "no column is"
        row = [column[0][:20] for column in self.cells[:8] if column]
        example = "" if candidates else f", as plain numbers in a row such as {row}"
        raise InputError(f"{found} {what}{example}; name it with {flag}, by headings or numbers from 1")


def _setting_columns(columns: _Columns, choices: Choices, power: Sequence[int]) -> list[int]:
    if choices.setting:
        return columns.named("--setting", choices.setting)
    elements = [i for i in columns.of_elements() if i not in power]
    words = [i for i in range(len(columns.cells)) if i not in (*power, *elements) and columns.may_be_words(i)]
    clear_words = [i for i in words if not columns.is_numeric(i) or columns.share(i, "[01]+") == 1]
    if not elements:
        return [columns.choose(clear_words or words, SETTING_NAME, "the setting", SETTING_FLAG)]
    has_idle_end = not columns.names and min(len(columns.values[elements[i]]) for i in (0, -1)) == 1
    if clear_words or has_idle_end or any(b != a + 1 for a, b in itertools.pairwise(elements)):
        raise InputError(
            f"the setting may be some of the columns from {columns.title(elements[0])} to "
            f"{columns.title(elements[-1])}, or another; say which with --setting FIRST:LAST, or --setting COLUMN"
        )
    return elements


def _notation_of(cells: Sequence[str], choices: Choices) -> type[Hexadecimal] | type[Digits]:
    if choices.notation:
        return Hexadecimal if choices.notation == "hex" else Digits
    if sum(bool(re.fullmatch("0b[01_]+", cell, re.IGNORECASE)) for cell in cells) > MOSTLY * len(cells):
        return Digits
    if sum(bool(re.search("[a-fx]", cell, re.IGNORECASE)) for cell in cells) > 1:
        return Hexadecimal
    if choices.levels is None and re.search("[89]", "".join(cells)):
        raise InputError(
            "the settings may be hexadecimal, or have a digit for each element; say --notation hex, or --notation "
            "digits with --levels. Decimal numbers must be converted first"
        )
    return Digits


def _with_readings(table: Rows, columns: list[int], path: Path) -> tuple[Rows, np.ndarray]:
    """Return the rows that have a reading, and those readings `[rows, columns]`."""
    readings = [[number_in(row[column]) for column in columns] for row in table.rows]
    for row, number, reading in zip(table.rows, table.line_numbers, readings, strict=True):
        for cell in [row[column] for column, value in zip(columns, reading, strict=True) if value is None]:
            if cell.lower() not in BLANKS:
                raise InputError(f"line {number} of {path}: the power {cell[:40]!r} is no number; mend or remove it")
    skipped = [number for number, reading in zip(table.line_numbers, readings, strict=True) if None in reading]
    if skipped:
        warnings.warn(f"left out {len(skipped)} line(s) without a reading, first line {skipped[0]}", stacklevel=2)
    kept = [i for i, reading in enumerate(readings) if None not in reading]
    rest = Rows(table.names, [table.rows[i] for i in kept], [table.line_numbers[i] for i in kept])
    return rest, np.array([readings[i] for i in kept], float)


def _require_known_unit(readings: np.ndarray, name: str, choices: Choices) -> None:
    """Ask where a column may hold something else than a power in dB, or than what the flags say."""
    says_db = "db" in name.lower()
    is_tiny = np.ptp(readings) < LEAST_SPAN_DB and not says_db
    has_both_signs = readings.min() < 0 < readings.max()
    if has_both_signs and (is_tiny or (PART_NAME.search(name) and not says_db)):
        raise InputError(
            f"{name or 'the reading'} looks like one part of a complex number; name both with --power RE:IM, or if it "
            "is in dB, say so in its heading"
        )
    if choices.linear and MAGNITUDE_NAME.search(name):
        raise InputError(f"{name!r} sounds like a magnitude, which is no power; say --magnitude, or rename it")
    if not (choices.linear or choices.magnitude or says_db):
        sounds_linear = not choices.power and (
            LINEAR_NAME.search(name) or (MAGNITUDE_NAME.search(name) and readings.min() > 0)
        )
        if sounds_linear or (is_tiny and readings.min() > 0):
            raise InputError(
                f"{name or 'the reading'} does not look like dB; say --linear for a power such as watts, or "
                "--magnitude for an amplitude such as |S21|. If it is in dB, say so in its heading"
            )
    if not choices.loss and not choices.power and LOSS_NAME.search(name):
        raise InputError(f"{name!r} sounds like a loss; say --loss, or if higher is better, name it with --power")


def _in_decibels(readings: np.ndarray, names: list[str], choices: Choices) -> np.ndarray:
    """Return the readings `[rows, 1]`, or the two parts of complex ones `[rows, 2]`, as powers in dB."""
    values = readings[:, 0]
    if len(names) == 1:
        _require_known_unit(values, names[0], choices)
    elif choices.linear or not ((readings < 0).any() or all(map(PART_NAME.search, names))) or _has_unit(names):
        raise InputError(
            "two columns for --power must be the real and the imaginary part, without --linear; of a magnitude and a "
            "phase, name only the magnitude"
        )
    else:
        values = np.hypot(*readings.T)
    factor = 20 if choices.magnitude or len(names) == 2 else 10 if choices.linear else None
    if factor and (values <= 0).any():
        raise InputError(f"readings that are not in dB must be above 0, and one is {values.min():g}")
    decibels = factor * np.log10(values) if factor else values
    return -decibels if choices.loss else decibels


def _has_unit(names: list[str]) -> bool:
    return any(MAGNITUDE_NAME.search(name) or re.search("db|phase|deg|rad|ang", name, re.IGNORECASE) for name in names)


def _read_setting(
    rows: list[list[str]], columns: _Columns, setting: list[int], choices: Choices
) -> tuple[Notation, np.ndarray]:
    """Read one word, a word for each board, or a column for each element."""
    cells = [[row[column] for row in rows] for column in setting]
    if len(setting) == 1:
        return _notation_of(cells[0], choices).read(cells[0], choices.levels, choices.elements)
    are_words = any(
        not columns.is_numeric(i) or len(columns.values[i]) > MOST_LEVELS or columns.share(i, r"0\d+") for i in setting
    )
    notation: Notation
    if are_words or choices.notation:
        kind = _notation_of([cell for column in cells for cell in column], choices)
        notation, settings = Boards.read([kind.read(column, choices.levels, None) for column in cells])
    else:
        notation, settings = Columns.read(list(zip(*cells, strict=True)), choices.levels)
    if choices.elements not in (None, settings.shape[1]):
        raise InputError(f"the setting's columns have {settings.shape[1]} elements, not --elements {choices.elements}")
    return notation, settings


def read_power_log(path: Path, choices: Choices) -> PowerLog:
    table = _read_rows(path)
    columns = _Columns(table)
    power = columns.named("--power", choices.power) if choices.power else []
    setting = _setting_columns(columns, choices, power)
    if not power:
        numeric = [i for i in range(len(columns.cells)) if i not in setting and columns.is_numeric(i)]
        varying = [i for i in numeric if len(columns.values[i]) > 1 and not columns.counts_rows(i)]
        is_named = columns.names and any(POWER_NAME.search(columns.names[i]) for i in numeric)
        flag = "--power COLUMN, or for a complex S21 --power RE:IM"
        power = [columns.choose(varying or (numeric if is_named else []), POWER_NAME, "the power", flag)]
    if len(power) > 2 or set(power) & set(setting):
        raise InputError(f"--power {choices.power} must name one column, or two for RE:IM, and none of the setting's")
    table, readings = _with_readings(table, power, path)
    if not table.rows:
        raise InputError(f"column {columns.title(power[0])} of {path} has no reading; name another with --power")
    try:
        notation, settings = _read_setting(table.rows, columns, setting, choices)
    except CellError as error:
        raise InputError(f"line {table.line_numbers[error.row]} of {path}: {error}") from None
    powers = _in_decibels(readings, [columns.names[i] if columns.names else "" for i in power], choices)
    return PowerLog(settings, powers, table.line_numbers, notation, columns.span(setting), columns.span(power))
