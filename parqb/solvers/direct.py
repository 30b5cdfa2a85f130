"""Shifted saddle-point solves by sparse LU (MUMPS), with the analysis reused between shifts."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import scipy.sparse as sparse

from parqb.errors import OutOfMemory, ParqbError, SolverError
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import owned
from parqb.parallel.matrices import aij, to_rows
from parqb.parallel.runtime import COMPLEX, Mat, PETSc, destroy
from parqb.solvers import scalars
from parqb.solvers.options import default_options, forced_option
from parqb.solvers.pencil import Pencil
from parqb.solvers.shifted import TIGHT, ShiftedSolver, Slot, Solution

PREFIX, _ANALYSIS_PREFIX = "direct_", "direct_analysis_"
_MUMPS: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

_WORKSPACE_FAILURES = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_OTHER_FAILURES = {
    -38: "it was built without a parallel ordering. Leave out -mat_mumps_icntl_28",
    -51: "the graph is too large for an ordering with 32-bit indices. Use `solver='fieldsplit'`",
    -90: "it could not use its out-of-core files. Check their folder",
}
_MOST_WORKSPACE_PERCENT = 20_000
_REFINEMENTS = 3
_WORST_RESIDUAL = 1e-6
# On small systems, scaling and the search for pivots take a fifth of a factorisation. Refinement makes up
# for doing without, and the first sign of trouble brings MUMPS's own settings back.
_HASTY: dict[str, object] = {"mat_mumps_icntl_8": 0, "mat_mumps_cntl_1": 1e-6}
_HASTY_SIZES = range(500, 30_000)


def available() -> bool:
    """Only MUMPS will do: PETSc's own LU does not pivot, and older SuperLU_DIST has no transposed solve."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _failure(status: int, shift: complex) -> ParqbError:
    """Only a singular matrix is a `SolverError`, which callers take for a property of the system."""
    failure = f"MUMPS failed at shift {shift:.6g} with INFOG(1) = {status}"
    if status in _SINGULAR:
        return SolverError(f"{failure}: the matrix is singular")
    if status in _OUT_OF_MEMORY + _WORKSPACE_FAILURES:
        return OutOfMemory(f"{failure}: it ran out of memory. Use fewer `groups`, or `solver='fieldsplit'`")
    unknown = "MUMPS's manual explains this status. Check any -mat_mumps options that you gave"
    return ParqbError(f"{failure}: {_OTHER_FAILURES.get(status, unknown)}")


def _joint_rows(pencil: Pencil) -> sparse.csr_matrix:
    """This rank's rows of K(i). Their real and imaginary parts are K(0) and dK/dσ, on one pattern."""
    velocity, pressure = pencil.velocity, pencil.pressure
    of_velocity = np.arange(velocity.size) + np.repeat(pressure.offsets[:-1], velocity.counts)
    of_pressure = np.arange(pressure.size) + np.repeat(velocity.offsets[1:], pressure.counts)

    def placed(matrix: Mat, numbers: np.ndarray) -> sparse.csr_matrix:
        rows = to_rows(matrix)
        shape = (rows.shape[0], velocity.size + pressure.size)
        return sparse.csr_matrix((rows.data, numbers[rows.indices], rows.indptr), shape=shape)

    top = 1j * placed(pencil.E, of_velocity) - placed(pencil.A12, of_pressure)
    if pencil.A is not None:
        top -= placed(pencil.A, of_velocity)
    return sparse.vstack([top, placed(pencil.A21, of_velocity)], format="csr")


def _assemble(pencil: Pencil, width: int) -> list[Mat]:
    """K(0), dK/dσ and, in the doubled form, i·dK/dσ, with one pattern. Each rank keeps its own rows."""
    joint = _joint_rows(pencil)
    parts = [joint.real, joint.imag]
    if width == 2:
        parts = [scalars.doubled(parts[0]), scalars.doubled(parts[1]), scalars.doubled(parts[1], 1j)]
    return [aij(pencil.comm, part.copy(), part.shape[0]) for part in parts]


def analysis(pencil: Pencil) -> tuple[float, float] | None:
    """The entries of the factors and the operations that make them, by MUMPS's analysis. Collective.

    PETSc has no call for the analysis alone. A limit of one megabyte ends the factorisation as it begins.
    """
    matrix, ksp = _joint_rows(pencil), PETSc.KSP().create(pencil.comm)
    matrix.data = matrix.data.real + matrix.data.imag
    with owned(matrix := aij(pencil.comm, matrix, matrix.shape[0]), ksp):
        ksp.setOptionsPrefix(_ANALYSIS_PREFIX)
        ksp.setOperators(matrix)
        with default_options(_ANALYSIS_PREFIX, _MUMPS | {"mat_mumps_icntl_23": 1}):
            ksp.setFromOptions()
            ksp.setUp()
        with owned(factor := ksp.getPC().getFactorMatrix()):
            entries, operations = factor.getMumpsInfog(20), factor.getMumpsRinfog(1)
    # A negative count is in millions, and zero says that the analysis itself has failed.
    return pencil.comm.bcast((max(entries, -1e6 * entries), operations) if entries else None)


class _Factorisation(Slot):
    def __init__(self, solver: "DirectSolver", parts: list[Mat]) -> None:
        self._solver, self._parts = solver, parts
        self._matrix = parts[0].duplicate(copy=True)
        self._x, self._b = self._matrix.createVecs()
        self._layout = Layout(solver.pencil.comm, self._b.getLocalSize())
        self._ksp: PETSc.KSP | None = None
        self._shift, self._hasty = 0j, False

    def set_shift(self, shift: complex) -> None:
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._shift = shift
        self._parts[0].copy(self._matrix, same)
        for factor, part in zip(
            [shift] if COMPLEX else [shift.real, shift.imag], self._parts[1:], strict=False
        ):
            self._matrix.axpy(factor, part, same)
        if self._ksp is not None:
            self._ksp.setOperators(self._matrix)
            self._ksp.setUp()
        if self._ksp is None or self._mumps_status()[0] < 0:
            self._analyse_and_factor()

    def _analyse_and_factor(self) -> None:
        solver = self._solver
        while True:
            destroy(self._ksp)
            self._ksp = ksp = PETSc.KSP().create(solver.pencil.comm)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(self._matrix)
            room, self._hasty = solver.workspace_percent, solver.hasty
            with (
                default_options(PREFIX, solver.defaults | (_HASTY if self._hasty else {})),
                nullcontext() if room is None else forced_option(PREFIX + "mat_mumps_icntl_14", room),
            ):
                ksp.setFromOptions()
                ksp.setUp()
            solver.counts["analyses"] += 1
            status, room = self._mumps_status()
            if status >= 0:
                return
            ksp.destroy()
            self._ksp, solver.hasty = None, False
            if self._hasty:
                continue
            if (status not in _WORKSPACE_FAILURES and room >= 0) or room > _MOST_WORKSPACE_PERCENT:
                raise _failure(status, self._shift)
            solver.workspace_percent = 2 * max(room, 0) + 50
            solver.counts["workspace_retries"] += 1

    def _mumps_status(self) -> tuple[int, int]:
        """INFOG(1), and the spare workspace in percent. Another package's failure shows in the residual."""
        assert self._ksp is not None
        pc = self._ksp.getPC()
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return 0, 0
        factor = pc.getFactorMatrix()
        status = factor.getMumpsInfog(1), factor.getMumpsIcntl(14)
        factor.destroy()
        return status

    def _inverse(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        assert self._ksp is not None
        if block.shape[1] > 4 and not transpose and hasattr(self._ksp, "matSolve"):
            sizes = ((len(block), self._layout.size), (None, block.shape[1]))
            given, found = (PETSc.Mat().createDense(sizes, comm=self._layout.comm) for _ in range(2))
            for dense in (given, found):
                dense.setUp()
                dense.assemble()
            given.getDenseArray()[:] = block
            self._ksp.matSolve(given, found)
            result = found.getDenseArray().copy(order="F")
            destroy(given, found)
            return result
        return self._each_column(self._ksp.solveTranspose if transpose else self._ksp.solve, block)

    def _each_column(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], block: np.ndarray
    ) -> np.ndarray:
        result = np.empty(block.shape, block.dtype, order="F")
        for column, target in zip(block.T, result.T, strict=True):
            self._b.array[:] = column
            operation(self._b, self._x)
            target[:] = self._x.array_r
        return result

    def _refined(self, rhs: np.ndarray, transpose: bool) -> tuple[np.ndarray, float]:
        product = self._matrix.multTranspose if transpose else self._matrix.mult
        solution, remainder, residual = np.zeros_like(rhs), rhs, np.inf
        for _ in range(1 + _REFINEMENTS):
            with np.errstate(all="ignore"):
                solution += self._inverse(remainder, transpose)
                remainder = rhs - self._each_column(product, solution)
                previous, residual = residual, float(self._layout.column_norms(remainder).max())
            if not TIGHT < residual < previous / 10:
                break
        return solution, residual

    def solve(
        self, top: np.ndarray, bottom: np.ndarray, transpose: bool, guess: np.ndarray | None, tolerance: float
    ) -> Solution:
        rhs = np.vstack([top, bottom])
        solution, residual = self._refined(rhs, transpose)
        if not residual <= (TIGHT if self._hasty else _WORST_RESIDUAL):
            # The analysis was made for another shift, and its pivot order may not suit this one.
            self._solver.hasty = False
            self._analyse_and_factor()
            solution, residual = self._refined(rhs, transpose)
        if not residual <= _WORST_RESIDUAL:
            raise SolverError(
                f"the direct solve at shift {self._shift:.6g} left a relative residual of {residual:.1e}: "
                "the matrix is singular, or nearly so"
            )
        return Solution(solution[: len(top)], solution[len(top) :])

    def destroy(self) -> None:
        destroy(self._ksp, self._matrix, self._x, self._b)


class DirectSolver(ShiftedSolver):
    """One factorisation serves the forward and the transposed solves of its shift."""

    def __init__(self, pencil: Pencil, capacity: int = 1) -> None:
        super().__init__(pencil, capacity)
        if not available():
            raise SolverError("this PETSc has no MUMPS. Use `solver='fieldsplit'`")
        self.defaults = dict(_MUMPS)
        self.hasty = pencil.velocity.size in _HASTY_SIZES
        self.workspace_percent: int | None = None
        self._parts: dict[int, list[Mat]] = {}

    def _new_slot(self, width: int) -> Slot:
        if width not in self._parts:
            self._parts[width] = _assemble(self.pencil, width)
        return _Factorisation(self, self._parts[width])

    def destroy(self) -> None:
        super().destroy()
        for parts in self._parts.values():
            destroy(*parts)
        self._parts.clear()
