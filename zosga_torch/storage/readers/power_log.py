"""Reads a log of settings and powers. It finds their columns, and asks where more than one could be meant."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.storage.readers.log_table import MISSING, WORD, Table, number_in, read_table
from zosga_torch.storage.readers.notations import USUAL_LEVELS, CellError, Columns, Digits, Hexadecimal, Notation

POWER_NAME = re.compile(r"power|pwr|rss|rsrp|snr|sinr|s21|(?<![a-z])dbm?(?![a-z])", re.IGNORECASE)
OTHER_POWER_NAME = re.compile(r"(?<![a-z])tx|transmit|best|max|noise", re.IGNORECASE)
"""Such a column is taken for the reading only if no other could be."""
LINEAR_NAME = re.compile(r"(?<![a-z])([munpμ]?w|watts?|lin|linear)(?![a-z])", re.IGNORECASE)
LOSS_NAME = re.compile(r"loss|atten", re.IGNORECASE)
SETTING_NAME = re.compile(r"setting|pattern|config|code|state|mask|bits|word", re.IGNORECASE)
SETTING_FLAG = "--setting COLUMN, or for a column for each element --setting FIRST:LAST"
SAMPLED_ROWS = 2000
LEAST_DIGITS = 4
MOSTLY = 0.8


class Choices(NamedTuple):
    """What the user has said about a log. None leaves it to the file."""

    setting: str | None = None
    power: str | None = None
    notation: str | None = None
    levels: int | None = None
    elements: int | None = None
    linear: bool = False
    loss: bool = False


class PowerLog(NamedTuple):
    settings: np.ndarray
    powers: np.ndarray
    """In dB, and higher is better."""
    line_numbers: list[int]
    notation: Notation
    setting_columns: str
    power_column: str
    """These two are in words."""


class _Columns:
    """A sample of each column's cells, by which its meaning is guessed."""

    def __init__(self, table: Table) -> None:
        self.names = table.names
        rows = table.rows[:: 1 + len(table.rows) // SAMPLED_ROWS]
        self.cells = [[cell for cell in column if cell.lower() not in MISSING] for column in zip(*rows, strict=True)]
        self.values = [{number_in(cell) for cell in set(column)} - {None} for column in self.cells]

    def title(self, column: int) -> str:
        return f"{column + 1} ({self.names[column]})" if self.names and self.names[column] else str(column + 1)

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
        raise InputError(f"{found} {what}; name it with {flag}, by headings or numbers from 1")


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


def _with_readings(table: Table, column: int, path: Path) -> tuple[Table, np.ndarray]:
    """Return the rows that have a reading, and those readings."""
    readings = [number_in(row[column]) for row in table.rows]
    skipped = []
    for row, number, reading in zip(table.rows, table.line_numbers, readings, strict=True):
        if reading is None and row[column].lower() not in MISSING:
            raise InputError(f"line {number} of {path}: the power {row[column][:40]!r} is no number; mend or remove it")
        if reading is None:
            skipped.append(number)
    if skipped:
        warnings.warn(f"left out {len(skipped)} line(s) without a reading, first line {skipped[0]}", stacklevel=2)
    kept = [i for i, reading in enumerate(readings) if reading is not None]
    rest = Table(table.names, [table.rows[i] for i in kept], [table.line_numbers[i] for i in kept])
    return rest, np.array([readings[i] for i in kept], float)


def _in_decibels(readings: np.ndarray, name: str, choices: Choices) -> np.ndarray:
    """Return the readings as powers in dB. A heading that says otherwise needs a flag, or a column by --power."""
    if not choices.linear and not choices.power and LINEAR_NAME.search(name) and "db" not in name.lower():
        raise InputError(f"{name!r} sounds like a linear power; say --linear, or if it is in dB, name it with --power")
    if not choices.loss and not choices.power and LOSS_NAME.search(name):
        raise InputError(f"{name!r} sounds like a loss; say --loss, or if higher is better, name it with --power")
    if choices.linear and (readings <= 0).any():
        raise InputError(f"with --linear, the powers must be above 0, and one is {readings.min():g}")
    decibels = 10 * np.log10(readings) if choices.linear else readings
    return -decibels if choices.loss else decibels


def read_power_log(path: Path, choices: Choices) -> PowerLog:
    table = read_table(path)
    columns = _Columns(table)
    power = columns.named("--power", choices.power) if choices.power else []
    setting = _setting_columns(columns, choices, power)
    if not power:
        numeric = [i for i in range(len(columns.cells)) if i not in setting and columns.is_numeric(i)]
        varying = [i for i in numeric if len(columns.values[i]) > 1 and not columns.counts_rows(i)]
        is_named = columns.names and any(POWER_NAME.search(columns.names[i]) for i in numeric)
        power = [columns.choose(varying or (numeric if is_named else []), POWER_NAME, "the power", "--power COLUMN")]
    if len(power) > 1 or power[0] in setting:
        raise InputError(f"--power {choices.power} must name one column, which is not the setting's")
    table, powers = _with_readings(table, power[0], path)
    if not table.rows:
        raise InputError(f"column {columns.title(power[0])} of {path} has no reading; name another with --power")

    notation: Notation
    try:
        if len(setting) > 1:
            notation, settings = Columns.read([row[setting[0] : setting[-1] + 1] for row in table.rows], choices.levels)
            if choices.elements not in (None, len(setting)):
                raise InputError(f"the setting has {len(setting)} columns, not --elements {choices.elements}")
        else:
            cells = [row[setting[0]] for row in table.rows]
            notation, settings = _notation_of(cells, choices).read(cells, choices.levels, choices.elements)
    except CellError as error:
        raise InputError(f"line {table.line_numbers[error.row]} of {path}: {error}") from None
    span = " to ".join(columns.title(i) for i in dict.fromkeys((setting[0], setting[-1])))
    powers = _in_decibels(powers, columns.names[power[0]] if columns.names else "", choices)
    return PowerLog(settings, powers, table.line_numbers, notation, span, columns.title(power[0]))
