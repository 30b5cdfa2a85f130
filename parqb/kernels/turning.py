"""Between complex vectors in single precision and the columns of a block. NumPy takes four times as long."""

from collections.abc import Iterable

import numpy as np
from numba import boolean, carray, int64, types, uint64
from numba.extending import intrinsic

from parqb.kernels.compiling import given, kernel
from parqb.kernels.lanes import aligned

_ROWS_A_STRIP = 128


@intrinsic
def _pointer(_: object, address: types.Type) -> tuple[object, object]:
    def inline(context, builder, signature, given):  # type: ignore[no-untyped-def]
        return builder.inttoptr(given[0], context.get_value_type(signature.return_type))

    return types.CPointer(int64)(int64), inline


@kernel(given(int64), int64[:, ::1], boolean)
def _turn(addresses: np.ndarray, block: np.ndarray, fills: bool) -> None:
    """Columns beyond the vectors get copies of the last."""
    for start in range(0, len(block), _ROWS_A_STRIP):
        rows = range(uint64(start), uint64(min(start + _ROWS_A_STRIP, len(block))))
        for column in range(block.shape[1] if fills else len(addresses)):
            vector = carray(_pointer(addresses[min(column, len(addresses) - 1)]), len(block))
            if fills:
                for row in rows:
                    block[row, uint64(column)] = vector[row]
            else:
                for row in rows:
                    vector[row] = block[row, uint64(column)]


def _turned(vectors: list[np.ndarray], block: np.ndarray, fills: bool) -> None:
    assert 0 < len(vectors) <= block.shape[1] and block.dtype == np.complex64
    assert all(v.shape == block.shape[:1] and v.dtype == block.dtype and v.flags.contiguous for v in vectors)
    _turn(np.array([vector.ctypes.data for vector in vectors], np.int64), block.view(np.int64), fills)


def as_columns(vectors: list[np.ndarray], width: int) -> np.ndarray:
    """A block of this width that begins with the vectors."""
    _turned(vectors, block := aligned(len(vectors[0]), width, dtype=np.complex64, zeros=False), True)
    return block


def from_columns(block: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
    """Overwrite the vectors with the block's first columns."""
    _turned(list(vectors), block, False)
