"""Products of a real CSR matrix, or of its transpose, with a real block."""

import numpy as np
from numba import float64, int32, int64, uint32, uint64
from scipy.sparse import csr_matrix

from parqb.kernels.compiling import given, kernel
from parqb.kernels.tiles import ROW_WIDTH, add_to_pair, address, gathered_row, next_width

_MATRIX = given(int64), given(int32), given(float64)


@kernel(*_MATRIX, given(float64, 2), float64[:, ::1])
def _gather(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray
) -> None:
    columns, a, x, y, j = X.shape[1], address(values), address(X), address(Y), address(indices)
    for i in range(len(Y)):
        first, done = pointers[i], 0
        while done < columns:
            width = next_width(columns - done, ROW_WIDTH)
            shape, target = (1, width, pointers[i + 1] - first), (y + 8 * (i * columns + done), 0)
            gathered_row(shape, target, (a + 8 * first, 0, 8), (x + 8 * done, 8 * columns), j + 4 * first)
            done += width


@kernel(*_MATRIX, given(float64, 2), float64[:, ::1])
def _gather_few(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray
) -> None:
    """For one column or two, where a single sum would wait for its own last term."""
    # Unsigned indices spare Numba's test for negative ones.
    x, columns, one, two = X.reshape(-1), uint64(X.shape[1]), uint64(1), uint64(2)
    for i in range(len(Y)):
        k, end, a, b, c, d = uint64(pointers[i]), uint64(pointers[i + 1]), 0.0, 0.0, 0.0, 0.0
        while k + one < end:
            m, n, u, v = uint32(indices[k]), uint32(indices[k + one]), values[k], values[k + one]
            if columns == one:
                a, c = a + u * x[m], c + v * x[n]
            else:
                a, b = a + u * x[two * m], b + u * x[two * m + one]
                c, d = c + v * x[two * n], d + v * x[two * n + one]
            k += two
        if k < end:
            a, b = a + values[k] * X[indices[k], 0], b + values[k] * X[indices[k], -1]
        Y[i, -1] = b + d
        Y[i, 0] = a + c


@kernel(*_MATRIX, given(float64, 2), float64[:, ::1])
def _scatter(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray
) -> None:
    columns, y = X.shape[1], address(Y)
    for i in range(len(X)):
        entries = range(uint64(pointers[i]), uint64(pointers[i + 1]))
        if columns == 2:
            first, second = X[i, 0], X[i, 1]
            for k in entries:
                add_to_pair(y + 16 * indices[k], values[k], first, second)
        elif columns == 1:
            first = X[i, 0]
            for k in entries:
                Y[uint32(indices[k]), 0] += values[k] * first
        else:
            for k in entries:
                j, value = uint32(indices[k]), values[k]
                for column in range(columns):
                    Y[j, column] += value * X[i, column]


class Rows:
    """A CSR matrix with fewer than 2³¹ columns, in the types that the kernels take."""

    def __init__(self, rows: csr_matrix) -> None:
        self.shape = rows.shape
        self._arrays = (
            rows.indptr.astype(np.int64),
            np.ascontiguousarray(rows.indices, np.int32),
            np.ascontiguousarray(rows.data, np.float64),
        )

    def product(self, block: np.ndarray, start: int = 0, out: np.ndarray | None = None) -> np.ndarray:
        """The product from row `start` on, or as much of that as fills `out`."""
        out = np.empty((self.shape[0] - start, block.shape[1])) if out is None else out
        assert block.shape == (self.shape[1], out.shape[1]) and start + len(out) <= self.shape[0]
        gather = _gather_few if out.shape[1] in (1, 2) else _gather
        gather(self._arrays[0][start:], *self._arrays[1:], np.ascontiguousarray(block, np.float64), out)
        return out

    def transposed_product(self, block: np.ndarray) -> np.ndarray:
        assert len(block) == self.shape[0]
        product = np.zeros((self.shape[1], block.shape[1]))
        _scatter(*self._arrays, np.ascontiguousarray(block, np.float64), product)
        return product
