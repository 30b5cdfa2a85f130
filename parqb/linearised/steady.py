"""The steady state for zero input: A11 v + A12 p + H(v ⊗ v) + f = 0 and A21 v + g = 0."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from parqb.errors import InputError, SolverError
from parqb.linearised.structure import Constraints, pencil_of
from parqb.parallel.lifetime import Destroyable
from parqb.parallel.matrices import diagonal, multiply, to_petsc, to_rows
from parqb.parallel.messenger import Messenger
from parqb.parallel.runtime import MPI, Mat, destroy
from parqb.solvers.choice import make_solver
from parqb.solvers.shifted import ShiftedSolver
from parqb.system.distributed import DistributedSystem
from parqb.system.rows import ViscousPart

_TOLERANCE = 1e-11
_STORED_TOLERANCE = 1e-9
"""Rounding may have ended the search that found a stored state, and differs with the number of ranks."""
_QUIET_SECONDS = 2.0
_NEWTON_STEPS = 12
_CONTINUATION_STEPS = 40
_SMALLEST_STRIDE = 1e-3
_EASY_STRIDE = 0.5
_NEAR = 0.03
"""The relative size of a correction that is small enough on the way to a lower drag."""
_RELAXATION_STEPS = 80
_SAME_PRECONDITIONER = 0.2
"""The relative change of the velocity up to which a preconditioner costs less than a new one."""


def linearised(system: DistributedSystem, v: np.ndarray, strength: float = 1.0) -> Mat:
    """A new matrix: the Jacobian A11 + 2 · strength · H(v ⊗ ·)."""
    if system.H is None or not strength:
        return system.A11.copy()
    return to_petsc(system.H.jacobian(strength * v) + to_rows(system.A11), system.velocity)


class _News:
    """Lines for the user: one as the search begins, one for a step every few seconds, and one at its end."""

    def __init__(self, tell: Messenger) -> None:
        self._tell, self.steps = tell, 0
        self._began = self._told = time.perf_counter()

    def step(self, method: str, error: float) -> None:
        self.steps += 1
        now = time.perf_counter()
        if self.steps == 1:
            self._tell("finding the steady state")
        elif self._tell.comm.bcast(now - self._told >= _QUIET_SECONDS):
            self._told = now
            self._tell(f"steady state, step {self.steps}: {method}, residual {error:.1e}")

    def found(self) -> None:
        if self.steps:
            seconds = time.perf_counter() - self._began
            self._tell(f"found the steady state in {self.steps} step(s) and {seconds:.1f} s")


class _Equations(Destroyable):
    """The steady equations with the convection scaled by a strength from 0 to 1, and a force −drag E11 v.

    The convection is H or, while `viscous` is set, all but that part. The strength then scales Re.
    """

    def __init__(self, system: DistributedSystem, constraints: Constraints, solver: str, news: _News) -> None:
        self.system, self.constraints, self.solver, self.news = system, constraints, solver, news
        self.viscous: ViscousPart | None = None
        self.solved_any = False
        self._experience: dict[str, float] = {}
        self.failure: SolverError | None = None
        self._solver: ShiftedSolver | None = None
        self._jacobian: Mat | None = None

    def residual(
        self, v: np.ndarray, strength: float, drag: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The force that no pressure can balance, the constraint's defect, and their relative size."""
        system, norm = self.system, self.system.velocity.norm
        terms = [system.f, multiply(system.A11, v)]
        if self.viscous is not None and strength < 1:
            stokes = self.viscous.f, multiply(self.viscous.A, v)
            terms = [strength * own + (1 - strength) * part for own, part in zip(terms, stokes, strict=True)]
        if system.H is not None:
            terms.append(strength * system.H.apply(v, v))
        if drag:
            terms.append(-drag * multiply(system.E11, v))
        scale = sum(map(norm, terms))
        if not scale < 1e100:
            raise SolverError("Newton's method diverged")
        force = self.constraints.project_test(np.sum(terms, axis=0))
        defect = multiply(system.A21, v) + system.g
        gross = norm(system.g) + norm(multiply(system.A21, v * system.velocity.probe(0)[:, 0]))
        return force, defect, max(norm(force) / (scale or 1.0), norm(defect) / (gross or 1.0))

    def jacobian(self, v: np.ndarray, strength: float) -> Mat:
        system = self.system
        if self.viscous is None or system.H is None or strength == 1:
            return linearised(system, v, strength)
        whole = system.H.jacobian(v) + to_rows(system.A11)
        return to_petsc(strength * whole + (1 - strength) * to_rows(self.viscous.A), system.velocity)

    def _is_near(self, v: np.ndarray, strength: float) -> bool:
        """Whether the last step's solver has preconditioners, and they suit this one."""
        if self._solver is None or self.solver == "direct":
            return False
        (earlier, its_strength, viscous), norm = self._made_for, self.system.velocity.norm
        near = norm(v - earlier) <= _SAME_PRECONDITIONER * norm(v)
        return self.system.comm.bcast(near and strength == its_strength and viscous is self.viscous)

    def destroy(self) -> None:
        destroy(self._solver, self._jacobian)
        self._solver = self._jacobian = None

    def step(
        self, v: np.ndarray, strength: float, force: np.ndarray, defect: np.ndarray, shift: float = 0.0
    ) -> np.ndarray:
        if not self._is_near(v, strength):
            self.destroy()
        destroy(self._jacobian)
        self._jacobian = self.jacobian(v, strength)
        if self._solver is None:
            self._solver = make_solver(pencil_of(self.system, self._jacobian), self.solver)
            self._solver.experience = self._experience  # Or each step would stall as the first one did.
            self._made_for = v, strength, self.viscous
        else:
            self._solver.replace_A(self._jacobian)
        try:
            correction = self._solver.solve(shift, force, constraint=-defect, tolerance=1e-4).velocity
        except SolverError as error:
            self.failure = error
            self.destroy()
            raise
        self.solved_any = True
        return correction

    def newton(
        self, v: np.ndarray, strength: float, tolerance: float, at_start: float = 0.0, drag: float = 0.0
    ) -> np.ndarray | None:
        """None unless the corrections shrink: a wandering iteration could land on another branch.

        The start is kept as it is if it meets the tolerance `at_start`.
        """
        norm, previous = self.system.velocity.norm, np.inf
        method = "Newton's method" + ("" if strength == 1 else f" with {strength:.0%} of the convection")
        method += f" with a drag of {drag:.2g}" if drag else ""
        with suppress(SolverError):
            for step in range(_NEWTON_STEPS):
                force, defect, error = self.residual(v, strength, drag)
                if error <= tolerance or (step == 0 and error <= at_start):
                    return v
                self.news.step(method, error)
                correction = self.step(v, strength, force, defect, drag)
                v, size = v + correction, norm(correction)
                if size <= (_NEAR if drag else tolerance) * norm(v) or previous <= size <= 1e-7 * norm(v):
                    return v  # Rounding keeps the residual above the tolerance.
                if size >= previous:
                    break
                previous = size
        return None

    def by_continuation(self, least_first_stride: float = _SMALLEST_STRIDE) -> np.ndarray | None:
        """Newton's method from Stokes flow, raising the strength in strides that halve on failure."""
        rest = np.zeros(self.system.velocity.local_size)
        v = self.newton(rest, 0.0, _TOLERANCE if self.system.H is None else 1e-3)
        reached, stride = 0.0, 1.0
        for _ in range(_CONTINUATION_STEPS):
            if v is None or reached == 1 or self.system.H is None:
                return v
            if stride < (_SMALLEST_STRIDE if reached else least_first_stride):
                break
            target = min(1.0, reached + stride)
            found = self.newton(v, target, _TOLERANCE if target == 1 else 1e-5)
            if found is None:
                stride = (target - reached) / 2
            else:
                v, reached, stride = found, target, 1.5 * stride
        return None

    def by_viscosity(self) -> np.ndarray | None:
        """Continuation from Stokes flow in the Reynolds number, which keeps every flow on the way smooth."""
        self.viscous = self.system.viscous
        v = self.by_continuation()
        self.viscous = None
        return v

    def by_drag(self) -> np.ndarray | None:
        """Newton's method with all the convection, and a drag that starts above every rate and falls to zero.

        The convection by a boundary's velocity is part of A11, so scaling H alone tears an inflow apart.
        """
        system, norm = self.system, self.system.velocity.norm
        stiffness, mass = (abs(diagonal(matrix)) for matrix in (system.A11, system.E11))
        rates = stiffness[mass > 0] / mass[mass > 0]
        drag = 2 * system.comm.allreduce(float(rates.max(initial=0.0)), op=MPI.MAX) or 1.0
        rest, factor = np.zeros(system.velocity.local_size), 8.0
        for reached in (drag, 30 * drag, 1000 * drag):
            if (v := self.newton(rest, 1.0, _TOLERANCE, drag=reached)) is not None:
                break
        else:
            return None
        for _ in range(_CONTINUATION_STEPS):
            steps, drag = self.news.steps, reached / factor
            found = self.newton(v, 1.0, _TOLERANCE, drag=drag)
            if found is None:
                factor = factor**0.5
            else:
                is_quick, has_settled = self.news.steps - steps <= 2, norm(found - v) <= _NEAR * norm(found)
                v, reached, factor = found, drag, min(factor**1.5, 10.0) if is_quick else factor
                if has_settled and factor > 4 and (final := self.newton(v, 1.0, _TOLERANCE)) is not None:
                    return final
            if factor < 1.02:
                break
        return None

    def by_relaxation(self, v: np.ndarray) -> np.ndarray | None:
        """Implicit Euler steps that lengthen as the flow settles. They get past a singular A11 or a fold."""
        system, norm = self.system, self.system.velocity.norm
        probe = system.velocity.probe(0)[:, 0]
        shift = norm(multiply(system.A11, probe)) / norm(multiply(system.E11, probe)) or 1.0
        previous = np.inf
        with suppress(SolverError):
            for _ in range(_RELAXATION_STEPS):
                force, defect, error = self.residual(v, 1.0)
                if error <= 1e-6:
                    return self.newton(v, 1.0, _TOLERANCE)
                self.news.step("time stepping", error)
                shift *= 0.5 if norm(force) < 1.2 * previous else 3.0
                previous = norm(force)
                v = v + self.step(v, 1.0, force, defect, shift)
        return None


def steady_state(
    system: DistributedSystem,
    constraints: Constraints,
    solver: str,
    progress: Callable[[str], None] | None = None,
) -> np.ndarray:
    """This rank's rows of the steady velocity. Without constant terms or a guess it is zero."""
    with _Equations(system, constraints, solver, _News(Messenger(system.comm, progress))) as equations:
        return _by_any_way(equations)


def _by_any_way(equations: _Equations) -> np.ndarray:
    system, solver = equations.system, equations.solver
    rest = np.zeros(system.velocity.local_size)
    v = None
    if system.steady_guess is not None:
        v = equations.newton(system.steady_guess, 1.0, _TOLERANCE, _STORED_TOLERANCE)
    elif not system.velocity.norm(system.f) and not system.pressure.norm(system.g):
        return rest
    if v is None and system.H is not None and system.viscous is not None:
        v = equations.by_viscosity()
    if v is None:
        v = equations.by_continuation(_EASY_STRIDE)
    if v is None and system.H is not None and (equations.solved_any or solver != "direct"):
        v = equations.by_drag()
        v = equations.by_continuation() if v is None else v
    if v is None and system.H is not None:
        v = equations.by_relaxation(rest if system.v0 is None else system.v0)
    if v is None and equations.failure and not equations.solved_any and solver != "direct":
        raise equations.failure  # The solver is at fault, and the system may be sound.
    if v is None:
        raise InputError(
            "no steady state was found for the constant terms f and g, by continuation or by time stepping. "
            "Check the signs of A11, H and f, lower the Reynolds number, or add an array steady_guess"
        )
    equations.news.found()
    return v
