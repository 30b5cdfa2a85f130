"""The full system in the form that the time stepper takes."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parqb.linearised.dynamics import Dynamics
from parqb.linearised.structure import pencil_of
from parqb.parallel.failure import is_on_all_ranks, on_root
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import Destroyable, owned
from parqb.parallel.machine import resources
from parqb.parallel.matrices import drop_copy, multiply, speed_up, to_petsc, to_rows
from parqb.parallel.runtime import Mat, PETSc, destroy
from parqb.solvers.choice import USABLE_MEMORY, choose, make_solver
from parqb.stepping.forcing import Forcing

# Error control moves among neighbouring step lengths.
_KEPT_SHIFTS = 3
# A preconditioner made for an older Jacobian goes once it needs this many times its fewest iterations.
_STALE_SLOWDOWN = 2.0
# A Krylov solve that starts at all should add something new to the recent solutions.
_LEAST_REDUCTION = 0.3
# Of a correction's constraint. One pass of the projector reaches it, where rounding level takes two.
_VIOLATION = 1e-13
_CAPACITY = 32
# A new operator costs one product for each vector that stays.
_KEPT_FOR_NEW_OPERATOR = 10


class RecentSolutions:
    """Solutions U of K x = b, with their images K U. The guess for b is the U α that minimises ‖b − K U α‖.

    The corrections of successive stages lie close to a small subspace, so this leaves the Krylov method about
    half of its work (Fischer, Comput. Methods Appl. Mech. Engrg. 163, 1998). Right-hand sides and images
    count only after `project`. Collective.
    """

    def __init__(self, layout: Layout, project: Callable[[np.ndarray], np.ndarray]) -> None:
        self._layout, self._project, self._added = layout, project, 0
        self._solutions, self._images = (
            np.zeros((layout.local_size, _CAPACITY), order="F") for _ in range(2)
        )
        self._gram = np.zeros((_CAPACITY, _CAPACITY))
        self._pending: list[np.ndarray] = []

    def change_operator(self, operator: Callable[[np.ndarray], np.ndarray]) -> None:
        """Say what K does to a block from now on. Call this before anything else."""
        latest = np.arange(max(self._added - _KEPT_FOR_NEW_OPERATOR, 0), self._added) % _CAPACITY
        self._pending = [*self._solutions[:, latest].T, *self._pending][-_KEPT_FOR_NEW_OPERATOR:]
        self._operator, self._added = operator, 0

    def add(self, solution: np.ndarray) -> None:
        """Its image waits for the next right-hand side, since two columns are projected as fast as one."""
        self._pending.append(solution)

    def _keep(self, solution: np.ndarray, image: np.ndarray) -> None:
        if 0 < (size := self._layout.norm(image)) < np.inf:
            place, self._added = self._added % _CAPACITY, self._added + 1
            self._solutions[:, place], self._images[:, place] = solution / size, image / size
            self._gram[place] = self._gram[:, place] = self._layout.inner(self._images, image / size)

    def projected(self, rhs: np.ndarray) -> np.ndarray:
        """The right-hand side as `guess` takes it."""
        if not self._pending or not self._layout.norm(rhs) < np.inf:
            return self._project(rhs)
        *images, rhs = self._project(np.column_stack([self._operator(np.column_stack(self._pending)), rhs])).T
        while self._pending:
            self._keep(self._pending.pop(0), images.pop(0))
        return rhs.copy()

    def guess(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The guess, and its residual."""
        if not (count := min(self._added, _CAPACITY)):
            return np.zeros_like(rhs), rhs
        images, gram = self._images[:, :count], self._gram[:count, :count]
        moments = self._layout.inner(images, rhs)
        weights = on_root(self._layout.comm, lambda: np.linalg.lstsq(gram, moments, rcond=1e-12)[0])
        return self._solutions[:, :count] @ weights, rhs - images @ weights


def _affordable_shifts(dynamics: Dynamics) -> int:
    comm, estimate = dynamics.comm, choose(dynamics.pencil, dynamics.solver)
    room = USABLE_MEMORY * resources(comm).bytes_per_rank * comm.size / 2 - estimate.shared_bytes
    return comm.bcast(int(np.clip(room / estimate.shift_bytes(comm.size), 1, _KEPT_SHIFTS)))


class FullProblem(Destroyable):
    """A `Problem` whose saddle-point solves keep every correction on the constraint.

    With `reuse` it keeps the set-ups of the last few step lengths. Krylov solves then also keep their
    preconditioners when the Jacobian changes, and start from a combination of recent solutions.
    """

    def __init__(self, dynamics: Dynamics, forcing: Forcing, reuse: bool) -> None:
        self.dynamics, self.forcing = dynamics, forcing
        self._capacity = _affordable_shifts(dynamics) if reuse else 1
        self._recent: RecentSolutions | None = None
        if reuse and dynamics.solver != "direct":
            project = partial(dynamics.constraints.project_test, violation_allowed=_VIOLATION)
            self._recent = RecentSolutions(dynamics.velocity, project)
        self._recent_shift: float | None = None
        self._linear = dynamics.is_linear
        self._jacobian: Mat | None = None
        if self._recent is not None and not self._linear:
            self._jacobian = dynamics.A.copy()
        self._make_solver()

    def _make_solver(self) -> None:
        dynamics = self.dynamics
        pencil = dynamics.pencil if self._jacobian is None else pencil_of(dynamics.system, self._jacobian)
        self._solver = make_solver(pencil, dynamics.solver, self._capacity)
        self._shifts: list[float] = []
        self._fewest_iterations: dict[float, float] = {}
        self._stale = False

    def mass(self, x: np.ndarray) -> np.ndarray:
        return multiply(self.dynamics.E, x)

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.dynamics.force(x, self.forcing(t))

    def linearise(self, t: float, x: np.ndarray) -> None:
        if self._linear:
            return
        dynamics = self.dynamics
        rows = to_rows(dynamics.A)
        if dynamics.H is not None:
            rows = rows + dynamics.H.jacobian(x)
        for matrix, value in zip(dynamics.N, self.forcing(t), strict=False):
            rows = rows + value * to_rows(matrix)
        jacobian = to_petsc(rows, dynamics.velocity)
        if self._recent is not None and self._jacobian is not None:
            # The Krylov method multiplies by this very matrix, while its preconditioners hold copies.
            with owned(jacobian):
                drop_copy(self._jacobian)
                self._jacobian.zeroEntries()
                self._jacobian.axpy(1.0, jacobian, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            speed_up(self._jacobian, dynamics.comm)
            self._stale, self._recent_shift = True, None
        else:
            self.destroy()
            self._jacobian = jacobian
            self._make_solver()

    def solve(self, shift: float, residual: np.ndarray, accuracy: float) -> np.ndarray:
        self._shifts = [*(other for other in self._shifts if other != shift), shift][-self._capacity :]
        self._solver.release(keep=self._shifts)
        if self.dynamics.solver == "direct":
            return self._solver.solve(shift, residual).velocity
        # The pressure's share of the residual never shrinks, and would make a relative tolerance useless.
        constraints = self.dynamics.constraints
        if self._recent is None:
            force = constraints.project_test(residual)
            return constraints.project_trial(self._solver.solve(shift, force, tolerance=accuracy).velocity)
        if shift != self._recent_shift:
            self._recent.change_operator(partial(self._shifted_product, shift))
            self._recent_shift = shift
        force = self._recent.projected(residual)
        if not 0 < (size := self.norm(force)) < math.inf:
            return force
        guess, remainder = self._recent.guess(force)
        if (left := self.norm(remainder) / size) <= accuracy:
            return constraints.project_trial(guess, _VIOLATION)
        tolerance, before = min(accuracy / left, _LEAST_REDUCTION), self._solver.counts["iterations"]
        rest = self._solver.solve(shift, remainder, tolerance=tolerance).velocity
        self._renew_if_slow(
            shift, (self._solver.counts["iterations"] - before + 2) / (1 - math.log10(tolerance))
        )
        velocity = constraints.project_trial(guess + rest, _VIOLATION)
        self._recent.add(velocity)
        return velocity

    def _shifted_product(self, shift: float, x: np.ndarray) -> np.ndarray:
        jacobian = self.dynamics.A if self._jacobian is None else self._jacobian
        return shift * self.mass(x) - multiply(jacobian, x)

    def _renew_if_slow(self, shift: float, iterations_per_digit: float) -> None:
        fewest = min(self._fewest_iterations.get(shift, math.inf), iterations_per_digit)
        self._fewest_iterations[shift] = fewest
        if self._stale and iterations_per_digit > _STALE_SLOWDOWN * fewest:
            self._solver.destroy()
            self._make_solver()

    def norm(self, x: np.ndarray) -> float:
        return self.dynamics.velocity.norm(x)

    def destroy(self) -> None:
        destroy(self._solver, self._jacobian)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """The user's functions may fail on a system that has only some of the job's ranks."""
        if error is None or is_on_all_ranks(error, self.dynamics.comm):
            self.destroy()
