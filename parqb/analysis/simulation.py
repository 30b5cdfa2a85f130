"""Time stepping of the full system, with the stepper that reduced models use."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.structure import pencil_of
from parqb.parallel.failure import together
from parqb.parallel.lifetime import Destroyable
from parqb.parallel.matrices import multiply, to_petsc, to_rows
from parqb.parallel.runtime import destroy
from parqb.signals.input import InputSignal, input_on
from parqb.solvers.choice import make_solver
from parqb.stepping.esdirk import checked_times, integrate

# Each Krylov solve is a Newton correction, so the next one mends its error.
_CORRECTION_TOLERANCE = 1e-3
_NEWTON_TOLERANCE = {"direct": 1e-9, "fieldsplit": 1e-7}


class _FullProblem(Destroyable):
    """The `Problem` of the stepper. The saddle-point solve keeps every correction on the constraint."""

    def __init__(self, dynamics: Dynamics, signal: InputSignal) -> None:
        self.dynamics, self.signal = dynamics, signal
        self._jacobian = None
        self._solver = make_solver(dynamics.pencil, dynamics.solver)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return multiply(self.dynamics.E, x)

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.dynamics.force(x, self.signal(t))

    def linearise(self, t: float, x: np.ndarray) -> None:
        dynamics = self.dynamics
        if dynamics.H is None and not dynamics.N:
            return
        rows = to_rows(dynamics.A)
        if dynamics.H is not None:
            rows = rows + dynamics.H.jacobian(x)
        for matrix, value in zip(dynamics.N, self.signal(t), strict=False):
            rows = rows + value * to_rows(matrix)
        self.destroy()
        self._jacobian = to_petsc(rows, dynamics.velocity)
        self._solver = make_solver(pencil_of(dynamics.system, self._jacobian), dynamics.solver)

    def solve(self, shift: float, residual: np.ndarray) -> np.ndarray:
        if self.dynamics.solver == "direct":
            return self._solver.solve(shift, residual).velocity
        # The pressure's share of the residual never shrinks, and would make a relative tolerance useless.
        constraints = self.dynamics.constraints
        force = constraints.project_test(residual)
        solution = self._solver.solve(shift, force, tolerance=_CORRECTION_TOLERANCE)
        return constraints.project_trial(solution.velocity)

    def norm(self, x: np.ndarray) -> float:
        return self.dynamics.velocity.norm(x)

    def destroy(self) -> None:
        destroy(self._solver, self._jacobian)


def checked_input(dynamics: Dynamics, u: Any, times: np.ndarray) -> InputSignal:
    """`u` as a signal that covers `times`, and with which v0 meets the constraint."""
    system = dynamics.system
    with together(dynamics.comm):
        signal = input_on(times, u, system.inputs)
    if system.v0 is not None and dynamics.u0 is not None:
        residual, consistent = dynamics.constraint_residual(system.v0, signal(times[0]))
        if not consistent:
            raise InputError(
                f"v0 is inconsistent with this input: ‖A21 v0 + B2 u + g‖ = {residual:.3e} at the start. "
                f"Start the input at u = {np.round(dynamics.u0, 6).tolist()}"
            )
    return signal


def trajectory(dynamics: Dynamics, signal: InputSignal, times: np.ndarray) -> Iterator[np.ndarray]:
    """This rank's rows of w = v − v_steady − Ω u at each of `times`. Every rank must read it to its end."""
    start = np.zeros(dynamics.velocity.local_size) if dynamics.w0 is None else dynamics.w0
    with _FullProblem(dynamics, signal) as problem:
        yield from integrate(problem, start, times, tolerance=_NEWTON_TOLERANCE[dynamics.solver])


def output_at(dynamics: Dynamics, signal: InputSignal, t: float, w: np.ndarray) -> np.ndarray:
    u = signal(t)
    return dynamics.output(w, u, u if dynamics.Ddot is None else signal.derivative(t))


def simulate_dynamics(dynamics: Dynamics, u: Any, times: ArrayLike) -> np.ndarray:
    """The physical outputs, one row for each of `times`, on every rank."""
    grid = checked_times(times)
    signal = checked_input(dynamics, u, grid)
    states = trajectory(dynamics, signal, grid)
    return np.array([output_at(dynamics, signal, t, w) for t, w in zip(grid, states, strict=True)])
