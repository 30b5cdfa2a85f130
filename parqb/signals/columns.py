"""Which columns of a table hold the time and the inputs."""

import re

from parqb.errors import InputError
from parqb.signals.table import TIME_LABEL, Row, Table

_INPUT_LABEL = re.compile(r"u_?([0-9]{1,6})", re.IGNORECASE)
# A number, or what a failed computation leaves in its place.
_VALUE = re.compile(r"\W*(\d|(nan|inf|infinity|n/?a|true|false)$)|#", re.IGNORECASE)


def sample_rows(table: Table, origin: str) -> list[Row]:
    """Rows of a time and then the inputs. Columns count by position, unless the header says otherwise."""
    header, rows, separator = table
    labels = header.cells if header else []
    times = [column for column, label in enumerate(labels) if TIME_LABEL.fullmatch(label)]
    widest = max(rows, key=lambda row: len(row.cells))
    # Between spaces, a heading such as "time (s)" looks like two.
    if header is None or len(times) != 1 or (separator == " " and len(labels) != len(widest.cells)):
        margin = min(next(column for column, cell in enumerate(row.cells) if cell) for row in rows)
        return [Row(row.line, row.cells[margin:]) for row in rows]
    if len(widest.cells) > len(labels):
        raise InputError(
            f"{origin}, line {widest.line}: {len(widest.cells)} values stand under {len(labels)} headings. "
            "Give each column a heading; with decimal commas, separate columns by semicolons"
        )
    rows = [Row(row.line, row.cells + [""] * (len(labels) - len(row.cells))) for row in rows]
    columns = times + _input_columns(header, rows, times[0], origin)
    return [Row(row.line, [row.cells[column] for column in columns]) for row in rows]


def _input_columns(header: Row, rows: list[Row], time: int, origin: str) -> list[int]:
    def holds_input(column: int, label: str) -> bool:
        # pandas and R put row numbers, with no heading, before the time.
        if column == time or (column < time and not label):
            return False
        cells = [row.cells[column] for row in rows]
        return not _is_remark(label, cells)

    columns = [column for column, label in enumerate(header.cells) if holds_input(column, label)]
    numbers = {c: int(match[1]) for c in columns if (match := _INPUT_LABEL.fullmatch(header.cells[c]))}
    if len(numbers) == len(columns):
        return sorted(columns, key=numbers.__getitem__)
    if len(columns) > 1 and columns[0] < time:
        raise InputError(
            f"{origin}, line {header.line}: {header.cells[columns[0]]!r} stands before the time, and may or "
            "may not be an input. Make the time the first column, or name the inputs u1, u2, …"
        )
    return columns


def _is_remark(label: str, cells: list[str]) -> bool:
    """Whether a column is a gap, or notes in words. One that is headed but empty is a missing input."""
    if _INPUT_LABEL.fullmatch(label) or any(_VALUE.match(cell) for cell in cells):
        return False
    return not label or any(cells)
