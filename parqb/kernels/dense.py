"""Many small dense products."""

import numpy as np
from numba import float64, int32, int64

from parqb.kernels.compiling import given, kernel
from parqb.kernels.tiles import WIDTH, address, next_height, next_width, summed_tile

_STACK = given(float64, 3, "A")


@kernel(_STACK, _STACK, given(int64), given(int32), given(int32), float64[:, :, ::1])
def _summed(
    A: np.ndarray, B: np.ndarray, pointers: np.ndarray, lefts: np.ndarray, rights: np.ndarray, C: np.ndarray
) -> None:
    (count, rows, columns), (a_next, a_row, a_column), (b_next, b_row, _) = C.shape, A.strides, B.strides
    a, b, c, c_row = address(A), address(B), address(C), 8 * columns
    for n in range(count):
        first, j = pointers[n], 0
        pairs = (address(lefts) + 4 * first, a_next), (address(rights) + 4 * first, b_next)
        while j < columns:
            width, i = next_width(columns - j, WIDTH), 0
            while i < rows:
                height = next_height(rows - i)
                target, left = (c + (n * rows + i) * c_row + 8 * j, c_row), (a + i * a_row, a_row, a_column)
                shape, terms = (height, width, A.shape[2]), pointers[n + 1] - first
                summed_tile(shape, target, left, (b + 8 * j, b_row), pairs[0], pairs[1], terms)
                i += height
            j += width


def summed_products(
    A: np.ndarray, B: np.ndarray, pointers: np.ndarray, lefts: np.ndarray, rights: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """out[n] = Σ A[lefts[s]] B[rights[s]], for s from pointers[n] to pointers[n + 1]. Indices are trusted."""
    assert out.shape[1:] == (A.shape[1], B.shape[2]) and A.shape[2] == B.shape[1] and len(pointers) > len(out)
    _summed(A, B if B.strides[2] == 8 else np.ascontiguousarray(B), pointers, lefts, rights, out)
    return out


def matmul(A: np.ndarray, B: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """NumPy's, for a stack of matrices B, and either as many A or a single one."""
    A, pointers = np.broadcast_to(A, (len(B), *A.shape[-2:])), np.arange(len(B) + 1, dtype=np.int64)
    out, each = np.empty((*A.shape[:2], B.shape[2])) if out is None else out, pointers.astype(np.int32)
    return summed_products(A, B, pointers, each, each, out)
