"""How work is divided among ranks. Imports no MPI, so the cost model uses it too."""

import numpy as np

OPERATIONS_A_SECOND = 2e10
"""A rough figure for LAPACK on one core."""
TSQR_FAN_IN = 16
"""The most triangular factors that one rank stacks."""


def tsqr_stacks(ranks: int, rows: int, columns: int) -> list[int]:
    """How many rows rank 0 factorises on each level of TSQR's tree, besides its own."""
    stacks, each = [], min(columns, -(-rows // ranks))
    while ranks > 1:
        stacks.append(min(ranks, TSQR_FAN_IN) * each)
        ranks, each = -(-ranks // TSQR_FAN_IN), min(columns, stacks[-1])
    return stacks


def recycler_columns(order: int) -> int:
    """The most columns of a recycled subspace: those that it keeps, and a sweep's solutions."""
    return 10 * order + 40


def serial_share(ranks: int, rows: int, columns: int) -> tuple[int, float]:
    """Rank 0's bytes and operations, which more ranks do not lessen, for a QR and the SVD of its R.

    A level of the tree holds its stack, the reflectors and their product with the level above. A QR of
    m × n with its Q takes about 4 m n² operations, and the dense work on R about 40 n³.
    """
    columns = min(columns, rows)
    stacked = sum(tsqr_stacks(ranks, rows, columns))
    return 8 * columns * (3 * stacked + 6 * columns), float(columns**2 * (4 * stacked + 40 * columns))


def recycler_share(ranks: int, rows: int, order: int) -> tuple[int, float]:
    """`serial_share` of one subspace: two QRs of a sweep's solutions, and the choice of what to keep."""
    (tree_bytes, tree), (dense_bytes, dense) = (
        serial_share(ranks, rows, 2 * order),
        serial_share(1, rows, recycler_columns(order)),
    )
    return tree_bytes + dense_bytes, 2 * tree + dense


def even_offsets(size: int, parts: int) -> np.ndarray:
    """Where each of `parts` nearly equal shares of `size` items begins, and where the last one ends."""
    return np.arange(parts + 1, dtype=np.int64) * size // parts
