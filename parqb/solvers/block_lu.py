"""Real shifted solves for wide blocks on one rank, by compiled substitution with SuperLU's factors.

Complex PETSc holds real factors as complex numbers, and MUMPS takes a transposed block column by column.
These solves read real factors once for all columns.
"""

from itertools import pairwise
from types import ModuleType

import numpy as np
from scipy.sparse import bmat, csr_matrix, diags, identity, triu
from scipy.sparse.linalg import splu

from parqb.errors import SolverError
from parqb.parallel.matrices import to_rows
from parqb.solvers.pencil import Pencil

MOST_UNKNOWNS = 60_000
"""Beyond this, SuperLU's ordering fills far more than MUMPS's."""
_PIVOT_THRESHOLD, _PIVOT_SHARE = 1e-2, 0.3
_SYMMETRIC = {"SymmetricMode": True}


def _inverse_roots(values: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(np.where(values > 0, values, 1))


def _scaled_matrix(pencil: Pencil, shift: float) -> tuple[csr_matrix, np.ndarray]:
    """S K(σ) S, whose pivots are all of about one size, and the diagonal of S."""
    assert pencil.A is not None and pencil.comm.size == 1
    matrix = shift * to_rows(pencil.E) - to_rows(pencil.A)
    scales = _inverse_roots(abs(matrix).max(axis=1).toarray().ravel())
    if pencil.pressure.size:
        constraint = to_rows(pencil.A21)
        matrix = bmat([[matrix, -to_rows(pencil.A12)], [constraint, None]])
        scales = np.r_[scales, _inverse_roots(constraint.power(2) @ scales**2)]
    return (diags(scales) @ matrix @ diags(scales)).tocsr(), scales


def elimination_order(pencil: Pencil, shift: float) -> np.ndarray:
    """Minimum degree, but each constraint waits for enough of its velocities to give it a pivot.

    So rows are seldom exchanged, and the factors are up to 40% smaller than in SuperLU's own order.
    """
    matrix, n_v = _scaled_matrix(pencil, shift)[0], pencil.velocity.size
    graph = ((matrix != 0) + (matrix != 0).T).astype(float)
    dominant = graph + diags(graph @ np.ones(matrix.shape[0]) + 1)
    places = splu(dominant.tocsc(), "MMD_AT_PLUS_A", 0, options=_SYMMETRIC).perm_c.astype(float)
    constraints = matrix[n_v:][:, np.argsort(places)].sorted_indices()
    for row, (start, end) in enumerate(pairwise(constraints.indptr)):
        ready = constraints.indices[start:end][np.cumsum(constraints.data[start:end] ** 2) >= _PIVOT_SHARE]
        places[n_v + row] = max([places[n_v + row], *(ready[:1] + 0.5)])
    return np.argsort(places, kind="stable")


class BlockLU:
    """P_r S K S P_c = L U, where K is K(σ) or its transpose. `kernels` is `kernels.sparse`, if compiled."""

    def __init__(
        self, pencil: Pencil, order: np.ndarray, shift: float, transpose: bool, kernels: ModuleType | None
    ) -> None:
        (matrix, scales), n_v = _scaled_matrix(pencil, shift), pencil.velocity.size
        matrix = (matrix.T.tocsr() if transpose else matrix)[order][:, order]
        try:
            factors = splu(matrix.tocsc(), "NATURAL", _PIVOT_THRESHOLD, options=_SYMMETRIC)
        except RuntimeError as error:
            raise SolverError(f"the matrix of a time step is singular at shift {shift:.6g}") from error
        self._size, self._scales, places = len(order), scales[:n_v, None], np.argsort(order)[:n_v]
        self._factors, self._rows, self._columns = factors, places, places
        if kernels is None:
            return
        self._factors, self._rows, self._columns = None, factors.perm_r[places], factors.perm_c[places]
        # Each row of these, applied in place, is one step of a substitution.
        inverse_pivots = diags(1 / factors.U.diagonal())
        self._lower = kernels.Rows((2 * identity(matrix.shape[0]) - factors.L).tocsr())
        self._upper = kernels.Rows((inverse_pivots - inverse_pivots @ triu(factors.U, 1)).tocsr())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """The velocities for these velocity rows of the right-hand sides, whose other rows are zero."""
        block = np.zeros((self._size, rhs.shape[1]))
        block[self._rows] = self._scales * rhs
        if self._factors is not None:
            block = self._factors.solve(block)
        else:
            self._lower.substitute(block, False)
            self._upper.substitute(block, True)
        solution = block[self._columns]
        solution *= self._scales
        return solution
