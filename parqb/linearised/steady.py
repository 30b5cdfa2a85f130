"""The steady state for zero input: A11 v + A12 p + H(v ⊗ v) + f = 0 and A21 v + g = 0."""

from contextlib import suppress

import numpy as np

from parqb.errors import InputError, SolverError
from parqb.linearised.structure import Constraints, pencil_of
from parqb.parallel.lifetime import owned
from parqb.parallel.matrices import multiply, to_petsc, to_rows
from parqb.parallel.runtime import Mat
from parqb.solvers.choice import make_solver
from parqb.system.distributed import DistributedSystem

_TOLERANCE = 1e-11
_NEWTON_STEPS = 12
_CONTINUATION_STEPS = 40
_SMALLEST_STRIDE = 1e-3
_RELAXATION_STEPS = 80


def linearised(system: DistributedSystem, v: np.ndarray, strength: float = 1.0) -> Mat:
    """A new matrix: the Jacobian A11 + 2 · strength · H(v ⊗ ·)."""
    if system.H is None or not strength:
        return system.A11.copy()
    return to_petsc(system.H.jacobian(strength * v) + to_rows(system.A11), system.velocity)


class _Equations:
    """The steady equations with H scaled by a strength from 0 (Stokes flow) to 1."""

    def __init__(self, system: DistributedSystem, constraints: Constraints, solver: str) -> None:
        self.system, self.constraints, self.solver = system, constraints, solver
        self.solved_any = False
        self.failure: SolverError | None = None

    def residual(self, v: np.ndarray, strength: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The force that no pressure can balance, the constraint's defect, and their relative size."""
        system, norm = self.system, self.system.velocity.norm
        terms = [system.f, multiply(system.A11, v)]
        if system.H is not None:
            terms.append(strength * system.H.apply(v, v))
        scale = sum(map(norm, terms))
        if not scale < 1e100:
            raise SolverError("Newton's method diverged")
        force = self.constraints.project_test(np.sum(terms, axis=0))
        defect = multiply(system.A21, v) + system.g
        gross = norm(system.g) + norm(multiply(system.A21, v * system.velocity.probe(0)[:, 0]))
        return force, defect, max(norm(force) / (scale or 1.0), norm(defect) / (gross or 1.0))

    def step(
        self, v: np.ndarray, strength: float, force: np.ndarray, defect: np.ndarray, shift: float = 0.0
    ) -> np.ndarray:
        jacobian = linearised(self.system, v, strength)
        with owned(jacobian), make_solver(pencil_of(self.system, jacobian), self.solver) as solver:
            try:
                correction = solver.solve(shift, force, constraint=-defect, tolerance=1e-4).velocity
            except SolverError as error:
                self.failure = error
                raise
        self.solved_any = True
        return correction

    def newton(self, v: np.ndarray, strength: float, tolerance: float) -> np.ndarray | None:
        """None unless the corrections shrink: a wandering iteration could land on another branch."""
        norm, previous = self.system.velocity.norm, np.inf
        with suppress(SolverError):
            for _ in range(_NEWTON_STEPS):
                force, defect, error = self.residual(v, strength)
                if error <= tolerance:
                    return v
                correction = self.step(v, strength, force, defect)
                v, size = v + correction, norm(correction)
                if size <= tolerance * norm(v) or previous <= size <= 1e-7 * norm(v):
                    return v  # Rounding keeps the residual above the tolerance.
                if size >= previous:
                    break
                previous = size
        return None

    def by_continuation(self) -> np.ndarray | None:
        """Newton's method from Stokes flow, raising the strength in strides that halve on failure."""
        rest = np.zeros(self.system.velocity.local_size)
        v = self.newton(rest, 0.0, _TOLERANCE if self.system.H is None else 1e-3)
        reached, stride = 0.0, 1.0
        for _ in range(_CONTINUATION_STEPS):
            if v is None or reached == 1 or self.system.H is None:
                return v
            if stride < _SMALLEST_STRIDE:
                break
            target = min(1.0, reached + stride)
            found = self.newton(v, target, _TOLERANCE if target == 1 else 1e-5)
            if found is None:
                stride = (target - reached) / 2
            else:
                v, reached, stride = found, target, 1.5 * stride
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
                shift *= 0.5 if norm(force) < 1.2 * previous else 3.0
                previous = norm(force)
                v = v + self.step(v, 1.0, force, defect, shift)
        return None


def steady_state(system: DistributedSystem, constraints: Constraints, solver: str) -> np.ndarray:
    """This rank's rows of the steady velocity. Without constant terms or a guess it is zero."""
    equations = _Equations(system, constraints, solver)
    rest = np.zeros(system.velocity.local_size)
    v = None
    if system.steady_guess is not None:
        v = equations.newton(system.steady_guess, 1.0, _TOLERANCE)
    elif not system.velocity.norm(system.f) and not system.pressure.norm(system.g):
        return rest
    if v is None:
        v = equations.by_continuation()
    if v is None and system.H is not None:
        v = equations.by_relaxation(rest if system.v0 is None else system.v0)
    if v is None and equations.failure and not equations.solved_any and solver != "direct":
        raise equations.failure  # The solver is at fault, and the system may be sound.
    if v is None:
        raise InputError(
            "no steady state was found for the constant terms f and g, by continuation or by time stepping. "
            "Check the signs of A11, H and f, lower the Reynolds number, or add an array steady_guess"
        )
    return v
