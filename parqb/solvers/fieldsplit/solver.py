"""The fieldsplit solver, which docs/reference/fieldsplit.md describes."""

from dataclasses import replace

import numpy as np

from parqb.parallel.runtime import Mat, destroy
from parqb.solvers.fieldsplit.batch import Batches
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
        # Batches keep nothing, and would only have to ask the system for their pages again.
        if self._shared is None or self._shared.free_krylov_vectors():
            super().free_work_space()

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

    def destroy(self) -> None:
        super().destroy()
        destroy(self._shared)
        self._batches = self._shared = None
