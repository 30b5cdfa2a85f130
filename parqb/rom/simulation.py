"""Time stepping of a reduced model."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from parqb.errors import InputError
from parqb.rom.arrays import ModelArrays, real_array
from parqb.rom.quadratic_form import QuadraticMap, stacked
from parqb.rom.trajectory import Trajectory
from parqb.stepping.adaptive import integrate_adaptively
from parqb.stepping.esdirk import BlowUp, integrate
from parqb.stepping.forcing import Forcing
from parqb.stepping.global_error import global_error
from parqb.stepping.progress import reporter

MODEL_TOLERANCE = 1e-5
_REMEDY = (
    "Try a weaker input, or reduce again: with `error` and an `amplitude` that covers this input, with "
    "`train` on a similar input, or with a smaller `input_scale` or a higher order"
)


def checked_vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    vector = real_array(f"`{name}`", value)
    if vector.size != size or vector.squeeze().ndim > 1:
        raise InputError(f"`{name}` has shape {vector.shape}, but must be a vector of {size} entries")
    return vector.ravel()


class DenseProblem:
    """A small x' = rhs(t, x), in the form that the time stepper takes."""

    def __init__(
        self,
        rhs: Callable[[float, np.ndarray], np.ndarray],
        jacobian: Callable[[float, np.ndarray], np.ndarray],
        t0: float,
        x0: np.ndarray,
    ) -> None:
        self.rhs = rhs
        self.jacobian = jacobian
        with np.errstate(all="ignore"):
            self.linearise(t0, x0)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return x

    def linearise(self, t: float, x: np.ndarray) -> None:
        self.J = self.jacobian(t, x)
        self.factored_shift: float | None = None

    def solve(self, shift: float, residual: np.ndarray, accuracy: float) -> np.ndarray:
        # LAPACK directly: a singular matrix must give infinities, which halve the step, and no warning.
        if shift != self.factored_shift:
            self.factors, self.pivots, _ = lapack.dgetrf(shift * np.eye(len(self.J)) - self.J)
            self.factored_shift = shift
        return lapack.dgetrs(self.factors, self.pivots, residual)[0]

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(x @ x))


def simulate_model(
    model: ModelArrays,
    forcing: Forcing,
    times: np.ndarray,
    x0: np.ndarray,
    tol: float | None,
    progress: Callable[[str], None] | None = None,
) -> Trajectory:
    """The run with all its states; by fixed steps if `tol` is None."""
    rates, output = QuadraticMap.of_rates(model), QuadraticMap.of_outputs(model)

    def outputs(times: np.ndarray, x: np.ndarray) -> np.ndarray:
        u = np.array([forcing(t) for t in times])
        du = np.zeros_like(u) if model.Ddot is None else np.array([forcing.derivative(t) for t in times])
        with np.errstate(all="ignore"):
            y = output(stacked(x, u, du))
        if not (finite := np.isfinite(y).all(axis=1)).all():
            raise BlowUp.at(times[finite.argmin()], "the output overflowed")
        return y

    problem = DenseProblem(
        lambda t, x: rates(stacked(x, forcing(t))),
        lambda t, x: rates.jacobian(stacked(x, forcing(t))),
        times[0],
        x0,
    )
    watch = reporter(times[-1], progress)
    if tol is None:
        states = integrate(problem, x0, times, restart=forcing.closed_loop)
    else:
        states = integrate_adaptively(problem, forcing, x0, times, tol, watch=watch)
    x, y, u = (np.empty((len(times), width)) for width in (model.order, model.outputs, model.inputs))
    before = np.empty_like(u) if forcing.closed_loop else None
    try:
        for k, state in enumerate(states):
            watch(times[k])
            x[k] = state
            if before is not None:
                y[k], before[k] = outputs(times[k : k + 1], x[k : k + 1])[0], forcing(times[k])
                forcing.feed_back(times, k, y[k])
            u[k] = forcing(times[k])
        if not forcing.closed_loop:
            y = outputs(times, x)
    except BlowUp as error:
        raise error.of("the reduced model", _REMEDY) from None
    return Trajectory(times, y, u, x[-1].copy(), x, before)


def gross_output(model: ModelArrays, run: Trajectory) -> float:
    """The size that C x would have if nothing in it cancelled."""
    assert run.states is not None
    return float(abs(model.C).max(initial=0.0) * abs(run.states).max())


def step_error(model: ModelArrays, forcing: Forcing, run: Trajectory, tol: float) -> float:
    """The `global_error` of a run without feedback."""
    assert run.states is not None
    x0, gross = run.states[0], gross_output(model, run)
    return global_error(
        run.outputs, lambda other: simulate_model(model, forcing, run.times, x0, other).outputs, tol, gross
    )
