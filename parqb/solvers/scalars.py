"""Complex shifts on a PETSc with real scalars, through the equivalent real system.

Each unknown becomes two neighbours, its real and imaginary part, and each entry a + ib becomes the block
[a, −b; b, a]. The transpose of that matrix stands for the conjugate transpose.
"""

import numpy as np
from scipy.sparse import bsr_matrix, csr_matrix

from parqb.parallel.runtime import COMPLEX


def width(shift: complex) -> int:
    """How many PETSc scalars stand for one unknown at this shift."""
    return 2 if shift.imag and not COMPLEX else 1


def doubled(rows: csr_matrix, factor: complex = 1.0) -> csr_matrix:
    """The real form of factor · rows. All four entries of a block are stored, so patterns agree."""
    block = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]])
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    return bsr_matrix((rows.data[:, None, None] * block, rows.indices, rows.indptr), shape=shape).tocsr()


def split_parts(block: np.ndarray, conjugate: bool) -> np.ndarray:
    """A complex block as the real one with twice the rows."""
    parts = np.stack([block.real, -block.imag if conjugate else block.imag], axis=1)
    return parts.reshape(2 * len(block), block.shape[1])


def join_parts(block: np.ndarray, conjugate: bool) -> np.ndarray:
    return block[0::2] + (-1j if conjugate else 1j) * block[1::2]
