"""One Mat or Vec from PETSc's binary viewer, read without PETSc.

The file is big-endian and records neither its index width nor its scalar type. The first shows in where
the class number sits, the second in the file's length.
"""

import warnings
from pathlib import Path

import numpy as np

from parqb.errors import ParqbWarning
from parqb.io.formats.archive import check_claim, damaged, from_compressed

_MAT, _VEC = 1211216, 1211214
_DENSE = -1
_SCALARS = (np.dtype(">f8"), np.dtype(">c16"))


def index_width(head: bytes) -> int | None:
    """The bytes in an index, if these first bytes are those of a Mat or a Vec."""
    for width in (4, 8):
        if len(head) >= width and int.from_bytes(head[:width], "big") in (_MAT, _VEC):
            return width
    return None


def read_petsc_binary(path: Path) -> object:
    """A Vec or a dense Mat as an array, and any other Mat as a sparse matrix."""
    name, size = path.name, path.stat().st_size
    check_claim(name, size, size)
    with path.open("rb") as file:
        index = np.dtype(f">i{index_width(file.read(8))}")
        file.seek(0)

        def read(dtype: np.dtype, count: int) -> np.ndarray:
            if not 0 <= count * dtype.itemsize <= size - file.tell():
                raise damaged(name, f"{count:,} numbers should follow byte {file.tell():,} of {size:,}")
            return np.fromfile(file, dtype, count).astype(dtype.newbyteorder("="))

        def read_scalars(count: int) -> np.ndarray:
            left = size - file.tell()
            for scalar in _SCALARS:
                if left == count * scalar.itemsize:
                    return read(scalar, count)
            reason = f"{left:,} bytes for {count:,} values; it must hold one Mat or Vec, in double precision"
            raise damaged(name, reason)

        class_number, rows = read(index, 2).tolist()
        if class_number == _VEC:
            return read_scalars(rows)
        columns, entries = read(index, 2).tolist()
        if entries == _DENSE:
            return read_scalars(rows * columns).reshape(rows, columns)
        pointers = np.concatenate(([0], np.cumsum(read(index, rows), dtype=np.int64)))
        if pointers[-1] != entries:
            raise damaged(name, f"its rows hold {pointers[-1]:,} entries, not the {entries:,} that it claims")
        indices = read(index, entries)
        values = read_scalars(entries)
    if values.dtype.kind == "f" and entries > 1 and values.any() and not values[1::2].any():
        # Complex values cut exactly in half have the length of real ones.
        message = (
            f"every second stored entry of {name} is zero. Check that it is not a truncated complex file"
        )
        warnings.warn(message, ParqbWarning, stacklevel=2)
    return from_compressed(name, values, indices, pointers, columns)
