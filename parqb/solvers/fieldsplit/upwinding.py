"""An upwinded A for preconditioning.

Where convection outweighs diffusion within a cell, a Galerkin matrix is far from diagonally dominant, and
its incomplete factors grow without bound.
"""

import numpy as np
from scipy.sparse import csr_matrix, diags

from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import owned
from parqb.parallel.matrices import to_petsc, to_rows, transposed

_SHARE = 0.4
"""Of the diffusion that first-order upwinding adds. More makes the matrix too unlike A."""


def upwinded(A: csr_matrix, E: csr_matrix, layout: Layout) -> csr_matrix:
    """Rows of A + D − diag(D 1), where D_ij is a share of |A_ij − A_ji| / 2 on the pattern of E."""
    with owned(matrix := to_petsc(A.multiply(E != 0).tocsr(), layout)), owned(skew := transposed(matrix)):
        skew.axpy(-1.0, matrix)
        diffusion = _SHARE / 2 * abs(to_rows(skew))
    if not layout.local_size:
        return A
    return A + diffusion - diags(np.asarray(diffusion.sum(axis=1)).ravel(), layout.start, A.shape)
