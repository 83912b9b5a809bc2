"""Tables in text files: the cells of a log or of a channel, and the latter's complex numbers."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.text import read_text

MOST_TEXT_BYTES = 2**28
SEPARATORS = "\t;|, "
SAMPLED_LINES = 60
NO_VALUE = re.compile(
    r"#(N/[ADB]|NV|I/T|Н/Д|SAKNAS|GETTING_DATA|[^\sa-z#,;]+[!?])(?=\s*([,;\t]|$|[-+\d(#]))|#{3,}(?=[,;\t].*\d)", re.M
)
"""A spreadsheet's errors in several languages, which look like comments."""
LATE_COMMENT = re.compile(rf"(?<=\S)[ \t]+(?!{NO_VALUE.pattern})[#%].*", re.M)
COMMENT = re.compile(r"\s*([#%]|//)")
BLANKS = ("", "nan", "-nan", "na", "n/a", "#n/a", "none", "null", "-", "--", "inf", "-inf")
SPACED_SIGN = re.compile(r"(?<=[\d.])\s+([+-])\s+(?=[\d.,e+-]+[ij]\b)", re.I)
"""A sign within a complex number, as MATLAB displays 0.3 - 1.2i. In 0.3 -1.2i there are two numbers."""
LIKE_A_NUMBER = re.compile(r"\W*\d*[.,]?\d+(e[+-]?\d+)?[+-][\d.]|\W*\d*[.,]\d", re.I)


class Table(NamedTuple):
    """The rows of data by their line numbers, and what stands above them."""

    rows: dict[int, list[str]]
    width: int
    """That of most rows."""
    above: dict[int, list[str]]
    """Titles and headings, but no comments."""
    headings: list[list[str]]
    """The lines above the data that have a cell for each column, comments too, the nearest first."""


def _cells(line: str, separator: str) -> list[str]:
    line = (" ".join(line.split()) if separator == " " else line).rstrip(" \t,;")
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]  # as spreadsheets mark text


def read_table(path: Path, is_datum: Callable[[str], object], cleaned: Callable[[str], str]) -> Table:
    """Split a file's `cleaned` text into cells, at the separator that makes data of most of its text."""
    text = cleaned(read_text(path, MOST_TEXT_BYTES).replace("−", "-").rstrip("\x1a"))
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as CSV, in UTF-8")
    numbered = enumerate(text.splitlines(), 1)
    lines = {number: line for number, line in numbered if line.strip('\t ;,|"')}
    content = {number: line for number, line in lines.items() if not COMMENT.match(line) or NO_VALUE.match(line)}
    sample = list(content.values())[:: 1 + len(content) // SAMPLED_LINES]

    def cells_of(line: str, separator: str) -> list[str]:
        try:
            return _cells(line, separator)
        except csv.Error as error:
            raise InputError(f"{path} is no table ({error}); save it as CSV") from None

    def data_under(separator: str) -> tuple[int, bool]:
        data = "".join(cell for line in sample for cell in cells_of(line, separator) if is_datum(cell))
        return sum(map(str.isalnum, data)), separator in "".join(sample)

    separator = max([mark for mark in SEPARATORS if mark in text] or [","], key=data_under)
    rows = {number: cells_of(line, separator) for number, line in content.items()}
    kinds = [tuple(bool(is_datum(cell)) for cell in cells) for cells in list(rows.values())[: 10 * SAMPLED_LINES]]
    usual = Counter(filter(any, kinds)).most_common(1)
    if not usual:
        example = f", and not like {sample[len(sample) // 2][:60]!r}" if sample else ""
        raise InputError(f"{path} holds no numbers; its rows need plain ones with a separator between them{example}")
    kind = usual[0][0]

    def begins_data(cells: list[str]) -> bool:
        wanted = [cell for cell, is_wanted in zip(cells, kind, strict=False) if is_wanted]
        fits = all(is_datum(cell) or cell.lower() in BLANKS for cell in wanted)
        return fits and len(cells) >= len(kind) and any(map(is_datum, wanted))

    first = next(number for number, cells in rows.items() if begins_data(cells))
    above = {number: cells for number, cells in rows.items() if number < first}
    data = {number: cells for number, cells in rows.items() if number >= first}
    widths = (len(kind), max(map(len, data.values())))
    texts = [line.lstrip("#%/ ") for number, line in reversed(lines.items()) if number < first]
    if separator == " ":  # "gain (dB)" is one heading
        texts = [re.sub(r"\s+(?=[(\[])", "", text) for text in texts]
    headings = [cells_of(text, mark) for text in texts for mark in dict.fromkeys([separator, ","])]
    return Table(data, len(kind), above, [cells for cells in headings if len(cells) in widths])


def _complex_in(cell: str) -> complex | None:
    """Return a number such as 0.3-1.2i, 0,3-1,2i or (0.3-1.2j). A spreadsheet's (2) is none, as it means −2."""
    text = re.sub(r"\*?[ij](?=\)?$)", "j", cell.lower().replace(",", ".").replace("+-", "-"))
    try:
        return complex(text) if text.strip("j") and ("(" not in text or "j" in text) else None
    except ValueError:
        return None


def _is_complex(cell: str) -> bool:
    return _complex_in(cell) is not None


def _require_one_meaning(path: Path, table: Table, numbers: np.ndarray) -> None:
    """Refuse decimal commas that could mark thousands, labels among the numbers, and numbers that were cut in two."""
    cells = [cell for row in table.rows.values() for cell in row]
    with_comma = [cell for cell in cells if "," in cell]
    like_thousands = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma)
    if with_comma and (like_thousands or any("." in cell for cell in cells)):
        raise InputError(
            f"{path} has {with_comma[0]}, whose comma could mark decimals or thousands; save it with points only"
        )
    for what, values in ((f"line {min(table.rows)}", numbers[0]), ("the first column", numbers[:, 0])):
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts and (len(values) > 2 or numbers.imag.any()) and (numbers != numbers.real.round()).any():
            raise InputError(
                f"{what} of {path} counts {values[0].real:g}, ..., as labels do; save only the channel's numbers"
            )
    if table.width % 2 == 0 and numbers.imag.any() and not (numbers[:, 0::2].imag.any() or numbers[:, 1::2].real.any()):
        raise InputError(
            f"the columns of {path} are real and imaginary in turn, as if each number were cut in two; write them "
            "with no space inside, as 0.3+1.2i"
        )


def read_numbers(path: Path) -> tuple[np.ndarray, Table]:
    """Return a table of numbers `[rows, columns]`, which is real unless one has an imaginary part, and its cells."""
    table = read_table(path, _is_complex, lambda text: LATE_COMMENT.sub("", SPACED_SIGN.sub(r"\1", text)))
    # A row of numbers with a slip in it is no heading.
    like_data = {
        number: cells
        for number, cells in table.above.items()
        if any(map(_is_complex, cells)) or LIKE_A_NUMBER.match(cells[0]) or NO_VALUE.match(cells[0])
    }
    rows = []
    for number, cells in (like_data | table.rows).items():
        rows.append([_complex_in(cell) for cell in cells])
        if None in rows[-1]:
            cell = cells[rows[-1].index(None)][:40]
            raise InputError(
                f"line {number} of {path} has {cell!r}, which is not a number such as 0.3-1.2i; mend or remove it"
            )
        if len(cells) != table.width:
            raise InputError(f"line {number} of {path} has {len(cells)} numbers, and most have {table.width}")
    numbers = np.array(rows, np.complex128)
    _require_one_meaning(path, table, numbers)
    return numbers if numbers.imag.any() else numbers.real, table
