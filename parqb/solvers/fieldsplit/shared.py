"""What all shifts of a fieldsplit solver share. Each part is set up when it is first needed."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, diags, vstack

from parqb.kernels import loading
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import owned
from parqb.parallel.machine import return_free_memory
from parqb.parallel.matrices import diagonal, nonzeros, to_rows
from parqb.parallel.real_rows import REPAYING_ENTRIES, is_large
from parqb.parallel.runtime import destroy
from parqb.solvers.fieldsplit.blended import BlendedCycle, BlendedCycles
from parqb.solvers.fieldsplit.cycle import Cycle, Cycles
from parqb.solvers.fieldsplit.hierarchy import COARSE_SIZE, Hierarchy
from parqb.solvers.fieldsplit.krylov import Krylov, Outcome, SchurKrylov
from parqb.solvers.fieldsplit.maps import petsc_is_tuned
from parqb.solvers.fieldsplit.operator import Blocks, Operator
from parqb.solvers.fieldsplit.preconditioners import (
    SHORT_ROW,
    Preconditioner,
    Preconditioners,
    choice,
    is_planar,
)
from parqb.solvers.fieldsplit.schur import SchurApproximations, skew_part
from parqb.solvers.fieldsplit.walls import Walls, decoupled
from parqb.solvers.pencil import Pencil

_SHARE = 0.4
"""Of the diffusion that first-order upwinding adds. More makes the matrix too unlike A."""
_WEAK_ENTRY = 0.1
_WEAK_SUM = 0.5
_ROWS_A_STRIP = 16_384


class Shared:
    def __init__(self, pencil: Pencil, experience: dict[str, float]) -> None:
        self.pencil = pencil
        self.preconditioners = Preconditioners(pencil, experience)
        self._thin = choice("velocity_thin", "true", ("true", "false")) == "true"
        self._factorised_laplacian = choice("laplacian_multigrid", "true", ("true", "false")) == "false"
        entries = nonzeros(pencil.E if pencil.A is None else pencil.A)
        large, repays = pencil.large or is_large(entries, pencil.comm.size), entries >= REPAYING_ENTRIES
        self.kernels: Any = (
            None if petsc_is_tuned() else loading.load("incomplete", pencil.comm, large, repays)
        )
        """If there are any, they take the place of PETSc's ILU(0) cycles."""
        self.walls, self._large = Walls.of(pencil), large and (repays or bool(self.kernels))
        self._multiply_by(pencil)
        self._cycles: dict[Preconditioner, Cycles | BlendedCycles] = {}
        self._schur: dict[bool, SchurApproximations] = {}
        self._krylov: dict[tuple[Preconditioner, int], Krylov] = {}

    def _multiply_by(self, pencil: Pencil) -> None:
        self.pencil, self.whole, walls = pencil, Blocks(pencil, self._large), self.walls
        self.blocks = self.whole if walls is None else self.whole.without(walls.velocities, walls.constraints)
        """What the iterations multiply by."""

    def use(self, pencil: Pencil) -> None:
        """Another A. The parts that are set up stay as they are."""
        self.whole.destroy()
        self._multiply_by(pencil)
        for schur in self._schur.values():
            schur.pencil = pencil

    def _new_cycles(self, preconditioner: Preconditioner) -> Cycles | BlendedCycles:
        pencil = self.pencil
        E, A = to_rows(pencil.E), None if pencil.A is None else to_rows(pencil.A)
        if self.walls is not None:
            E = decoupled(E, pencil.velocity, self.walls.velocities)
            A = None if A is None else decoupled(A, pencil.velocity, self.walls.velocities, sign=-1.0)
        if A is not None and self._thin and not preconditioner.exact:
            A = thinned(A, E, pencil.velocity.start)
        if A is not None and preconditioner.upwind:
            A = upwinded(A, E, pencil.velocity)
        name = "velocity" if pencil.smooth is None else "laplacian"
        coarsen = preconditioner.multigrid and (A is not None or pencil.smooth is not None)
        entries = pencil.comm.allreduce(max(E.nnz, 0 if A is None else A.nnz))
        fill = preconditioner.fill + is_planar(pencil.comm, E, entries)
        kernels = None if fill or preconditioner.exact or not self._is_damped() else self.kernels
        hierarchy = Hierarchy(name, pencil.velocity, E, A, coarsen, bool(kernels), pencil.smooth)
        del E, A
        return BlendedCycles(hierarchy, kernels) if kernels else Cycles(hierarchy, fill, preconditioner.exact)

    def _is_damped(self) -> bool:
        """Whether A, if there is one, has a negative diagonal in most rows."""
        A, velocity = self.pencil.A, self.pencil.velocity
        return A is None or 2 * velocity.comm.allreduce(int((diagonal(A) < 0).sum())) > velocity.size

    def cycles_of(self, preconditioner: Preconditioner) -> Cycles | BlendedCycles:
        if preconditioner not in self._cycles:
            self._cycles[preconditioner] = self._new_cycles(preconditioner)
            if self._large:
                return_free_memory()
        return self._cycles[preconditioner]

    def set_up(self) -> None:
        """What the first preconditioner needs at any shift."""
        first = self.preconditioners.start(0j)
        self.cycles_of(first).set_up()
        if self.pencil.pressure.size:
            self.schur(first)

    def schur(self, preconditioner: Preconditioner) -> SchurApproximations:
        # The commutator needs accurate Laplace solves, which a small factorisation gives at once.
        small = preconditioner.schur == "lsc" and self.kernels and self.pencil.pressure.size <= COARSE_SIZE
        exact = bool(preconditioner.exact or self._factorised_laplacian or small)
        if exact not in self._schur:
            self._schur[exact] = SchurApproximations(self.pencil, self.walls, exact, self.kernels)
        return self._schur[exact]

    def _new_krylov(self, preconditioner: Preconditioner, width: int) -> Krylov:
        options: dict[str, object] = {
            "ksp_gmres_restart": preconditioner.restart,
            "ksp_max_it": preconditioner.iterations,
        }
        if not preconditioner.multigrid:
            # Long recurrences lose their orthogonality without it.
            options["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        if self.pencil.pressure.size:
            return SchurKrylov(self.pencil, width, options)
        return Krylov(self.pencil.comm, self.pencil.velocity.local_size, width, "", options)

    def iterate(
        self,
        preconditioner: Preconditioner,
        operator: Operator,
        cycle: Cycle | BlendedCycle,
        rhs: np.ndarray,
        rtol: float,
    ) -> Outcome:
        key = preconditioner, operator.width
        if key not in self._krylov:
            self._krylov[key] = self._new_krylov(*key)
        krylov = self._krylov[key]
        if isinstance(krylov, SchurKrylov):
            schur = self.schur(preconditioner)
            krylov.use(
                operator,
                partial(schur.lsc if preconditioner.schur == "lsc" else schur.cahouet_chabard, operator),
            )
        return krylov.solve(operator, lambda x: cycle(x, operator.transpose), rhs, rtol)

    def free_krylov_vectors(self) -> bool:
        """Returns whether there were any."""
        held, self._krylov = self._krylov, {}
        destroy(*held.values())
        return bool(held)

    def destroy(self) -> None:
        self.free_krylov_vectors()
        destroy(*self._schur.values(), *self._cycles.values(), self.whole)


def upwinded(A: csr_matrix, E: csr_matrix, layout: Layout) -> csr_matrix:
    """Rows of A + D − diag(D 1), where D_ij is a share of |A_ij − A_ji| / 2 on the pattern of E.

    Where convection outweighs diffusion within a cell, a Galerkin matrix is far from diagonally dominant, and
    its incomplete factors grow without bound.
    """
    with owned(skew := skew_part(A, E, layout)):
        diffusion = _SHARE * abs(to_rows(skew))
    if not layout.local_size:
        return A
    return A + diffusion - diags(np.asarray(diffusion.sum(axis=1)).ravel(), layout.start, A.shape)


def _thin_strip(A: csr_matrix, E: csr_matrix, sizes: np.ndarray) -> csr_matrix:
    outside = A - A.multiply(E != 0)
    row = np.repeat(np.arange(A.shape[0]), np.diff(outside.indptr))
    outside.data[abs(outside.data) >= _WEAK_ENTRY * sizes[row]] = 0
    # Many small entries can matter together: with a lumped E they are the diffusion itself.
    harmless = np.bincount(row, abs(outside.data), A.shape[0]) < _WEAK_SUM * sizes
    outside.data *= (harmless & (np.diff(A.indptr) > SHORT_ROW))[row]
    return A - outside


def thinned(A: csr_matrix, E: csr_matrix, first_row: int) -> csr_matrix:
    """Rows of A without the weak entries that lie outside the pattern of E.

    Linearised convection couples the velocity components. In 3D that is two thirds of the entries of A, but
    they are small beside the diagonal, and E has none of them.
    """
    sizes = abs(A.diagonal(first_row))
    strips = [slice(start, start + _ROWS_A_STRIP) for start in range(0, A.shape[0], _ROWS_A_STRIP)]
    return vstack([_thin_strip(A[s], E[s], sizes[s]) for s in strips], "csr") if strips else A
