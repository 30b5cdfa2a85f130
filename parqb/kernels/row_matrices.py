"""Each row's matrix of a sparse tensor's product with two blocks, or the upper part of a symmetric one."""

import numpy as np
from numba import boolean, float64, int32, int64

from parqb.kernels.compiling import given, kernel
from parqb.kernels.tiles import HEIGHT, WIDTH, address, gathered_tile, next_width

BAND = HEIGHT


@kernel(
    given(int64), given(int32), given(float64, 2), given(float64, 2), int64, int64, boolean, float64[:, ::1]
)
def row_matrices(
    pointers: np.ndarray,
    support: np.ndarray,
    right: np.ndarray,
    X: np.ndarray,
    start: int,
    stop: int,
    upper: bool,
    out: np.ndarray,
) -> None:
    """M[b, a] = Σ right[s − pointers[0], b] X[support[s], a], for s between a row's two `pointers`.

    A row of `out` gets the rows `start` to `stop` of M, end to end. With `upper`, each `BAND` of them
    begins at its first diagonal entry.
    """
    columns, depth_stride = X.shape[1], 8 * right.shape[1]
    for row in range(len(out)):
        first, c = pointers[row], address(out) + 8 * row * out.shape[1]
        depth, a = pointers[row + 1] - first, address(right) + (first - pointers[0]) * depth_stride
        for b in range(start, stop, BAND):
            height, j = min(BAND, stop - b), b * upper
            c_row = 8 * (columns - j)
            end = c + height * c_row
            while j < columns:
                width = next_width(columns - j, WIDTH)
                left, gathered = (a + 8 * b, 8, depth_stride), (address(X) + 8 * j, 8 * columns)
                gathered_tile(
                    (height, width, depth), (c, c_row), left, gathered, address(support) + 4 * first
                )
                j, c = j + width, c + 8 * width
            c = end
