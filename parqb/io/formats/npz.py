"""NumPy's .npz and .npy files. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from parqb.errors import InputError
from parqb.io.formats.archive import Archive, check_claim, damaged
from parqb.io.formats.sparse_parts import from_parts, holds_sparse_parts, join_sparse_parts


@contextmanager
def open_npz(path: Path) -> Iterator[Archive]:
    """The archive's arrays, each read on first use."""
    with zipfile.ZipFile(path) as zipped:
        archive = Archive()
        for member in zipped.infolist():
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                archive.add(name, partial(_read_member, name, zipped, member, path.stat().st_size))
            # Opening compares the directory's name with the member's own: a damaged name would hide an array.
            zipped.open(member).close()
        if not archive:
            raise InputError("this zip archive holds no NumPy arrays. Unpack it, and name the file or folder")
        yield join_sparse_parts(archive)


def read_npy(path: Path) -> np.ndarray:
    """The one dense array in a file from `numpy.save`."""
    with path.open("rb") as file:
        return _read_array(path.name, file, path.stat().st_size)


def read_sparse_npz(path: Path) -> object:
    """The one matrix in a file from `scipy.sparse.save_npz`."""
    with open_npz(path) as parts:
        if not holds_sparse_parts(parts):
            raise InputError(f"{path.name} is not one CSR, CSC or COO matrix. Write it with save_npz")
        return from_parts(path.stem, parts)


def _read_member(name: str, zipped: zipfile.ZipFile, member: zipfile.ZipInfo, file_size: int) -> np.ndarray:
    check_claim(name, member.file_size, min(member.compress_size, file_size))
    with zipped.open(member) as file:
        return _read_array(name, file, member.file_size)


def _read_array(name: str, file: IO[bytes], size: int) -> np.ndarray:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} is a pickled Python object, as np.savez makes of a sparse matrix or of None, "
            f"and parqb unpickles nothing. Store {name}_data, {name}_indices, {name}_indptr, {name}_shape "
            f"and {name}_format, or write a .mat file with scipy.io.savemat"
        )
    claimed, stored = math.prod(shape) * dtype.itemsize, size - file.tell()
    if claimed != stored:
        raise damaged(name, f"its shape {shape} takes {claimed:,} bytes, but it has {stored:,}")
    check_claim(name, claimed, stored)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
