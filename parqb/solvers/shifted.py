"""What every shifted solver does: keep the set-up of some shifts, and scale and pack right-hand sides."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parqb.parallel.lifetime import Destroyable
from parqb.parallel.machine import return_free_memory
from parqb.parallel.matrices import pack, unpack
from parqb.parallel.runtime import COMPLEX, Mat
from parqb.solvers import scalars
from parqb.solvers.pencil import Pencil
from parqb.solvers.set_ups import SetUps

TIGHT = 1e-11
"""The relative residual asked of a solve that is meant to be exact."""


class Solution(NamedTuple):
    """This rank's rows of the two parts of a solution."""

    velocity: np.ndarray
    pressure: np.ndarray


class Slot(ABC):
    """The set-up for one shift at a time: a factorisation or a preconditioner."""

    @abstractmethod
    def set_shift(self, shift: complex) -> None: ...

    @abstractmethod
    def solve(
        self, top: np.ndarray, bottom: np.ndarray, transpose: bool, guess: np.ndarray | None, tolerance: float
    ) -> Solution:
        """Solve for each column, check its true residual, and raise `SolverError` on all ranks if it is bad.

        Blocks are in PETSc's scalars (doubled, where the slot has width 2), and columns have a norm near one.
        """

    @abstractmethod
    def destroy(self) -> None: ...


class ShiftedSolver(Destroyable):
    """Solves K(σ) [v; p] = [rhs; constraint], or with the plain transpose of K(σ).

    It keeps the set-up of up to `capacity` shifts. Further shifts take turns in the last slot used.

    Parameters
    ----------
    pencil : Pencil
    capacity : int
    """

    def __init__(self, pencil: Pencil, capacity: int = 1) -> None:
        self.pencil = pencil
        self.counts: Counter[str] = Counter()
        """Set-ups, solves and Krylov iterations so far."""
        self.experience: dict[str, float] = {}
        """Up to which |σ| each stronger preconditioner was needed. Solvers of like pencils may share it."""
        self._slots: SetUps[Slot] = SetUps(capacity, self.counts)

    @abstractmethod
    def _new_slot(self, width: int) -> Slot: ...

    def set_up(self) -> None:
        """Make what all shifts share. The first solve does so otherwise."""

    def replace_A(self, A: Mat) -> None:
        """Go on with a matrix that differs little. A Krylov solver keeps its preconditioners."""
        self.destroy()
        self.pencil = replace(self.pencil, A=A)

    def free_work_space(self) -> None:
        """Give back the memory that only a solve under way needs."""
        return_free_memory()

    def release(self, keep: Container[complex] = ()) -> None:
        """The shifts so far, but for those in `keep`, will not come again: let new ones take their slots."""
        self._slots.release(keep)

    def batches(self, shifts: np.ndarray, tolerance: float) -> list[np.ndarray]:
        """Those columns with these shifts that `solve_batch` would solve faster, in sets for one call."""
        return []

    def solve_batch(
        self,
        shifts: np.ndarray,
        block: np.ndarray,
        columns: np.ndarray,
        transpose: bool,
        tolerances: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Replace these columns of a complex block by their velocities, at their `shifts` and `tolerances`.

        Returns which of them are solved, since the others stay as they were, and the iterations of each.
        """
        raise NotImplementedError

    def solve(
        self,
        shift: complex,
        rhs: np.ndarray,
        *,
        constraint: np.ndarray | None = None,
        transpose: bool = False,
        guess: np.ndarray | None = None,
        tolerance: float = TIGHT,
    ) -> Solution:
        """Solve for a vector or a block. The result is real if the shift and the right-hand side are.

        Parameters
        ----------
        shift : complex
        rhs, constraint : ndarray
            This rank's velocity and pressure rows of the right-hand side. `constraint` defaults to zero.
        transpose : bool
        guess : ndarray, optional
            A velocity near the solution. Only iterative solvers use it.
        tolerance : float
            The relative residual at which an iterative solver may stop.

        Returns
        -------
        Solution
        """
        shift = complex(shift)
        top = rhs if rhs.ndim == 2 else rhs[:, None]
        count = top.shape[1]
        shape = (self.pencil.pressure.local_size, count)
        bottom = np.zeros(shape) if constraint is None else constraint.reshape(shape)
        real = not (shift.imag or np.iscomplexobj(top) or np.iscomplexobj(bottom))
        solution = Solution(*(np.zeros(part.shape, float if real else complex) for part in (top, bottom)))
        norms = self.pencil.velocity.column_norms(top if constraint is None else np.vstack([top, bottom]))
        live = np.flatnonzero(norms)
        if len(live):
            given = [top, bottom] if guess is None else [top, bottom, guess.reshape(top.shape)]
            scaled = [block[:, live] / norms[live] for block in given]
            parts = self._solve_scaled(shift, scaled, real, transpose, tolerance)
            for whole, part in zip(solution, parts, strict=True):
                whole[:, live] = (part.real if real else part) * norms[live]
        return solution if rhs.ndim == 2 else Solution(solution.velocity[:, 0], solution.pressure[:, 0])

    def _solve_scaled(
        self, shift: complex, blocks: list[np.ndarray], real: bool, transpose: bool, tolerance: float
    ) -> list[np.ndarray]:
        def solve(top: np.ndarray, bottom: np.ndarray, guess: np.ndarray | None = None) -> Solution:
            self.counts["solves"] += top.shape[1]
            return self._slots.at(shift, self._new_slot).solve(top, bottom, transpose, guess, tolerance)

        count = blocks[0].shape[1]
        if scalars.width(shift) == 2:
            parts = solve(*(scalars.split_parts(block, transpose) for block in blocks))
            return [scalars.join_parts(part, transpose) for part in parts]
        if COMPLEX and real and count > 1:
            return [unpack(part, count) for part in solve(*(pack(block.real) for block in blocks))]
        if COMPLEX:
            return list(solve(*(block.astype(complex) for block in blocks)))
        if real:
            return list(solve(*(block.real for block in blocks)))
        return [pack(part) for part in solve(*map(unpack, blocks))]

    def destroy(self) -> None:
        self._slots.destroy()
