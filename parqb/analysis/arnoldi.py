"""SLEPc's Krylov–Schur method on T = K(σ)⁻¹ E, for a real shift σ. T has the eigenvalues 1/(σ − λ).

T acts on velocities alone, and each result is projected onto the constraint. So the pencil's infinite
eigenvalues never enter, however loose the solves are. Eigenvectors that are locked are projected out too.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from parqb.errors import ParqbError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.lifetime import Destroyable, owned
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import qr
from parqb.parallel.runtime import HOW_TO_GET_PETSC, PETSc
from parqb.solvers.choice import make_solver

PREFIX = "eigen_"
LOOSE = 1e-5
"""The relative residual of the solves in a survey, unless it asks for another."""

_NEW_DIRECTION = 1e-4
"""Of a unit eigenvector, the least part outside the locked ones that is not just its own error."""
_NEGLIGIBLE = 1e-10
"""Eigenvalues of T this far below 1 belong to directions that were projected out."""


class Survey(NamedTuple):
    """Estimates of eigenvalues λ, rightmost first, and of their errors."""

    values: np.ndarray
    errors: np.ndarray


def _slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ParqbError(f"{error}. {HOW_TO_GET_PETSC}") from error
    return SLEPc


class _Shell:
    """Keeps a failed solve from unwinding through SLEPc: it then acts as the identity, which ends the run."""

    def __init__(self, apply: Callable[[np.ndarray], np.ndarray]) -> None:
        self.apply = apply
        self.failure: ParqbError | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        result = np.array(x.array_r)
        if self.failure is None:
            try:
                result = self.apply(result)
            except ParqbError as error:
                self.failure = error
        y.array[:] = result


class Arnoldi(Destroyable):
    """Runs of the method that share a solver, and the eigenvectors locked so far. Collective.

    Parameters
    ----------
    dynamics : Dynamics
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._EPS = _slepc().EPS
        self._dynamics, self._velocity = dynamics, dynamics.velocity
        self.solver = make_solver(dynamics.pencil, dynamics.solver)
        self.locked = np.zeros((self._velocity.local_size, 0))
        """A real orthonormal basis of the invariant subspace found so far."""
        self._seed = 0

    def _projected(self, x: np.ndarray) -> np.ndarray:
        x = self._dynamics.constraints.project_trial(x)
        return x - self.locked @ self._velocity.inner(self.locked, x) if self.locked.shape[1] else x

    def _inverse(self, shift: float, x: np.ndarray, tolerance: float) -> np.ndarray:
        return self.solver.solve(shift, multiply(self._dynamics.E, x), tolerance=tolerance).velocity

    @contextmanager
    def _solved(
        self,
        apply: Callable[[np.ndarray], np.ndarray],
        count: int,
        size: int,
        tolerance: float | None,
        cycles: int,
    ) -> Iterator[Any]:
        """The solver, after its run for the `count` largest eigenvalues. No tolerance accepts every pair."""
        velocity, system, EPS = self._velocity, self._dynamics.system, self._EPS
        shell = _Shell(lambda x: self._projected(apply(x)))
        sizes = (velocity.local_size, velocity.size)
        matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm=velocity.comm)
        matrix.setUp()
        start, eps = matrix.createVecRight(), EPS().create(velocity.comm)
        with owned(eps, start, matrix):
            # A new start each time lets a repeated eigenvalue show its further eigenvectors.
            self._seed += 1
            start.array[:] = self._projected(velocity.probe(self._seed)[:, 0])
            eps.setOptionsPrefix(PREFIX)
            eps.setOperators(matrix)
            eps.setProblemType(EPS.ProblemType.NHEP)
            eps.setWhichEigenpairs(EPS.Which.LARGEST_MAGNITUDE)
            size = max(min(size, system.n_v - system.n_p - self.locked.shape[1]), count + 1)
            eps.setDimensions(count, size, size)
            eps.setTolerances(tolerance or 1e100, cycles)
            eps.setInitialSpace([start])
            if tolerance is not None:
                eps.setFromOptions()
            eps.solve()
            if shell.failure is not None:
                raise shell.failure
            yield eps

    def survey(self, shift: float, steps: int, tolerance: float = LOOSE) -> Survey:
        """Every Ritz value after `steps` solves to that `tolerance`, converged or not."""
        with self._solved(lambda x: shift * self._inverse(shift, x, tolerance), 1, steps, None, 1) as eps:
            pairs = [(eps.getEigenvalue(i), eps.getErrorEstimate(i)) for i in range(eps.getConverged())]
        thetas, residuals = np.array(self._velocity.comm.bcast(pairs), complex).T
        finite = abs(thetas) > _NEGLIGIBLE * abs(thetas).max()
        distances = shift / thetas[finite]
        values, errors = shift - distances, residuals.real[finite] * abs(distances)
        order = np.argsort(-values.real)
        return Survey(values[order], errors[order])

    def lock(self, shift: float, count: int, cycles: int, right_of: float | None = None) -> bool:
        """Converge up to `count` more eigenvalues, and tell whether any did.

        They are those nearest to `shift`, or those beyond the line Re λ = `right_of`: the Cayley transform
        I − 2 (σ − `right_of`) T maps these, and only these, outside the unit circle.
        """
        tolerance = 1e-10 if self._dynamics.solver == "direct" else 1e-8

        def apply(x: np.ndarray) -> np.ndarray:
            image = self._inverse(shift, x, tolerance / 10)
            return shift * image if right_of is None else x - 2 * (shift - right_of) * image

        with self._solved(apply, count, 2 * count + 40, tolerance, cycles) as eps:
            # Locked directions have the eigenvalue zero, and come last.
            genuine = sum(abs(eps.getEigenvalue(i)) > _NEGLIGIBLE for i in range(eps.getConverged()))
            if not self._velocity.comm.bcast(genuine):
                return False
            vectors = eps.getInvariantSubspace()
            with owned(*vectors):
                found = np.column_stack([vector.array_r for vector in vectors[:genuine]])
        Q, R = qr(self._velocity, self._projected(np.hstack([found.real, found.imag])))
        directions, weights, _ = on_root(
            self._velocity.comm, lambda: tuple(np.linalg.svd(R, full_matrices=False))
        )
        self.locked = np.hstack([self.locked, self._projected(Q @ directions[:, weights > _NEW_DIRECTION])])
        return bool(weights[0] > _NEW_DIRECTION)

    def locked_eigenvalues(self) -> np.ndarray:
        """Rightmost first. Test vectors that A12ᵀ annihilates leave the pressure out."""
        dynamics, inner = self._dynamics, self._velocity.inner
        mass, force = multiply(dynamics.E, self.locked), multiply(dynamics.A, self.locked)
        tests = qr(self._velocity, dynamics.constraints.project_test(mass))[0]
        E, A = inner(tests, mass), inner(tests, force)
        values = on_root(dynamics.comm, lambda: np.linalg.eigvals(np.linalg.solve(E, A)))
        return np.sort(values.astype(complex))[::-1]

    def destroy(self) -> None:
        self.solver.destroy()
