"""A thinner A for preconditioning.

Linearised convection couples the velocity components. In 3D that is two thirds of the entries of A, but
they are small beside the diagonal, and E has none of them.
"""

import numpy as np
from scipy.sparse import csr_matrix, vstack

from parqb.solvers.fieldsplit.preconditioners import SHORT_ROW

_WEAK_ENTRY = 0.1
_WEAK_SUM = 0.5
_ROWS_A_STRIP = 16_384


def _thin_strip(A: csr_matrix, E: csr_matrix, diagonal: np.ndarray) -> csr_matrix:
    outside = A - A.multiply(E != 0)
    row = np.repeat(np.arange(A.shape[0]), np.diff(outside.indptr))
    outside.data[abs(outside.data) >= _WEAK_ENTRY * diagonal[row]] = 0
    # Many small entries can matter together: with a lumped E they are the diffusion itself.
    harmless = np.bincount(row, abs(outside.data), A.shape[0]) < _WEAK_SUM * diagonal
    outside.data *= (harmless & (np.diff(A.indptr) > SHORT_ROW))[row]
    return A - outside


def thinned(A: csr_matrix, E: csr_matrix, first_row: int) -> csr_matrix:
    """Rows of A without the weak entries that lie outside the pattern of E."""
    diagonal = abs(A.diagonal(first_row))
    strips = [slice(start, start + _ROWS_A_STRIP) for start in range(0, A.shape[0], _ROWS_A_STRIP)]
    return vstack([_thin_strip(A[s], E[s], diagonal[s]) for s in strips], "csr") if strips else A
