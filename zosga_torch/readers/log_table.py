"""Splits a lab's log into cells. It finds the separator, the title and the heading."""

import csv
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from zosga_torch.checks import InputError
from zosga_torch.text import BYTE_ORDER_MARKS

SEPARATORS = ("\t", ";", "|", ",", " ")
COMMENTS = ("#", "%", "//")
MOST_BYTES = 2**28
SAMPLED_LINES = 60
NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:dbm?|dbfs|db\w)?", re.IGNORECASE | re.ASCII)
WORD = re.compile(r"0x[0-9a-f_]+|0b[01_]+|[0-9a-f]{2,}|[\[(]?\d+(?:[ ,;]+\d+){2,}[\])]?", re.IGNORECASE | re.ASCII)
"""What a whole setting in one cell can look like."""
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "none", "null", "-", "--", "inf", "-inf")


class Table(NamedTuple):
    names: list[str] | None
    """The heading, if there is one."""
    rows: list[list[str]]
    line_numbers: list[int]


def number_in(cell: str) -> float | None:
    """Return a cell's number, with either decimal mark, and with or without a unit in dB."""
    match = NUMBER.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else None


def _is_datum(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or WORD.fullmatch(cell))


def _lines(path: Path) -> list[tuple[int, str]]:
    """Return the lines that hold something, with their numbers. Only a title or a name can suffer from a code page."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is past the limit of {MOST_BYTES >> 20} MB for a log; keep fewer rows")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    text = content.decode(encoding, errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save the log as CSV, in UTF-8")
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return [(number, line) for number, line in numbered if line.strip('\t ;,|"')]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    cells = [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]  # as spreadsheets mark text
    cells = [
        cell[1:] if cell.startswith("!") and WORD.fullmatch(cell[1:]) else cell for cell in cells
    ]  # a serial command
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str | None:
    """Return the separator that makes data of most of the text, in rows of at least two. A tie goes to the rarer."""
    sample = lines[:: max(1, len(lines) // SAMPLED_LINES)]

    def data_in(separator: str) -> float:
        rows = [_cells(line, separator) for line in sample]
        data = [[cell for cell in row if _is_datum(cell)] for row in rows]
        if sum(len(row) > 1 for row in data) <= len(sample) / 2:
            return 0
        is_decisive = separator not in ", "
        share = sum(len(re.sub(r"\W", "", cell)) for row in data for cell in row) / len(
            re.sub(r"\W", "", "".join(sample))
        )
        return 1 if is_decisive else share

    best = max(SEPARATORS, key=data_in)
    return best if data_in(best) else None


def _heading(lines: list[str], separator: str, width: int) -> list[str] | None:
    """Return the names in the last line before the data, unless that is a title."""
    if not lines:
        return None
    names = _cells(lines[-1].lstrip("#%/ ") if lines[-1].lstrip().startswith(COMMENTS) else lines[-1], separator)
    return names if len(names) == width else None


def _warn_of_lost_row(path: Path, before_data: list[tuple[int, list[str]]], width: int) -> None:
    """A first row with a typing error looks much like a heading."""
    for number, cells in before_data[-1:]:
        values = [cell for cell in cells if NUMBER.fullmatch(cell) or cell.startswith("0x")]
        counts_elements = len(values) > 3 and len(set(values)) == len(values) and all(map(str.isdecimal, values))
        if len(cells) == width and values and not counts_elements:
            warnings.warn(f"line {number} of {path} is not like the rows below it, and is left out", stacklevel=2)


def read_table(path: Path) -> Table:
    """Return a log's rows of data. A row that lacks its last cells gets empty ones."""
    lines = _lines(path)
    content = [(number, line) for number, line in lines if not line.lstrip().startswith(COMMENTS)]
    separator = _separator([line for _, line in content])
    if separator is None:
        example = f", and not like {content[len(content) // 2][1][:60]!r}" if content else ""
        raise InputError(
            f"{path} does not look like a log; each row needs a setting and a power as plain numbers, parted by a "
            f"comma, a semicolon, a tab or a space{example}"
        )
    rows = [(number, _cells(line, separator)) for number, line in content]
    kinds = [tuple(map(_is_datum, cells)) for _, cells in rows[: 10 * SAMPLED_LINES]]
    usual = Counter(kind for kind in kinds if sum(kind) > 1).most_common(1)
    if not usual:
        raise InputError(f"{path} has no data in its first {len(kinds)} lines; remove what stands before the log")
    is_datum = usual[0][0]
    width = max(len(kind) for kind in kinds if kind[: len(is_datum)] == is_datum and not any(kind[len(is_datum) :]))

    def begins_data(cells: list[str]) -> bool:
        is_numbered_heading = len(cells) > 3 and cells == [str(i) for i in range(len(cells))]
        pairs = list(zip(cells, is_datum, strict=False))
        fits = all(_is_datum(cell) or cell.lower() in MISSING for cell, wanted in pairs if wanted)
        return fits and len(cells) >= len(is_datum) and any(map(_is_datum, cells)) and not is_numbered_heading

    first = next(number for number, cells in rows if begins_data(cells))
    before = [line for number, line in lines if number < first]
    repeated = [cells for number, cells in rows if number < first]
    _warn_of_lost_row(path, [(number, cells) for number, cells in rows if number < first], width)
    rows = [(number, cells) for number, cells in rows if number >= first and cells not in repeated]
    for number, cells in rows:
        if any(map(_is_datum, cells[width:])):
            raise InputError(
                f"line {number} of {path} has {len(cells)} cells, and the others {width}; mend or remove it"
            )
    names = _heading(before, separator, width) or _heading(before[:-1], separator, width)
    full = [[*cells, *[""] * (width - len(cells))][:width] for _, cells in rows]
    return Table(names, full, [number for number, _ in rows])
