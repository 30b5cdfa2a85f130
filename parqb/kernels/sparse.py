"""Products of a real CSR matrix or its transpose with a real block, or a complex one in single precision."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numba import boolean, complex64, float64, int32, int64, uint32, uint64
from scipy.sparse import csr_matrix

from parqb.kernels.compiling import given, kernel
from parqb.kernels.lanes import WIDTHS, aligned, real_gather
from parqb.kernels.tiles import (
    ROW_WIDTH,
    address,
    gathered_row,
    next_scattered_width,
    next_width,
    scattered_row,
)

_PRODUCT = given(int64), given(int32), given(float64), given(float64, 2), float64[:, ::1], boolean
"""A matrix, a block X and a block Y that may be the same, and whether the last row comes first."""


@kernel(*_PRODUCT)
def _gather(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray, upward: bool
) -> None:
    columns, a, x, y, j = X.shape[1], address(values), address(X), address(Y), address(indices)
    for n in range(len(Y)):
        i = len(Y) - 1 - n if upward else n
        first, done = pointers[i], 0
        while done < columns:
            width = next_width(columns - done, ROW_WIDTH)
            shape, target = (1, width, pointers[i + 1] - first), (y + 8 * (i * columns + done), 0)
            gathered_row(shape, target, (a + 8 * first, 0, 8), (x + 8 * done, 8 * columns), (j + 4 * first,))
            done += width


@kernel(*_PRODUCT)
def _gather_few(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray, upward: bool
) -> None:
    """For one column or two, where a single sum would wait for its own last term."""
    # Unsigned indices spare Numba's test for negative ones.
    x, columns, one, two = X.reshape(-1), uint64(X.shape[1]), uint64(1), uint64(2)
    for turn in range(len(Y)):
        i = len(Y) - 1 - turn if upward else turn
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


@kernel(*_PRODUCT[:-1])
def _scatter(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray
) -> None:
    columns, a, x, y, j = X.shape[1], address(values), address(X), address(Y), address(indices)
    for i in range(len(X)):
        first, done = pointers[i], 0
        while done < columns:
            width = next_scattered_width(columns - done)
            shape, source = (1, width, pointers[i + 1] - first), (x + 8 * (i * columns + done), 0)
            target = y + 8 * done, 8 * columns
            scattered_row(shape, target, (a + 8 * first, 0, 8), source, (j + 4 * first,))
            done += width


@kernel(*_PRODUCT[:3], given(complex64, 2), complex64[:, ::1])
def _gather_single(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, X: np.ndarray, Y: np.ndarray
) -> None:
    width, a, x, y, j = X.shape[1], address(values), address(X), address(Y), address(indices)
    for i in range(len(Y)):
        entries = j + 4 * pointers[i], a + 8 * pointers[i], pointers[i + 1] - pointers[i]
        real_gather(entries, (width, y + 8 * width * i, x), entries)


def _gather_for(block: np.ndarray) -> Callable[..., None]:
    return _gather_few if block.shape[1] in (1, 2) else _gather


class Rows:
    """A CSR matrix with fewer than 2³¹ columns, in the types that the kernels take."""

    def __init__(self, rows: csr_matrix) -> None:
        self.shape = rows.shape
        self._arrays = (
            rows.indptr.astype(np.int64),
            np.ascontiguousarray(rows.indices, np.int32),
            np.ascontiguousarray(rows.data, np.float64),
        )

    @cached_property
    def _transposed(self) -> "Rows | None":
        """None for a symmetric matrix. Adding into rows takes twice as long as reading them."""
        copy = Rows(csr_matrix(self._arrays[::-1], self.shape).T.tocsr())
        same = self.shape == copy.shape and all(map(np.array_equal, self._arrays[:2], copy._arrays[:2]))
        return None if same and np.allclose(self._arrays[2], copy._arrays[2], rtol=1e-14, atol=0) else copy

    def product(self, block: np.ndarray, start: int = 0, out: np.ndarray | None = None) -> np.ndarray:
        """For a real block, the product from row `start` on, or as much of that as fills `out`."""
        if block.dtype == np.complex64:
            assert len(block) == self.shape[1] and block.shape[1] in WIDTHS
            out = aligned(self.shape[0], block.shape[1], dtype=np.complex64, zeros=False)
            _gather_single(*self._arrays, np.ascontiguousarray(block), out)
            return out
        out = np.empty((self.shape[0] - start, block.shape[1])) if out is None else out
        assert block.shape == (self.shape[1], out.shape[1]) and start + len(out) <= self.shape[0]
        block = np.ascontiguousarray(block, np.float64)
        _gather_for(out)(self._arrays[0][start:], *self._arrays[1:], block, out, False)
        return out

    def transposed_product(self, block: np.ndarray) -> np.ndarray:
        if block.dtype == np.complex64 or "_transposed" in vars(self):
            return (self._transposed or self).product(block)
        assert len(block) == self.shape[0]
        product = aligned(self.shape[1], block.shape[1], dtype=np.float64)
        _scatter(*self._arrays, np.ascontiguousarray(block, np.float64), product)
        return product

    def substitute(self, block: np.ndarray, upward: bool) -> None:
        """Replace each row of `block` in turn by that row of the product."""
        assert self.shape == (len(block),) * 2
        _gather_for(block)(*self._arrays, block, block, upward)
