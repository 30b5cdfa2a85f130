"""One matrix from a Matrix Market file, plain or gzipped. Memory follows the text, never the header."""

import gzip
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from parqb.errors import InputError, ParqbWarning
from parqb.io.formats.archive import check_claim, damaged
from parqb.signals.text import detect_encoding

_VALUE_COLUMNS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_LONGEST_HEADER_LINE = 2**20
_FORTRAN_EXPONENTS = str.maketrans("dD−", "ee-")


class _Header(NamedTuple):
    is_coordinate: bool
    value_columns: int
    mirror_sign: int
    shape: tuple[int, int]
    entries: int
    last_line: int

    @property
    def width(self) -> int:
        return 2 * self.is_coordinate + self.value_columns


def is_matrix_market(head: bytes) -> bool:
    text = head.decode(detect_encoding(head), errors="replace")
    return text.lstrip("%\ufeff \t\r\n").lower().startswith("matrixmarket")


def read_matrix_market(path: Path) -> object:
    name = path.name
    with _open_text(path) as text:
        header = _read_header(name, text)
        check_claim(name, 2 * header.entries * header.width, path.stat().st_size)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                table = np.loadtxt(text, comments="%", ndmin=2)
        except ValueError:
            table = _read_line_by_line(path)
    if len(table) != header.entries:
        raise damaged(name, f"it has {len(table):,} entries, but its header says {header.entries:,}")
    if header.entries and table.shape[1] != header.width:
        raise damaged(name, f"its lines have {table.shape[1]} numbers, but its header implies {header.width}")
    if _ends_inside_a_number(path):
        message = f"{name} has no final line end, so its last number may be truncated. Check it, and add one"
        warnings.warn(message, ParqbWarning, stacklevel=2)
    table = table.reshape(header.entries, header.width)
    if header.value_columns == 2:
        if table[:, -1].any():
            raise InputError(f"{name} is complex. parqb reduces real systems: give real arrays")
        table = table[:, :-1]
    return (
        _from_coordinates(name, table, header) if header.is_coordinate else _from_array(table[:, 0], header)
    )


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _ends_inside_a_number(path: Path) -> bool:
    """The one cut that the count of entries cannot show. Gzip's checksum shows it."""
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        return file.read().rstrip(b"\0")[-1:] in b"0123456789." and not _is_gzipped(path)


@contextmanager
def _open_text(path: Path) -> Iterator[IO[str]]:
    with gzip.open(path) if _is_gzipped(path) else path.open("rb") as binary:
        encoding = detect_encoding(binary.read(512))
        binary.seek(0)
        with io.TextIOWrapper(binary, encoding=encoding, errors="replace") as text:
            yield text


def _read_header(name: str, text: IO[str]) -> _Header:
    numbered = enumerate(iter(lambda: text.readline(_LONGEST_HEADER_LINE), ""), start=1)
    lines = ((number, words) for number, line in numbered if (words := line.lower().split()))
    banner = next(lines, (0, []))[1]
    if not (
        len(banner) == 5
        and banner[1] == "matrix"
        and banner[2] in ("coordinate", "array")
        and banner[3] in _VALUE_COLUMNS
        and banner[4] in _MIRROR_SIGNS
        and banner[2:4] != ["array", "pattern"]
    ):
        raise InputError(
            f"{name} begins with {' '.join(banner)[:80]!r}. "
            "Begin it with a line such as '%%MatrixMarket matrix coordinate real general'"
        )
    is_coordinate, sign = banner[2] == "coordinate", _MIRROR_SIGNS[banner[4]]
    number, words = next((line for line in lines if not line[1][0].startswith("%")), (0, []))
    words = " ".join(words).partition("%")[0].split()
    if len(words) != 2 + is_coordinate or not all(word.isdecimal() and len(word) < 19 for word in words):
        raise damaged(name, f"{' '.join(words)[:60]!r} stands where its sizes should")
    rows, columns, *stated = map(int, words)
    if sign and rows != columns:
        raise damaged(name, f"it is called {banner[4]}, but is {rows} × {columns}")
    in_array = rows * (rows + sign) // 2 if sign else rows * columns
    entries = stated[0] if is_coordinate else in_array
    return _Header(is_coordinate, _VALUE_COLUMNS[banner[3]], sign, (rows, columns), entries, number)


def _read_line_by_line(path: Path) -> np.ndarray:
    """The slow way, which reads Fortran's 1.0D+00 and can name a bad line."""

    def numbers(text: IO[str], header: _Header) -> Iterator[float]:
        for number, line in enumerate(text, start=header.last_line + 1):
            words = line.partition("%")[0].translate(_FORTRAN_EXPONENTS).strip("\x1a\ufeff").split()
            try:
                if len(words) not in (0, header.width):
                    raise ValueError
                yield from map(float, words)
            except ValueError:
                reason = (
                    f"line {number} is {line.strip()[:60]!r}, not {header.width} numbers with decimal points"
                )
                raise damaged(path.name, reason) from None

    with _open_text(path) as text:
        header = _read_header(path.name, text)
        return np.fromiter(numbers(text, header), float).reshape(-1, header.width)


def _from_coordinates(name: str, table: np.ndarray, header: _Header) -> coo_matrix:
    places = table[:, :2]
    is_valid = ((places >= 1) & (places <= header.shape) & (places == np.rint(places))).all(axis=1)
    if not is_valid.all():
        row, column = places[np.argmin(is_valid)]
        raise InputError(
            f"{name} has an entry at ({row:g}, {column:g}), outside its "
            f"{header.shape[0]} × {header.shape[1]}. Matrix Market indices count from 1"
        )
    rows, columns = places.T.astype(np.int64) - 1
    values = table[:, 2] if header.value_columns else np.ones(len(table))
    if header.mirror_sign:
        if (rows > columns).any() and (rows < columns).any():
            raise InputError(
                f"{name} is called symmetric, but has entries on both sides of the diagonal. "
                "Store one triangle, or call it general"
            )
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, header.mirror_sign * values[off])
    return coo_matrix((values, (rows, columns)), shape=header.shape)


def _from_array(values: np.ndarray, header: _Header) -> np.ndarray:
    if not header.mirror_sign:
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape)
    columns, rows = np.triu_indices(header.shape[0], k=int(header.mirror_sign < 0))
    matrix[columns, rows] = header.mirror_sign * values
    matrix[rows, columns] = values
    return matrix
