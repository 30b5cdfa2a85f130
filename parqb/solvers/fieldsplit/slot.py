"""The solves at one shift. One that stalls is retried with the next stronger preconditioner."""

from collections import Counter

import numpy as np

from parqb.errors import SolverError
from parqb.parallel.runtime import PETSc, destroy
from parqb.solvers.fieldsplit.blended import BlendedCycle
from parqb.solvers.fieldsplit.cycle import Cycle
from parqb.solvers.fieldsplit.maps import PREFIX
from parqb.solvers.fieldsplit.operator import Operator
from parqb.solvers.fieldsplit.preconditioners import Preconditioner
from parqb.solvers.fieldsplit.shared import Shared
from parqb.solvers.shifted import Slot, Solution

_ROUNDING_LIMIT = 1e-9
"""The largest relative residual that is put down to rounding, once refinement no longer lowers it."""

_LOOSE = 0.1

_DEEPEST_PASS = 1e-12
"""Below this, the residual that FGMRES reports parts from the true one."""


class FieldsplitSlot(Slot):
    def __init__(self, shared: Shared, width: int, counts: Counter[str]) -> None:
        self._shared, self._width, self._counts = shared, width, counts
        # A layout's sums serve vectors of any length.
        self._sums = shared.pencil.velocity
        self._shift = 0j
        self._preconditioner = shared.preconditioners.start(self._shift)
        self._cycle: Cycle | BlendedCycle | None = None

    def set_shift(self, shift: complex) -> None:
        """The first iteration sets it up, since that depends on how roughly it is solved."""
        self._shift = shift
        self._use(self._shared.preconditioners.start(shift))

    def _use(self, preconditioner: Preconditioner) -> None:
        if preconditioner != self._preconditioner:
            self.destroy()
            self._preconditioner = preconditioner

    def solve(
        self, top: np.ndarray, bottom: np.ndarray, transpose: bool, guess: np.ndarray | None, tolerance: float
    ) -> Solution:
        for name in ("ksp_rtol", PREFIX + "ksp_rtol"):
            tolerance = PETSc.Options().getReal(name, tolerance)
        operator = Operator(self._shared.blocks, self._shift, transpose)
        rhs = np.vstack([top, operator.weight * bottom])
        solution = np.empty_like(rhs)
        # A preconditioner that breaks down gives infinities, and the residual check deals with them.
        with np.errstate(all="ignore"):
            for column in range(rhs.shape[1]):
                start = None if guess is None else self._unknowns(guess[:, column])
                x = self._solve_with_walls(operator, self._unknowns(rhs[:, column]), start, tolerance)
                solution[:, column] = x.view(rhs.dtype)
        return Solution(solution[: len(top)], solution[len(top) :])

    def _unknowns(self, column: np.ndarray) -> np.ndarray:
        column = np.ascontiguousarray(column)
        return column.view(np.complex128) if self._width == 2 else column

    def _start(
        self, operator: Operator, rhs: np.ndarray, v: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A guess with its pressure, and its residual. It is scaled to be no worse than zero."""
        x, image = v, operator.momentum(v)
        if self._shared.pencil.pressure.size:
            force = image - rhs[: len(v)]
            p = operator.sign * self._shared.schur(self._preconditioner).pressure_for(
                operator, force, tolerance / 10
            )
            x, image = np.concatenate([v, p]), np.concatenate([image + operator.upper(p), operator.lower(v)])
        scale = self._sums.inner(image.conj(), rhs) / np.float64(self._sums.norm(image)) ** 2
        return (scale * x, rhs - scale * image) if np.isfinite(scale) else (np.zeros_like(rhs), rhs)

    def _solve_with_walls(
        self, operator: Operator, rhs: np.ndarray, v: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        walls, split = self._shared.walls, operator.split
        if walls is None:
            return self._solve(operator, rhs, v, tolerance)
        whole = Operator(self._shared.whole, self._shift, operator.transpose)
        moves = self._sums.norm(rhs[split:][walls.constraints]) > 0
        x = walls.motion(whole, rhs) if moves else np.zeros_like(rhs)
        rest = walls.free_part(rhs - whole(x) if moves else rhs)
        x += walls.free_part(
            self._solve(operator, rest, None if v is None else walls.free_part(v), tolerance)
        )
        x[split:] += walls.multipliers(
            whole, rhs[:split] - whole.momentum(x[:split]) - whole.upper(x[split:])
        )
        return x

    def _solve(
        self, operator: Operator, rhs: np.ndarray, v: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        size = self._sums.norm(rhs)
        if not size:
            return np.zeros_like(rhs)
        x, residual = (np.zeros_like(rhs), rhs) if v is None else self._start(operator, rhs, v, tolerance)
        error, first_preconditioner = self._sums.norm(residual) / size, self._preconditioner
        while not error <= tolerance:
            self._cycle = cycle = self._cycle or self._shared.cycles_of(self._preconditioner).new_cycle()
            cycle.set_shift(self._shift, loose_tolerance=tolerance >= _LOOSE)
            rtol = float(np.clip(tolerance / error, _DEEPEST_PASS, 0.5))
            step = self._shared.iterate(self._preconditioner, operator, cycle, residual, rtol)
            self._counts["iterations"] += step.iterations
            trial = x + step.solution
            trial_residual = rhs - operator(trial)
            before, after = error, self._sums.norm(trial_residual) / size
            if after < before:
                x, residual, error = trial, trial_residual, after
            if error <= tolerance or (step.converged and error < 0.6 * before):
                continue
            if step.converged and error <= _ROUNDING_LIMIT:
                break
            self._strengthen(error, tolerance)
        if self._preconditioner != first_preconditioner:
            self._shared.preconditioners.remember(self._shift, self._preconditioner)
        return x

    def _strengthen(self, error: float, tolerance: float) -> None:
        # Factors that broke down must not be reused for another shift.
        self.destroy()
        stronger = self._shared.preconditioners.next_stronger(self._preconditioner)
        if stronger is None:
            raise SolverError(
                f"the Krylov solve at shift {self._shift:.6g} stalled at a relative residual of {error:.1e}, "
                f"above {tolerance:.1e}, even with the '{self._preconditioner.name}' preconditioner. "
                "The shift may be an eigenvalue, or the constraint rank-deficient. Or use `solver='direct'`, "
                f"or raise PETSc's -{PREFIX}ksp_max_it and -{PREFIX}ksp_gmres_restart"
            )
        self._preconditioner = stronger
        self._counts["retries"] += 1

    def destroy(self) -> None:
        destroy(self._cycle)
        self._cycle = None
