"""Reads a table of numbers from text, as MATLAB, NumPy and spreadsheets write it."""

import re
from pathlib import Path

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.readers.stored import Stored, require_within_limit
from zosga_torch.text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MOST_BYTES = 2**28
UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
NUMBER = re.compile(rf"[+-]?{UNSIGNED}(?:[+-]{UNSIGNED}?j)?|[+-]?{UNSIGNED}j", re.ASCII)
SPACED_SIGN = re.compile(r"(?<=[\d.])\s+([+-])\s+(?=[\d.,e+-]+[ij])", re.I)
"""A sign within a complex number, as MATLAB displays 0.3 - 1.2i. In 0.3 -1.2i there are two numbers."""
NO_COMMENT = re.compile(
    r"#(?:N/[ADB]|NV|I/T|Н/Д|SAKNAS|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_.]*[!?]|GETTING_DATA)(?=[\"']?\s*(?:[,;\t]|$|[-+\d(#]))"
    r"|#{3,}(?=[\"']?[,;\t].*\d)|(?<=\.)#(?:INF|IND|QNAN|SNAN)|(?<=\d)%(?=[\"']?\s*(?:[,;]|$|[-+\d]))"
)
"""Values that only look like the start of a comment: a spreadsheet's errors, C's on Windows, and percentages."""
UNIT_HEADING = re.compile(r"(?<![a-z])(?:db[mwi]?|deg(?:rees?)?|rad(?:ians?)?|phase|angle|ang|arg)(?![a-z])|°", re.I)
STARTS_LIKE_A_NUMBER = re.compile(r"\W*\d*[.,]?\d+(e[+-]?\d+)?[+-][\d.]|\W*\d*[.,]\d", re.I)
PART_HEADING = re.compile(r"(?<![a-z])(?:im|imag|imaginary)(?![a-z])", re.I)


def _number(cell: str) -> complex | None:
    """Return the number in a cell, such as 0.3-1.2i or (0.3 - 1.2j), or None."""
    if " " in cell and not cell.startswith("("):
        return None
    text = cell.lower().strip("()").replace(" ", "").replace("+-", "-")
    text = re.sub(r"\*?[ij]$", "j", text)
    return complex(text) if NUMBER.fullmatch(text) else None


def _without_comment(line: str) -> str:
    for mark in re.finditer("#+|%", line):
        if not NO_COMMENT.match(line, mark.start()):
            return line[: mark.start()]
    return line


def _lines(text: str) -> dict[int, str]:
    """Return the lines that hold something, by line number, without comments and trailing separators."""
    lines = {}
    for number, line in enumerate(text.splitlines(), 1):
        line = SPACED_SIGN.sub(r"\1", _without_comment(line))
        line = line.replace('"', "'").rstrip(" \t,;")
        if line.strip(" \t,;'"):
            lines[number] = line
    return lines


def _separator(lines: list[str]) -> str | None:
    """Return the separator of the cells, or None for spaces. It is read off a line near the end with most digits."""
    fullest = max(lines[-100:], key=lambda line: sum(map(str.isdigit, line)))
    return next((mark for mark in ";\t," if mark in fullest.strip()), None)


def _cells(line: str, separator: str | None) -> list[str]:
    """Split a line into its cells, without their quotes."""
    if separator is None:
        return line.replace("'", " ").split()
    pattern = separator
    if "'" in line:
        pattern += r"(?=(?:[^']*'[^']*')*[^']*$)"  # only outside quotes
    return [cell.strip(" \t'") for cell in re.split(pattern, line)]


def _with_decimal_points(path: Path, rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Replace decimal commas by points, and refuse commas that could also mark thousands."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    numeric = [(number, cell) for number, cell in cells if _number(cell.replace(",", ".")) is not None]
    with_comma = [(number, cell) for number, cell in numeric if "," in cell]
    has_points = any("." in cell for _, cell in numeric)
    look_like_thousands = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in with_comma)
    if with_comma and (has_points or look_like_thousands):
        number, cell = with_comma[0]
        raise InputError(
            f"line {number} of {path} has {cell}, whose comma could mark decimals or thousands; save it "
            "with decimal points only"
        )
    return {number: [cell.replace(",", ".") for cell in row] for number, row in rows.items()}


def _refuse_counters(path: Path, table: np.ndarray, lines: list[int]) -> None:
    """Refuse a first row or column that counts up from 0 or 1, as the labels of a spreadsheet or of pandas do."""
    for what, values in ((f"line {lines[0]}", table[0]), ("the first column", table[:, 0])):
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts and (len(values) > 2 or table.imag.any()) and (table != table.real.round()).any():
            raise InputError(
                f"{what} of {path} counts {values[0].real:g}, ..., as labels do; save only the channel's numbers"
            )


def _refuse_bracketed_signs(path: Path, rows: dict[int, list[str]]) -> None:
    """Refuse numbers such as (2), which is how a spreadsheet may show −2.

    That is plausible only where some numbers have brackets, and none has a minus.
    """
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    bracketed = [(number, cell) for number, cell in cells if re.fullmatch(rf"\({UNSIGNED}\)", cell.lower())]
    if bracketed and any(cell[0] != "(" for _, cell in cells) and not any(cell[0] == "-" for _, cell in cells):
        number, cell = bracketed[0]
        raise InputError(
            f"line {number} of {path} has {cell!r}, whose brackets could stand for a minus; write "
            "it with its sign, and without them"
        )


def _column_headings(above: list[str], separator: str | None, width: int) -> list[str]:
    """Return the column headings, from the lines and comments `above` the numbers that have a word for each column."""
    words = []
    for line in above:
        line = line.lstrip("#% ").replace('"', "'").rstrip(" \t,;")
        line = re.sub(r"\s+(?=[(\[])", "", line)  # "gain (dB)" is one heading
        for mark in {separator, ","}:
            row = _cells(line, mark)
            if len(row) == width and all(cell and _number(cell) is None for cell in row):
                words += row
    if width == 1:  # a sentence above a single column is no heading
        words = [word for word in words if len(word.split()) < 3]
    return [re.sub(r"(?<=[a-z])(?=dB|[A-Z][a-z])", "_", word) for word in words]  # splits camelCase


def _parse_rows(path: Path, lines: dict[int, str], rows: dict[int, list[str]]) -> dict[int, list[complex | None]]:
    """Return the numbers of each row below the headings, by line number. Refuse other cells, and uneven rows."""
    values: dict[int, list[complex | None]] = {}
    parsed = {number: [_number(cell) for cell in row] for number, row in rows.items()}
    numeric_lines = [number for number, row in parsed.items() if any(value is not None for value in row)]
    for number, row in parsed.items():
        if numeric_lines and number >= numeric_lines[0]:
            values[number] = row
        elif not numeric_lines or NO_COMMENT.match(rows[number][0]) or STARTS_LIKE_A_NUMBER.match(lines[number]):
            # A row of numbers with another separator, or with a slip in each, is no heading.
            raise InputError(
                f"line {number} of {path} has {rows[number][0][:40]!r}, which is not a number such as 0.3-1.2i"
            )

    first = numeric_lines[0]
    width = len(values[first])
    for number, row in values.items():
        if None in row:
            cell = rows[number][row.index(None)][:40]
            raise InputError(
                f"line {number} of {path} has {cell!r}, which is not a number such as 0.3-1.2i; mend or remove it"
            )
        if len(row) != width:
            raise InputError(f"line {number} of {path} has {len(row)} numbers, and line {first} has {width}")
    return values


def read_table(path: Path) -> Stored:
    """Return the table in a text file, `[rows, columns]`. It is real unless some number has an imaginary part."""
    require_within_limit(f"the text table {path}", path.stat().st_size, MOST_BYTES)
    text = decode(path, comment="#%")
    # Unicode's minus sign, the no-break space, and the end-of-file mark of DOS.
    text = text.replace("\u2212", "-").replace("\u00a0", " ").replace("\x1a", "")
    lines = _lines(text)
    if not lines:
        raise InputError(f"{path} holds no numbers")
    separator = _separator(list(lines.values()))
    rows = _with_decimal_points(path, {number: _cells(line, separator) for number, line in lines.items()})
    values = _parse_rows(path, lines, rows)
    table = np.array(list(values.values()), np.complex128)
    width = table.shape[1]

    _refuse_counters(path, table, list(values))
    _refuse_bracketed_signs(path, {number: rows[number] for number in values})
    if width % 2 == 0 and table.imag.any() and not (table[:, 0::2].imag.any() or table[:, 1::2].real.any()):
        raise InputError(
            f"the columns of {path} are real and imaginary in turn, as if each number were cut in two; write them "
            "with no space inside, as 0.3+1.2i"
        )

    notes = tuple(f"line {number} of {path} is taken for a heading" for number in rows if number not in values)
    if table.imag.any():
        return Stored.of(table)._replace(notes=notes)
    words = _column_headings(text.splitlines()[: min(values) - 1], separator, width)
    unit_heading = next(filter(UNIT_HEADING.search, words), "")[:40]
    has_parts = any(map(PART_HEADING.search, words))
    return Stored.of(table.real)._replace(notes=notes, has_parts=has_parts, unit_heading=unit_heading)
