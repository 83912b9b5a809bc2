"""Reads a table of numbers from text, as MATLAB, NumPy and spreadsheets write it."""

import re
from pathlib import Path

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.storage.stored import Stored, require_within_limit
from zosga_torch.text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MOST_BYTES = 2**28
UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
NUMBER = re.compile(rf"[+-]?{UNSIGNED}(?:[+-]{UNSIGNED}?j)?|[+-]?{UNSIGNED}j", re.ASCII)
SPACED_SIGN = re.compile(r"(?<=[\d.])\s+([+-])\s+(?=[\d.,e+-]+[ij])", re.I)
"""As in MATLAB's display, 0.3 - 1.2i. In 0.3 -1.2i there are two numbers."""


def _number(cell: str) -> complex | None:
    text = cell.lower().strip("()").replace(" ", "") if cell.count(" ") == 0 or cell[0] == "(" else ""
    text = re.sub(r"\*?[ij]$", "j", text.replace("+-", "-"))
    return complex(text) if NUMBER.fullmatch(text) else None


def _lines(path: Path) -> dict[int, str]:
    text = decode(path, comment="#%").replace("\u2212", "-").replace("\u00a0", " ").replace("\x1a", "")
    lines = {n: SPACED_SIGN.sub(r"\1", re.split("[#%]", line)[0]) for n, line in enumerate(text.splitlines(), 1)}
    lines = {number: line.replace('"', "'").rstrip(" \t,;") for number, line in lines.items()}
    return {number: line for number, line in lines.items() if line.strip(" \t,;'")}


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.replace("'", " ").split()
    return [
        cell.strip(" \t'")
        for cell in re.split(rf"{separator}(?=(?:[^']*'[^']*')*[^']*$)" if "'" in line else separator, line)
    ]


def _with_decimal_points(path: Path, rows: dict[int, list[str]]) -> dict[int, list[str]]:
    numbers = [(n, cell) for n, row in rows.items() for cell in row if _number(cell.replace(",", ".")) is not None]
    commas = [(n, cell) for n, cell in numbers if "," in cell]
    if commas and (
        any("." in cell for _, cell in numbers) or all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for _, c in commas)
    ):
        raise InputError(
            f"line {commas[0][0]} of {path} has {commas[0][1]}, whose comma could mark decimals or thousands; save it "
            "with decimal points only"
        )
    return {n: [cell.replace(",", ".") for cell in row] for n, row in rows.items()}


def _refuse_counters(path: Path, table: np.ndarray, lines: list[int]) -> None:
    """A spreadsheet or pandas numbers the rows and the columns."""
    for what, values in ((f"line {lines[0]}", table[0]), ("the first column", table[:, 0])):
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts and (len(values) > 2 or table.imag.any()) and (table != table.real.round()).any():
            raise InputError(
                f"{what} of {path} counts {values[0].real:g}, ..., as labels do; save only the channel's numbers"
            )


def read_table(path: Path) -> Stored:
    require_within_limit(f"the text table {path}", path.stat().st_size, MOST_BYTES)
    lines = _lines(path)
    if not lines:
        raise InputError(f"{path} holds no numbers")
    fullest = max(list(lines.values())[-100:], key=lambda line: sum(map(str.isdigit, line)))
    separator = next((mark for mark in ";\t," if mark in fullest.strip()), None)
    rows = _with_decimal_points(path, {number: _cells(line, separator) for number, line in lines.items()})
    values = {number: [_number(cell) for cell in row] for number, row in rows.items()}
    first = next((number for number, row in values.items() if any(value is not None for value in row)), None)
    headings = [number for number in values if first is None or number < first]
    for number in headings:
        # A row of numbers with another separator, or with a slip in each, is no heading.
        if first is None or re.match(r"\W*\d*[.,]?\d+(e[+-]?\d+)?[+-][\d.]|\W*\d*[.,]\d", lines[number], re.I):
            raise InputError(
                f"line {number} of {path} has {rows[number][0][:40]!r}, which is not a number such as 0.3-1.2i"
            )
        del values[number]
    width = len(values[min(values)])
    for number, row in values.items():
        if None in row:
            cell = rows[number][row.index(None)][:40]
            raise InputError(
                f"line {number} of {path} has {cell!r}, which is not a number such as 0.3-1.2i; mend or remove it"
            )
        if len(row) != width:
            raise InputError(f"line {number} of {path} has {len(row)} numbers, and line {min(values)} has {width}")
    table = np.array(list(values.values()), np.complex128)
    _refuse_counters(path, table, list(values))
    if width % 2 == 0 and table.imag.any() and not (table[:, 0::2].imag.any() or table[:, 1::2].real.any()):
        raise InputError(
            f"the columns of {path} are real and imaginary in turn, as if each number were cut in two; write them "
            "with no space inside, as 0.3+1.2i"
        )
    notes = tuple(f"line {number} of {path} is taken for a heading" for number in headings)
    return Stored.of(table if table.imag.any() else table.real)._replace(notes=notes)
