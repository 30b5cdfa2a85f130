"""Approximate inverses of S = A21 (σE − A)⁻¹ A12, from the matrices alone."""

from functools import cached_property
from types import ModuleType

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.layout import Layout, total
from parqb.parallel.lifetime import owned
from parqb.parallel.machine import return_free_memory
from parqb.parallel.matrices import diagonal, to_petsc, to_rows, transposed
from parqb.parallel.runtime import MPI, Mat, destroy
from parqb.solvers.fieldsplit.blended import BlendedCycles
from parqb.solvers.fieldsplit.cycle import Cycles
from parqb.solvers.fieldsplit.hierarchy import COARSE_SIZE, DENSE_SIZE, Hierarchy
from parqb.solvers.fieldsplit.krylov import Krylov
from parqb.solvers.fieldsplit.maps import Product
from parqb.solvers.fieldsplit.operator import Operator
from parqb.solvers.fieldsplit.walls import Walls, decoupled
from parqb.solvers.pencil import Pencil

# Diagonals stand in for E and A. These weights make up for it on Taylor–Hood elements; the optimum is flat.
_INERTIAL_WEIGHT = 3.0
_VISCOUS_WEIGHT = 0.4
_CONVECTIVE_WEIGHT = 0.75
_ROUNDING = 1e-10
_LAPLACIAN = "laplacian"
# The commutator amplifies what the Laplace solves leave.
_COMMUTATOR_TOLERANCE = 1e-4


def _reciprocal(values: np.ndarray, pencil: Pencil) -> np.ndarray:
    """1/values, with the largest magnitude standing in for any that is as good as zero."""
    largest = pencil.comm.allreduce(abs(values).max(initial=0.0), op=MPI.MAX) or 1.0
    return 1 / np.where(abs(values) > 1e-14 * largest, values, largest)


def _weighted_product(pencil: Pencil, weights: np.ndarray, middle: Mat | None = None) -> Mat:
    """A21 diag(weights) A12, or with `middle` between two such diagonals."""
    right, scale = pencil.A12.copy(), pencil.A12.createVecLeft()
    scale.array[:] = weights
    right.diagonalScale(scale)
    if middle is not None:
        with owned(right):
            right = middle.matMult(right)
        right.diagonalScale(scale)
    product = pencil.A21.matMult(right)
    destroy(right, scale)
    return product


def skew_part(A: csr_matrix, E: csr_matrix, layout: Layout) -> Mat:
    """(Aᵀ − A) / 2 on the pattern of E, from a rank's rows of both. It stands for the convection."""
    with owned(matrix := to_petsc(A.multiply(E != 0).tocsr(), layout)):
        skew = transposed(matrix)
        skew.axpy(-1.0, matrix)
    skew.scale(0.5)
    return skew


class SchurApproximations:
    """Both are built on the pressure Laplacian L = A21 Q A12, with Q = diag(E)⁻¹. Nothing depends on σ.

    Q is zero where `walls` hold the velocity.
    """

    def __init__(self, pencil: Pencil, walls: Walls | None, exact: bool, kernels: ModuleType | None) -> None:
        self.pencil = pencil
        self._is_free = True if walls is None else ~walls.velocities
        self._Q = self._is_free * _reciprocal(abs(diagonal(pencil.E)), pencil)
        small = pencil.pressure.size <= (DENSE_SIZE if kernels else COARSE_SIZE)
        self._cycle_is_exact = exact or small
        self._cycles: Cycles | BlendedCycles
        if kernels and not self._cycle_is_exact:
            self._rows, self._cycles = self._compiled_laplacian(walls, kernels)
        else:
            self._rows = self._laplacian_rows(walls)
            self._cycles = Cycles(
                Hierarchy("laplacian", pencil.pressure, self._rows, None, not exact, False),
                0,
                self._cycle_is_exact,
            )
        self._cycle = self._cycles.new_cycle()
        self._cycle.set_shift(1 + 0j, fixed=True)
        self._refiners: dict[int, Krylov] = {}
        self._large = bool(kernels)
        self._owned: list[Mat | Product] = []

    def _laplacian_rows(self, walls: Walls | None) -> csr_matrix:
        with owned(L := _weighted_product(self.pencil, self._Q)):
            rows = to_rows(L)
        return rows if walls is None else decoupled(rows, self.pencil.pressure, walls.constraints)

    def _compiled_laplacian(
        self, walls: Walls | None, kernels: ModuleType
    ) -> tuple[csr_matrix, BlendedCycles]:
        """A21 keeps them for later solvers, since they do not depend on A."""
        pencil = self.pencil
        made_for = [(matrix.handle, matrix.stateGet()) for matrix in (pencil.E, pencil.A12, pencil.A21)]
        if not pencil.comm.allreduce((pencil.A21.getAttr(_LAPLACIAN) or [None])[0] == made_for, op=MPI.LAND):
            rows = self._laplacian_rows(walls)
            hierarchy = Hierarchy("laplacian", pencil.pressure, rows, None, True, True)
            pencil.A21.setAttr(_LAPLACIAN, (made_for, (rows, BlendedCycles(hierarchy, kernels))))
        return pencil.A21.getAttr(_LAPLACIAN)[1]

    def _product(self, matrix: Mat) -> Product:
        self._owned += [product := Product(matrix, real_on=self.pencil.comm, large=self._large), matrix]
        return product

    @cached_property
    def _laplacian(self) -> Product:
        return self._product(to_petsc(self._rows, self.pencil.pressure))

    def _solve_laplacian(self, rhs: np.ndarray, operator: Operator, tolerance: float) -> np.ndarray:
        if self._cycle_is_exact:
            return self._cycle(rhs, operator.transpose)
        laplacian = self._laplacian
        if operator.width not in self._refiners:
            options = {"ksp_max_it": 60}
            refiner = Krylov(self.pencil.comm, len(rhs), operator.width, "laplacian_outer_", options)
            self._refiners[operator.width] = refiner
        return (
            self._refiners[operator.width]
            .solve(
                lambda x: laplacian(x, operator.transpose),
                lambda x: self._cycle(x, operator.transpose),
                rhs,
                tolerance,
            )
            .solution
        )

    @cached_property
    def _viscous(self) -> tuple[np.ndarray, float]:
        """The inverse diagonal of A21 diag(−A)⁻¹ A12, and the inverse of the sum of its entries."""
        pencil = self.pencil
        product = _weighted_product(pencil, self._is_free * _reciprocal(abs(diagonal(pencil.A)), pencil))
        entries, constant = diagonal(product), total(pencil.comm, np.array([to_rows(product).data.sum()]))[0]
        destroy(product)
        inverse = _reciprocal(entries, pencil)
        typical = pencil.comm.allreduce(abs(entries).sum()) / pencil.pressure.size
        return _VISCOUS_WEIGHT * inverse, _VISCOUS_WEIGHT / constant if abs(
            constant
        ) > 1e-8 * typical else 0.0

    @cached_property
    def _convective(self) -> Product | None:
        """A21 Q N Q A12, for the convection N. None for Stokes flow."""
        pencil = self.pencil
        if pencil.A is None:
            return None
        with owned(skew := skew_part(to_rows(pencil.A), to_rows(pencil.E), pencil.velocity)):
            if pencil.comm.bcast(skew.norm() <= _ROUNDING * pencil.A.norm()):
                return None
            matrix = _weighted_product(pencil, self._Q, skew)
        matrix.scale(_CONVECTIVE_WEIGHT)
        if self._large:
            return_free_memory()
        return self._product(matrix)

    def cahouet_chabard(self, operator: Operator, rhs: np.ndarray) -> np.ndarray:
        """σ L⁻¹ + M⁻¹ + L⁻¹ A21 Q N Q A12 L⁻¹, for a pressure mass M that includes the viscosity.

        The first two terms are Cahouet and Chabard's (Int. J. Numer. Methods Fluids 8, 1988). The third is
        the commutator of `lsc`, for the convection N alone. It halves the iterations in an open flow.

        Fixing one pressure of an enclosed flow leaves the constant nearly singular. A term of rank one
        gives it back what the fixed pressure's own diagonal entry would have done.
        """
        result, transpose = np.zeros_like(rhs), operator.transpose
        if np.any(operator.shift) or self._convective:
            potential = self._cycle(rhs, transpose)
            result += _INERTIAL_WEIGHT * operator.shift * potential
            if self._convective:
                result += self._cycle(self._convective(potential, transpose), transpose)
        if self.pencil.A is not None:
            inverse, constant = self._viscous
            result += (inverse.astype(rhs.real.dtype) * rhs.T).T
            if constant:
                result += (constant * total(self.pencil.comm, rhs.sum(axis=0, keepdims=True))).astype(
                    rhs.dtype
                )
        return result

    def lsc(self, operator: Operator, rhs: np.ndarray) -> np.ndarray:
        """The scaled least-squares commutator, L⁻¹ A21 Q (σE − A) Q A12 L⁻¹."""
        inner = self._Q * operator.gradient(self._solve_laplacian(rhs, operator, _COMMUTATOR_TOLERANCE))
        return self.pressure_for(operator, operator.momentum(inner), _COMMUTATOR_TOLERANCE)

    def pressure_for(self, operator: Operator, force: np.ndarray, tolerance: float) -> np.ndarray:
        """The pressure whose gradient is nearest to a force."""
        return self._solve_laplacian(operator.divergence(self._Q * force), operator, tolerance)

    def destroy(self) -> None:
        destroy(*self._refiners.values(), *self._owned, self._cycle, self._cycles)
