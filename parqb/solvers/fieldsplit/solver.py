"""The fieldsplit solver, which docs/reference/fieldsplit.md describes."""

from dataclasses import replace

import numpy as np

from parqb.parallel.matrices import nonzeros
from parqb.parallel.runtime import COMPLEX, Mat, PETSc, destroy
from parqb.solvers.fieldsplit.batch import Batches
from parqb.solvers.fieldsplit.preconditioners import PLANAR_ROW, PRECONDITIONERS, SHORT_ROW
from parqb.solvers.fieldsplit.shared import Shared
from parqb.solvers.fieldsplit.slot import FieldsplitSlot
from parqb.solvers.pencil import Pencil
from parqb.solvers.shifted import ShiftedSolver, Slot


class FieldsplitSolver(ShiftedSolver):
    """Needs only the pencil's matrices, and memory in proportion to them.

    `counts` also has the outer "iterations", and the "retries" with a stronger preconditioner.
    """

    def __init__(self, pencil: Pencil, capacity: int = 1) -> None:
        super().__init__(pencil, capacity)
        self._shared: Shared | None = None
        self._batches: Batches | None = None

    def _shared_part(self) -> Shared:
        self._shared = self._shared or Shared(self.pencil, self.experience)
        return self._shared

    def set_up(self) -> None:
        self._shared_part().set_up()

    def replace_A(self, A: Mat) -> None:
        self.pencil = replace(self.pencil, A=A)
        if self._shared is not None:
            self._shared.use(self.pencil)

    def free_work_space(self) -> None:
        if self._shared is not None:
            self._shared.free_krylov_vectors()

    def batches(self, shifts: np.ndarray, tolerance: float) -> list[np.ndarray]:
        self._batches = self._batches or Batches(self._shared_part(), self.counts)
        return self._batches.split(shifts, tolerance)

    def solve_batch(
        self,
        shifts: np.ndarray,
        block: np.ndarray,
        columns: np.ndarray,
        transpose: bool,
        tolerances: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        assert self._batches is not None
        return self._batches.solve(shifts, block, columns, transpose, tolerances)

    def _new_slot(self, width: int) -> Slot:
        return FieldsplitSlot(self._shared_part(), width, self.counts)

    @staticmethod
    def expected_bytes(pencil: Pencil) -> tuple[int, int, int]:
        """The memory that all shifts share, that of each complex shift, and that of its ranks' overlaps.

        Collective. The pencil itself is not counted, nor are the stronger preconditioners of a retry.
        """
        n_v, n_p = pencil.velocity.size, pencil.pressure.size
        mass, stiffness = nonzeros(pencil.E), 0 if pencil.A is None else nonzeros(pencil.A)
        thins = stiffness > SHORT_ROW * n_v and stiffness < 4 * mass
        kept = 1.1 * mass if thins else max(mass, stiffness)
        index = PETSc.IntType().itemsize
        entry = 16 + index if COMPLEX else 4 * (8 + index)
        vectors = (2 * PRECONDITIONERS[0].restart + 25) * 16 * (n_v + n_p)
        interpolation, laplacian = 5 * n_v, 3 * 60 * n_p
        shared = 20 * kept + (16 + index) * (interpolation + laplacian) + vectors
        copies = 3.2 if kept < PLANAR_ROW * n_v else 2.1  # The matrix and its ILU factors.
        return int(shared), int(copies * entry * kept + 100 * n_v), int(1.3 * entry * kept)

    def destroy(self) -> None:
        super().destroy()
        destroy(self._shared)
        self._batches = self._shared = None
