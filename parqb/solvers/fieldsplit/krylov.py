"""PETSc's FGMRES and Schur-complement PCFIELDSPLIT, over operators that are given anew for each solve.

A transposed solve is thus a forward solve with other functions, and all shifts share the Krylov vectors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parqb.parallel.runtime import Comm, PETSc, destroy
from parqb.solvers.fieldsplit.maps import PREFIX, Function, Shell, read, write
from parqb.solvers.fieldsplit.operator import Operator
from parqb.solvers.options import default_options
from parqb.solvers.pencil import Pencil

_SCHUR_SPLIT = {
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "self",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "none",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "none",
}


class Outcome(NamedTuple):
    solution: np.ndarray
    iterations: int
    converged: bool


class Krylov:
    """FGMRES from a zero start, with options under `krylov_<name>`."""

    def __init__(self, comm: Comm, rows: int, width: int, name: str, defaults: Mapping[str, object]) -> None:
        self._width, self._prefix = width, PREFIX + name
        self._operator, self._preconditioner = Shell(width), Shell(width)
        self._matrix = self._operator.as_matrix(comm, rows, rows)
        self._solution, self._rhs = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(self._prefix)
        with default_options(self._prefix, {"ksp_type": "fgmres", **defaults}):
            self._set_up()

    def _set_up(self) -> None:
        self._ksp.setOperators(self._matrix)
        self._preconditioner.precondition(self._ksp)
        self._ksp.setFromOptions()

    def solve(self, operator: Function, inverse: Function, rhs: np.ndarray, tolerance: float) -> Outcome:
        self._operator.function, self._preconditioner.function = operator, inverse
        write(self._rhs, rhs)
        self._ksp.setTolerances(rtol=tolerance)
        self._ksp.solve(self._rhs, self._solution)
        self._operator.function = self._preconditioner.function = None
        solution = read(self._solution, self._width).copy()
        return Outcome(solution, self._ksp.getIterationNumber(), self._ksp.getConvergedReason() > 0)

    def destroy(self) -> None:
        destroy(self._ksp, self._matrix, self._solution, self._rhs)


class SchurKrylov(Krylov):
    """For saddle-point problems. The `inverse` of a solve is that of the velocity block."""

    def __init__(self, pencil: Pencil, width: int, defaults: Mapping[str, object]) -> None:
        self._pencil = pencil
        self._momentum, self._upper, self._lower, self._schur = (Shell(width) for _ in range(4))
        rows = pencil.velocity.local_size + pencil.pressure.local_size
        super().__init__(pencil.comm, rows, width, "", {**_SCHUR_SPLIT, **defaults})

    def _set_up(self) -> None:
        comm, n_v, n_p = self._pencil.comm, self._pencil.velocity.local_size, self._pencil.pressure.local_size
        F = self._momentum.as_matrix(comm, n_v, n_v)
        G, D = self._upper.as_matrix(comm, n_v, n_p), self._lower.as_matrix(comm, n_p, n_v)
        nest = PETSc.Mat().createNest([[F, G], [D, None]], comm=comm)
        self._ksp.setOperators(self._matrix, nest)
        (velocities, pressures), columns = nest.getNestISs()
        pc = self._ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(("velocity", velocities), ("pressure", pressures))
        self._ksp.setFromOptions()
        self._ksp.setUp()
        if pc.getType() == "fieldsplit":
            for ksp, shell in zip(pc.getFieldSplitSubKSP(), (self._preconditioner, self._schur), strict=True):
                shell.precondition(ksp)
                destroy(ksp)
        destroy(pc, velocities, pressures, *columns, nest, F, G, D)

    def use(self, operator: Operator, schur_inverse: Function) -> None:
        """Set the blocks of the next solves."""
        self._momentum.function = operator.momentum
        self._upper.function, self._lower.function = operator.upper, operator.lower
        self._schur.function = lambda rhs: schur_inverse(rhs) / operator.weight
