"""MATLAB's Level 5 files (save -v6 and -v7, and scipy.io.savemat).

They are parsed here because `scipy.io.loadmat` trusts their sizes and type codes, and a damaged file can
crash it. A file is a header and a row of elements: a type, a size, and that many bytes.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from parqb.errors import InputError
from parqb.io.formats.archive import Archive, check_claim, damaged, from_compressed

_FILE_HEADER_BYTES = 128
_ENOUGH_FOR_A_NAME = 4096
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXT_TYPES = {16: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Elements:
    """A cursor over the elements inside a matrix. Reading past the end raises ValueError."""

    def __init__(self, content: memoryview, order: str) -> None:
        self.content = content
        self.order = order
        self.position = 0

    def next(self) -> tuple[int, memoryview]:
        kind, size = struct.unpack_from(self.order + "II", self.content, self.position)
        if kind >> 16:
            # Up to four bytes share eight with their type and size.
            kind, size, start, room = kind & 0xFFFF, kind >> 16, self.position + 4, 4
        else:
            start, room = self.position + 8, size + -size % 8
        if size > room or start + size > len(self.content):
            raise ValueError("an element runs past the end")
        self.position = start + room
        return kind, self.content[start : start + size]

    def numbers(self) -> np.ndarray:
        kind, content = self.next()
        dtype = _NUMBER_TYPES.get(kind) or _TEXT_TYPES.get(kind)
        if dtype is None:
            raise ValueError(f"unknown number type {kind}")
        return np.frombuffer(content, self.order + dtype)

    def integers(self) -> np.ndarray:
        numbers = self.numbers()
        if numbers.dtype.kind == "f":
            raise ValueError("sizes or indices are not integers")
        return numbers

    def matrix(self) -> "_Elements":
        kind, content = self.next()
        if kind != _MATRIX:
            raise ValueError(f"element type {kind} where a matrix should be")
        return _Elements(content, self.order)


class _Header(NamedTuple):
    matlab_class: int
    flags: int
    shape: tuple[int, ...]
    name: str


@contextmanager
def open_matlab5(path: Path) -> Iterator[Archive]:
    file_size = path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_FILE_HEADER_BYTES)[126:])
        if order is None:
            raise damaged("the file", "its header is incomplete")
        archive = Archive()
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            start = file.tell()
            if kind not in (_MATRIX, _COMPRESSED) or start + size > file_size:
                raise damaged("the file", f"the variable at byte {start - 8:,} is incomplete")
            head = file.read(min(size, _ENOUGH_FOR_A_NAME))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _ENOUGH_FOR_A_NAME)[8:]
            header = _read_header(_Elements(memoryview(head), order))
            loader = partial(_read_variable, header.name, file, order, kind, start, size)
            if header.name:
                archive.add(header.name, loader, is_group=header.matlab_class == _STRUCT)
            file.seek(start + size)
        yield archive


def _read_variable(name: str, file: IO[bytes], order: str, kind: int, start: int, size: int) -> object:
    check_claim(name, size, size)
    file.seek(start)
    content = file.read(size)
    if kind == _MATRIX:
        return _read_matrix(name, memoryview(content), order)
    _, claimed = struct.unpack(order + "II", zlib.decompressobj().decompress(content[:_ENOUGH_FOR_A_NAME], 8))
    check_claim(name, claimed, size)
    inflater = zlib.decompressobj()
    content = inflater.decompress(content, claimed + 16)
    if not inflater.eof:
        raise damaged(name, "its compressed data do not end where they should")
    return _read_matrix(name, memoryview(content)[8:], order)


def _read_header(elements: _Elements) -> _Header:
    flags = int(elements.integers()[0])
    matlab_class = flags & 0xFF
    shape = () if matlab_class == _OPAQUE else tuple(elements.integers().tolist())
    if len(shape) > 32 or any(length < 0 for length in shape):
        raise ValueError("a shape is impossible")
    return _Header(matlab_class, flags, shape, bytes(elements.next()[1]).decode("latin-1"))


def _read_matrix(name: str, content: memoryview, order: str) -> object:
    if not content:
        return None
    elements = _Elements(content, order)
    header = _read_header(elements)
    if header.matlab_class in _NUMERIC_CLASSES:
        return _read_values(elements, header).reshape(header.shape, order="F")
    if header.matlab_class == _SPARSE:
        return _read_sparse(name, elements, header)
    if header.matlab_class == _CHAR:
        return "".join(map(chr, elements.integers().tolist()))
    if header.matlab_class == _CELL:
        return tuple(
            _read_matrix(name, elements.matrix().content, order) for _ in range(math.prod(header.shape))
        )
    if header.matlab_class == _STRUCT:
        return _read_struct(elements) if math.prod(header.shape) == 1 else ()
    raise InputError(f"{name} is a MATLAB object or function, not an array. Save its matrices themselves")


def _read_values(elements: _Elements, header: _Header) -> np.ndarray:
    real = elements.numbers()
    if not header.flags & _COMPLEX_FLAG:
        return real
    values = real.astype(complex)
    values.imag = elements.numbers()
    return values


def _read_sparse(name: str, elements: _Elements, header: _Header) -> object:
    rows, columns = header.shape
    indices, pointers = elements.integers(), elements.integers()
    if pointers.size != columns + 1:
        raise ValueError("its column pointers do not fit its shape")
    # MATLAB labels a logical matrix's bytes as doubles. Its stored entries are all true.
    values = np.ones(indices.size) if header.flags & _LOGICAL_FLAG else _read_values(elements, header)
    return from_compressed(name, values, indices, pointers, rows).T


def _read_struct(elements: _Elements) -> Archive:
    width = int(elements.integers()[0])
    names = bytes(elements.next()[1])
    fields = Archive()
    for start in range(0, len(names), width or 1):
        name = names[start : start + width].partition(b"\0")[0].decode("latin-1")
        fields.add(name, partial(_read_matrix, name, elements.matrix().content, elements.order))
    return fields
