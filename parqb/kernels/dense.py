"""Many small dense products: in stacks, and for the uses of a row by the cells of an element form.

A use is an entry [cell, α, i] of the cells' table of unknowns, by its flat index. Each row's uses are a
stretch of `uses` between two `pointers`. Other indices are those of `system/quadratic/element.py`.
"""

import numpy as np
from numba import float64, int64, types

from parqb.kernels.compiling import given, kernel
from parqb.kernels.tiles import HEIGHT, WIDTH, dense_tile, next_width, place_of

_Triple = tuple[int, int, int]
_TRIPLE, _INDICES = types.UniTuple(int64, 3), given(int64)


@kernel(_TRIPLE, _TRIPLE, _TRIPLE, types.UniTuple(int64, 2))
def _product(shape: _Triple, target: _Triple, left: _Triple, right: tuple[int, int]) -> None:
    """`dense_tile` for any shape."""
    (rows, columns, depth), (c, c_row, add), (a, a_row, a_step), (b, b_row) = shape, target, left, right
    j = 0
    while j < columns:
        width, i = next_width(columns - j, WIDTH), 0
        while i < rows:
            # Tiles of one or two rows have too few sums to keep the multipliers busy.
            height = rows - i if rows - i <= HEIGHT else HEIGHT - (rows - i <= 2 * HEIGHT - 2)
            C, A = (c + i * c_row + j, c_row, add), (a + i * a_row, a_row, a_step)
            dense_tile((height, width, depth), C, A, (b + j, b_row))
            i += height
        j += width


@kernel(given(float64, 3, "A"), given(float64, 3, "A"), float64[:, :, ::1])
def _stacked(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
    count, rows, columns = C.shape
    a, b, c = place_of(A), place_of(B), place_of(C)
    a_next, b_next = A.strides[0] // 8 * (len(A) > 1), B.strides[0] // 8 * (len(B) > 1)
    for n in range(count):
        left, right = (a + n * a_next, A.strides[1] // 8, A.strides[2] // 8), (b + n * b_next, B.strides[1] // 8)
        _product((rows, columns, A.shape[2]), (c + n * rows * columns, columns, 0), left, right)


def matmul(A: np.ndarray, B: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """NumPy's, for a stack of matrices B, and either as many A or a single one."""
    A = A[None] if A.ndim == 2 else A
    shape = len(B), A.shape[1], B.shape[2]
    out = np.empty(shape) if out is None else out
    assert len(A) in (1, len(B)) and A.shape[2] == B.shape[1] and out.shape == shape
    _stacked(A, B if B.strides[2] == 8 else np.ascontiguousarray(B), out)
    return out


@kernel(_INDICES, _INDICES, given(float64, 4), given(float64, 4), float64[:, :, ::1])
def row_products(
    pointers: np.ndarray, uses: np.ndarray, transport: np.ndarray, V: np.ndarray, products: np.ndarray
) -> None:
    """products[row, a, b] = Σ transport[cell, i, k, a] V[cell, α, k, b], over k and the row's uses."""
    _, dimension, nodes, order = V.shape
    size = nodes * order
    for row in range(len(products)):
        for n in range(pointers[row], pointers[row + 1]):
            component, i = divmod(uses[n], nodes)
            left = place_of(transport) + (component // dimension * nodes + i) * size, 1, order
            target = place_of(products) + row * order * order, order, int(n > pointers[row])
            _product((order, order, nodes), target, left, (place_of(V) + component * size, order))


@kernel(_INDICES, _INDICES, *[given(float64, 4)] * 2, given(float64, 3), *[float64[:, :, :, ::1]] * 2)
def spread_rows(
    pointers: np.ndarray,
    uses: np.ndarray,
    transport: np.ndarray,
    V: np.ndarray,
    Z: np.ndarray,
    carried: np.ndarray,
    paired: np.ndarray,
) -> None:
    """For each use of each row, with sums over b:

    carried[cell, α, k, c] += transport[cell, i, k, b] Z[row, b, c]
    paired[cell, i, k, c] += V[cell, α, k, b] Z[row, b, c]
    """
    _, dimension, nodes, order = V.shape
    columns = Z.shape[2]
    shape = nodes, columns, order
    for row in range(len(Z)):
        right = place_of(Z) + row * order * columns, columns
        for n in range(pointers[row], pointers[row + 1]):
            component, i = divmod(uses[n], nodes)
            by_test, by_component = (component // dimension * nodes + i) * nodes, component * nodes
            target = place_of(carried) + by_component * columns, columns, 1
            _product(shape, target, (place_of(transport) + by_test * order, order, 1), right)
            target = place_of(paired) + by_test * columns, columns, 1
            _product(shape, target, (place_of(V) + by_component * order, order, 1), right)
