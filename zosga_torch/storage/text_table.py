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
NO_COMMENT = re.compile(
    r"#(?:N/[ADB]|NV|I/T|Н/Д|SAKNAS|[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0_.]*[!?]|GETTING_DATA)(?=[\"']?\s*(?:[,;\t]|$|[-+\d(#]))"
    r"|#{3,}(?=[\"']?[,;\t].*\d)|(?<=\.)#(?:INF|IND|QNAN|SNAN)|(?<=\d)%(?=[\"']?\s*(?:[,;]|$|[-+\d]))"
)
"""Values that only look like the start of a comment: a spreadsheet's errors, C's on Windows, and percentages."""
UNIT_HEADING = re.compile(r"(?<![a-z])(?:db[mwi]?|deg(?:rees?)?|rad(?:ians?)?|phase|angle|ang|arg)(?![a-z])|°", re.I)
PART_HEADING = re.compile(r"(?<![a-z])(?:im|imag|imaginary)(?![a-z])", re.I)


def _number(cell: str) -> complex | None:
    text = cell.lower().strip("()").replace(" ", "") if cell.count(" ") == 0 or cell[0] == "(" else ""
    text = re.sub(r"\*?[ij]$", "j", text.replace("+-", "-"))
    return complex(text) if NUMBER.fullmatch(text) else None


def _without_comment(line: str) -> str:
    marks = (mark.start() for mark in re.finditer("#+|%", line) if not NO_COMMENT.match(line, mark.start()))
    return line[: next(marks, None)]


def _lines(text: str) -> dict[int, str]:
    lines = {n: SPACED_SIGN.sub(r"\1", _without_comment(line)) for n, line in enumerate(text.splitlines(), 1)}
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


def _refuse_bracketed_signs(path: Path, rows: dict[int, list[str]]) -> None:
    """A spreadsheet may show −2 as (2). That is so only where some numbers have brackets, and none a minus."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    bracketed = [(number, cell) for number, cell in cells if re.fullmatch(rf"\({UNSIGNED}\)", cell.lower())]
    if bracketed and any(cell[0] != "(" for _, cell in cells) and not any(cell[0] == "-" for _, cell in cells):
        raise InputError(
            f"line {bracketed[0][0]} of {path} has {bracketed[0][1]!r}, whose brackets could stand for a minus; write "
            "it with its sign, and without them"
        )


def _column_headings(above: list[str], separator: str | None, width: int) -> list[str]:
    """Of the lines above the numbers, comments too, those that have a word for each column. camelCase is split."""
    lines = [re.sub(r"\s+(?=[(\[])", "", line.lstrip("#% ").replace('"', "'").rstrip(" \t,;")) for line in above]
    rows = [row for line in lines for mark in {separator, ","} if len(row := _cells(line, mark)) == width]
    words = [cell for row in rows if all(cell and _number(cell) is None for cell in row) for cell in row]
    return [re.sub(r"(?<=[a-z])(?=dB|[A-Z][a-z])", "_", word) for word in words if width > 1 or len(word.split()) < 3]


def read_table(path: Path) -> Stored:
    require_within_limit(f"the text table {path}", path.stat().st_size, MOST_BYTES)
    text = decode(path, comment="#%").replace("\u2212", "-").replace("\u00a0", " ").replace("\x1a", "")
    lines = _lines(text)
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
        is_errors = NO_COMMENT.match(rows[number][0])
        if (
            first is None
            or is_errors
            or re.match(r"\W*\d*[.,]?\d+(e[+-]?\d+)?[+-][\d.]|\W*\d*[.,]\d", lines[number], re.I)
        ):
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
    _refuse_bracketed_signs(path, {number: rows[number] for number in values})
    if width % 2 == 0 and table.imag.any() and not (table[:, 0::2].imag.any() or table[:, 1::2].real.any()):
        raise InputError(
            f"the columns of {path} are real and imaginary in turn, as if each number were cut in two; write them "
            "with no space inside, as 0.3+1.2i"
        )
    notes = tuple(f"line {number} of {path} is taken for a heading" for number in headings)
    if table.imag.any():
        return Stored.of(table)._replace(notes=notes)
    words = _column_headings(text.splitlines()[: min(values) - 1], separator, width)
    if unit := next(filter(UNIT_HEADING.search, words), None):
        raise InputError(
            f"{path} has real numbers under the heading {unit[:40]!r}, so they are no amplitudes; save linear, complex "
            "gains such as 0.3-1.2i, which for a level x in dB and a phase p in radians are 10^(x/20) exp(jp)"
        )
    return Stored.of(table.real)._replace(notes=notes, has_parts=any(map(PART_HEADING.search, words)))
