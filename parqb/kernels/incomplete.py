"""Products with σE + K, and incomplete factors of it, for a block whose columns each have their own σ.

All is in single precision. A matrix E + iK holds both parts. The elimination is the IKJ variant of Saad,
Iterative Methods for Sparse Linear Systems, section 10.3.
"""

from functools import cached_property

import numpy as np
from numba import boolean, complex64, float32, int32, int64, uint32, uint64
from scipy.sparse import csr_matrix

from parqb.kernels.compiling import given, kernel
from parqb.kernels.lanes import BY_ALL, BY_SUM, WIDTHS, aligned, shifted_gather
from parqb.kernels.sparse import Rows
from parqb.kernels.tiles import address
from parqb.kernels.turning import as_columns, from_columns

__all__ = ["WIDTHS", "BlendedFactors", "Rows", "ShiftedRows", "aligned", "as_columns", "from_columns"]

_ROWS, _PAIRS = (given(int64), given(int32), given(float32, 2)), float32[:, ::1]
_FACTOR, _BLOCK = (given(int64), int32[::1], _PAIRS), complex64[:, ::1]


@kernel(*_ROWS, given(complex64), given(float32, 2), _BLOCK, _BLOCK, int64, boolean)
def _subtract(
    pointers: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    shifts: np.ndarray,
    pivots: np.ndarray,
    X: np.ndarray,
    Y: np.ndarray,
    division: int,
    upward: bool,
) -> None:
    """X −= M Y, row by row. The two may be the same."""
    (rows, width), x, y = X.shape, address(X), address(Y)
    j, m, s, d = address(indices), address(values), address(shifts), address(pivots)
    for n in range(rows):
        i = rows - 1 - n if upward else n
        first, block, step = pointers[i], (width, x + 8 * width * i, y), (s, d + 8 * i, division)
        shifted_gather((j + 4 * first, m + 8 * first, pointers[i + 1] - first), block, step)


@kernel(*_ROWS, float32, *_FACTOR, *_FACTOR, _PAIRS)
def _factorise(
    pointers: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    anchor: float,
    lower_pointers: np.ndarray,
    lower_indices: np.ndarray,
    lower: np.ndarray,
    upper_pointers: np.ndarray,
    upper_indices: np.ndarray,
    upper: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Fill L, U and D with the pairs of those of E and of anchor · E + K."""
    # Fill-in lands in `row` too, and is overwritten before a later row's pattern reads it.
    row = np.zeros((len(pivots), 2), np.float32)
    for i in range(len(row)):
        for n in range(pointers[i], pointers[i + 1]):
            row[indices[n], 0], row[indices[n], 1] = values[n, 0], anchor * values[n, 0] + values[n, 1]
        first = pointers[i] - lower_pointers[i]
        for n in range(lower_pointers[i], lower_pointers[i + 1]):
            j = lower_indices[n] = indices[first + n]
            lower[n, 0], lower[n, 1] = row[j, 0], row[j, 1]
            e, k = row[j, 0] / pivots[j, 0], row[j, 1] / pivots[j, 1]
            for m in range(uint64(upper_pointers[j]), uint64(upper_pointers[j + 1])):
                column = uint32(upper_indices[m])
                row[column, 0] -= e * upper[m, 0]
                row[column, 1] -= k * upper[m, 1]
        pivots[i, 0], pivots[i, 1], first = row[i, 0], row[i, 1], pointers[i + 1] - upper_pointers[i + 1]
        for n in range(upper_pointers[i], upper_pointers[i + 1]):
            j = upper_indices[n] = indices[first + n]
            upper[n, 0], upper[n, 1] = row[j, 0], row[j, 1]


def _arrays(matrix: csr_matrix) -> tuple[np.ndarray, ...]:
    values = np.ascontiguousarray(matrix.data, np.complex64).view(np.float32).reshape(-1, 2)
    return matrix.indptr.astype(np.int64), np.ascontiguousarray(matrix.indices, np.int32), values


def _transposed(arrays: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """A copy, because adding into rows takes twice as long as reading them."""
    pointers, indices, values = arrays
    return _arrays(csr_matrix((values.view(np.complex64)[:, 0], indices, pointers), shape).T.tocsr())


def _checked(shifts: np.ndarray, block: np.ndarray, rows: int) -> np.ndarray:
    assert block.shape == (rows, len(shifts)) and len(shifts) in WIDTHS
    return shifts.astype(np.complex64)


class ShiftedRows:
    """A CSR matrix with fewer than 2³¹ columns."""

    def __init__(self, matrix: csr_matrix) -> None:
        self._shape, self._arrays = matrix.shape, _arrays(matrix)

    @cached_property
    def _turned(self) -> tuple[np.ndarray, ...]:
        return _transposed(self._arrays, self._shape)

    def subtract(self, shifts: np.ndarray, block: np.ndarray, target: np.ndarray, transpose: bool) -> None:
        """Take (σE + K) block from `target`, or (σE + K)ᵀ block."""
        shifts = _checked(_checked(shifts, target, self._shape[transpose]), block, self._shape[not transpose])
        arrays = self._turned if transpose else self._arrays
        _subtract(*arrays, shifts, arrays[2], target, block, 0, False)


class BlendedFactors:
    """Rough factors (D + L) D⁻¹ (D + U) of σE + K, for every σ at once.

    ILU(0) gives such L, D and U for E, and others for σ₀E + K, where σ₀ is the real `anchor`. Those for σ are
    the second plus σ − σ₀ times the first. That is ILU(0) at σ₀ and as σ → ∞, and about as good in between.

    The matrix is square, has sorted rows, and stores its whole diagonal. A zero pivot gives infinities.
    """

    def __init__(self, matrix: csr_matrix, anchor: float) -> None:
        size, lengths, self._anchor = matrix.shape[0], np.diff(matrix.indptr), anchor
        on_diagonal = np.flatnonzero(matrix.indices == np.repeat(np.arange(size, dtype=np.int32), lengths))
        assert len(on_diagonal) == size and matrix.has_sorted_indices
        left, factors = on_diagonal - matrix.indptr[:-1], []
        for counts in (left, lengths - left - 1):
            ends = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
            factors.append((ends, np.empty(ends[-1], np.int32), np.empty((ends[-1], 2), np.float32)))
        (self._lower, self._upper), self._pivots = factors, np.empty((size, 2), np.float32)
        _factorise(*_arrays(matrix), anchor, *self._lower, *self._upper, self._pivots)

    @cached_property
    def _turned(self) -> list[tuple[np.ndarray, ...]]:
        return [_transposed(factor, (len(self._pivots),) * 2) for factor in (self._upper, self._lower)]

    def solve(self, shifts: np.ndarray, block: np.ndarray, transpose: bool) -> None:
        """Overwrite a C-ordered block with its solutions. A real part below the anchor counts as that."""
        shifts = _checked(shifts - np.minimum(shifts.real, self._anchor), block, len(self._pivots))
        lower, upper = self._turned if transpose else (self._lower, self._upper)
        _subtract(*lower, shifts, self._pivots, block, block, BY_ALL, False)
        _subtract(*upper, shifts, self._pivots, block, block, BY_SUM, True)
