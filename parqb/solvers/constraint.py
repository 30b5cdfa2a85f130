"""Putting vectors back on a constraint."""

from contextlib import ExitStack

import numpy as np
from scipy.sparse import csr_matrix, diags

from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply, nonzeros, pack, speed_up, to_petsc, to_rows, transposed, unpack
from parqb.parallel.runtime import Mat, destroy
from parqb.solvers.choice import make_solver
from parqb.solvers.fieldsplit.hierarchy import COARSE_SIZE
from parqb.solvers.fieldsplit.preconditioners import PLANAR_ROW
from parqb.solvers.pencil import Pencil
from parqb.system.numbering import joined_everywhere

_ROUNDING = 2e-15
"""‖G v‖ / ‖v‖ that evaluating G v cannot get below, for rows of unit length."""
_PASSES = 4
"""Two passes of nine digits reach that. The rest are for an ill-conditioned G."""


def _without_held_columns(rows: csr_matrix, velocity: Layout) -> csr_matrix:
    """Rows with the same null space, in which a velocity that one row holds at zero enters no other.

    G Gᵀ is then a pressure Laplacian beside a diagonal, as its multigrid expects.
    """
    row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    is_entry = rows.data != 0
    is_alone = np.bincount(row_of[is_entry], minlength=rows.shape[0])[row_of] == 1
    is_held = np.zeros(velocity.size, bool)
    is_held[joined_everywhere(velocity.comm, rows.indices[is_alone & is_entry].astype(np.int64))] = True
    if is_held.any():
        rows.data[is_held[rows.indices] & ~is_alone] = 0
        rows.eliminate_zeros()
    return rows


class Projector:
    """The orthogonal projector I − Gᵀ (G Gᵀ)⁻¹ G onto the null space of a constraint matrix G.

    Parameters
    ----------
    constraint : Mat
        G.
    velocity, pressure : Layout
        Of its columns and of its rows.
    """

    def __init__(self, constraint: Mat, velocity: Layout, pressure: Layout) -> None:
        self._velocity, self._pressure = velocity, pressure
        rows = _without_held_columns(to_rows(constraint), velocity)
        norms = np.sqrt(np.asarray(rows.multiply(rows).sum(axis=1)).ravel())
        norms[norms == 0] = 1
        # Rows of unit length make G v comparable with v. A constant pressure then becomes `norms`.
        self._rows = to_petsc((diags(1 / norms) @ rows).tocsr(), velocity)
        large = speed_up(self._rows, velocity.comm)
        columns = transposed(self._rows)
        self._gram = self._rows.matMult(columns)
        columns.destroy()
        self._cleanup = ExitStack()
        pencil = self._cleanup.enter_context(Pencil.unconstrained(self._gram, pressure, norms, large))
        # In 3D, batches are faster than substitution with complete factors.
        batched = large and pressure.size > COARSE_SIZE and nonzeros(self._gram) > PLANAR_ROW * pressure.size
        self.solver = make_solver(pencil, "fieldsplit" if batched else "auto")

    def _multipliers(self, violation: np.ndarray, tolerance: float) -> np.ndarray:
        if np.iscomplexobj(violation):
            return pack(self._multipliers(unpack(violation), tolerance))
        shifts, left = np.ones(violation.shape[1], complex), np.ones(violation.shape[1], bool)
        found = violation.astype(complex, order="C")
        for columns in self.solver.batches(shifts, tolerance):
            solved, _ = self.solver.solve_batch(shifts, found, columns, False, np.full(len(left), tolerance))
            left[columns] = ~solved
        if left.any():
            found[:, left] = self.solver.solve(1.0, violation[:, left], tolerance=tolerance).velocity
        return found.real

    def __call__(self, block: np.ndarray, violation_allowed: float = 0.0) -> np.ndarray:
        """The projection, which violates the constraint by rounding, or by this share of a column's norm."""
        if block.ndim == 1:
            return self(block[:, None], violation_allowed)[:, 0]
        allowed = max(violation_allowed, _ROUNDING)
        sizes = self._velocity.column_norms(block)
        for _ in range(_PASSES):
            violation = multiply(self._rows, block)
            excess = (self._pressure.column_norms(violation) / np.where(sizes > 0, sizes, 1)).max(initial=0.0)
            if excess <= allowed:
                break
            tolerance = float(np.clip(0.1 * allowed / excess, 1e-9, 1e-2))
            block = block - multiply(self._rows, self._multipliers(violation, tolerance), transpose=True)
        return block

    def destroy(self) -> None:
        self.solver.destroy()
        self._cleanup.close()
        destroy(self._rows, self._gram)
