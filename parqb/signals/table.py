"""Cutting the lines of a spreadsheet's text into a header and rows of cells."""

import csv
import re
from typing import NamedTuple

from parqb.errors import InputError
from parqb.signals.numerals import looks_numeric

TIME_LABEL = re.compile(r"(t|times?)\s*([(\[/].*|_[a-z]*s)?", re.IGNORECASE)

# Commas come after the others, because between those they are decimal marks.
_SEPARATORS = (";", "\t", "|", ",", " ")
_LINES_TO_JUDGE_BY = 200
# A spreadsheet's #DIV/0! or #N/A is a bad sample, not a comment.
_COMMENT = re.compile(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A))")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    header: Row | None
    rows: list[Row]
    separator: str


def split_table(lines: list[str], origin: str) -> Table:
    """The rows from the first that begins with a number; titles, comments and empty rows are left out."""
    numbered = [
        (number, line)
        for number, line in enumerate(lines, start=1)
        if line.strip() and not _COMMENT.match(line)
    ]
    sample = [line for _, line in numbered[-_LINES_TO_JUDGE_BY:]]
    separator = max(_SEPARATORS, key=lambda one: sum(_is_numeric(_cells(line, one)) for line in sample))
    rows = [Row(number, cells) for number, line in numbered if (cells := _cells(line, separator))]
    first = next((i for i, row in enumerate(rows) if _begins_with_number(row.cells)), None)
    if first is None:
        found = f" (line {numbered[-1][0]} is {numbered[-1][1][:60]!r})" if numbered else ""
        raise InputError(
            f"{origin} has no rows of numbers{found}. "
            "Give a time, as a plain number, and then the input values on each line"
        )
    while first and _is_sample_with_bad_time(rows[first - 1].cells, len(rows[first].cells)):
        first -= 1
    header = next((row for row in reversed(rows[:first]) if len(row.cells) > 1), None)
    data = rows[first:]
    if header:
        # Files that were joined repeat their header.
        data = [row for row in data if row.cells != header.cells]
    return Table(header, data, separator)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    # Spreadsheets mark numbers held as text by '1.5 or ="1.5".
    cells = [cell.strip().removeprefix("=").strip("'\"").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numeric(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and looks_numeric(filled[0]) and looks_numeric(filled[1])


def _begins_with_number(cells: list[str]) -> bool:
    return len(cells) > 1 and looks_numeric(next(cell for cell in cells if cell))


def _is_sample_with_bad_time(cells: list[str], width: int) -> bool:
    """Such a row, as in "n/a,0.5", must be reported and not be taken for the header."""
    return len(cells) == width and not TIME_LABEL.fullmatch(cells[0]) and all(map(looks_numeric, cells[1:]))
