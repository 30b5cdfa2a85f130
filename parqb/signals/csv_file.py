"""Samples from a CSV file: a column of times, then the values."""

import math
import re

import numpy as np

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.signals.numerals import decimal_mark, to_number
from parqb.signals.table import Row, Table, split_table
from parqb.signals.text import decode_lines

MAX_BYTES = 256 * 2**20

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TIME_LABEL = re.compile(r"(t|times?)\s*([(\[/_].*)?", re.IGNORECASE)
_INPUT_LABEL = re.compile(r"u_?([0-9]{1,6})", re.IGNORECASE)


def read_samples(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The increasing times, and the values with one row for each."""
    origin = str(path)
    table = _without_margin(split_table(decode_lines(_read_bytes(path)), origin))
    _check_labels(table, origin)
    mark = decimal_mark(
        ((row.line, cell) for row in table.rows for cell in row.cells), table.separator, origin
    )
    width = len(table.rows[0].cells)
    numbers = np.array([_numbers(row, width, mark, origin) for row in table.rows])
    if width < 2 or len(numbers) < 2:
        raise InputError(f"{origin} has too few samples. Give at least two lines, each a time and a value")
    times = numbers[:, 0]
    backwards = np.flatnonzero(times[1:] <= times[:-1])
    if backwards.size:
        before, row = table.rows[backwards[0] : backwards[0] + 2]
        raise InputError(
            f"{origin}, line {row.line}: the time {row.cells[0]} does not come after {before.cells[0]}. "
            "Put the times in the first column, in increasing order, each once"
        )
    return times, numbers[:, 1:]


def _read_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"the input file {path} does not exist. Check its name and folder") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Name a readable CSV file") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB. Keep fewer samples")
    if content.startswith(_WORKBOOK_MARKS):
        raise InputError(f"{path} is a workbook or an archive, not text. Save the samples as CSV")
    return content


def _without_margin(table: Table) -> Table:
    """Drop empty leading columns, and the unnamed row numbers that pandas and R put before the time."""
    header, rows, separator = table
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    labels = header.cells[margin:] if header else []
    if len(labels) > 2 and not labels[0] and _TIME_LABEL.fullmatch(labels[1]):
        margin += 1
    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    return Table(header and Row(header.line, header.cells[margin:]), rows, separator)


def _check_labels(table: Table, origin: str) -> None:
    """Columns count by position, so a header that says otherwise must not pass unseen."""
    if table.header is None or not table.header.cells:
        return
    line, labels = table.header
    is_time = [bool(_TIME_LABEL.fullmatch(label)) for label in labels]
    first = table.rows[0]
    if is_time[0] and table.separator != " " and len(labels) != len(first.cells):
        raise InputError(
            f"{origin}, line {first.line}: {len(first.cells)} values stand under {len(labels)} headings. "
            "Give each column a heading and a value; with decimal commas, separate columns by semicolons"
        )
    if any(is_time) and not is_time[0] and len(labels) == len(first.cells):
        raise InputError(
            f"{origin}, line {line}: {labels[is_time.index(True)]!r} is column {is_time.index(True) + 1}. "
            "Make the time the first column"
        )
    numbers = [int(match[1]) for label in labels[1:] if (match := _INPUT_LABEL.fullmatch(label))]
    if numbers != sorted(numbers):
        raise InputError(
            f"{origin}, line {line}: the columns {', '.join(labels[1:])} are out of order. "
            "Put them in the order of the inputs"
        )


def _numbers(row: Row, width: int, mark: str, origin: str) -> list[float]:
    numbers = []
    for column, cell in enumerate(row.cells, start=1):
        number = to_number(cell, mark)
        if number is None or not math.isfinite(number):
            found = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            raise InputError(
                f"{origin}, line {row.line}, column {column}: {found}. "
                "Write a plain number there, or remove the line"
            )
        numbers.append(number)
    if len(numbers) != width:
        raise InputError(
            f"{origin}, line {row.line}: it has {len(numbers)} values ({' | '.join(row.cells)[:60]}) where "
            f"the first sample has {width}. Fill every cell; with decimal commas, separate columns by semicolons"
        )
    return numbers
