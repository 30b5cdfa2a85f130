"""Time stepping of a reduced model."""

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError
from parqb.rom.arrays import real_array
from parqb.rom.dynamics import DenseProblem, StateEquation
from parqb.rom.equations import Equations
from parqb.rom.trajectory import Trajectory
from parqb.stepping.adaptive import integrate_adaptively
from parqb.stepping.esdirk import BlowUp, integrate
from parqb.stepping.forcing import Forcing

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


def initial_state(model: Equations, x0: ArrayLike | None, v0: ArrayLike | None, u: np.ndarray) -> np.ndarray:
    if v0 is None:
        x0 = model.x0 if x0 is None else x0
        return np.zeros(model.order) if x0 is None else checked_vector("x0", x0, model.order)
    if x0 is not None:
        raise InputError("`x0` and `v0` both say where to start. Give one of them")
    if model.V is None:
        raise InputError("`v0` needs the basis V, and this model has none. Give `x0`")
    deviation = checked_vector("v0", v0, len(model.V)) - model.velocity(np.zeros(model.order), u)
    return np.linalg.lstsq(model.V, deviation, rcond=None)[0]


def _outputs(model: Equations, forcing: Forcing, times: np.ndarray, x: np.ndarray) -> np.ndarray:
    du = None if model.Ddot is None else [forcing.derivative(t) for t in times]
    with np.errstate(all="ignore"):
        y = model.output(x, [forcing(t) for t in times], du)
    finite = np.isfinite(y).all(axis=1)
    if not finite.all():
        raise BlowUp.at(times[finite.argmin()], "the output overflowed")
    return y


def simulate_model(
    model: Equations, forcing: Forcing, times: np.ndarray, x0: np.ndarray, tol: float | None
) -> Trajectory:
    """The run with all its states; by fixed steps if `tol` is None."""
    equation = StateEquation(model)
    problem = DenseProblem(
        lambda t, x: equation.derivative(x, forcing(t)),
        lambda t, x: equation.jacobian(x, forcing(t)),
        times[0],
        x0,
    )
    if tol is None:
        states = integrate(problem, x0, times, restart=forcing.closed_loop)
    else:
        states = integrate_adaptively(problem, forcing, x0, times, tol)
    x, y, u = (np.empty((len(times), width)) for width in (model.order, model.outputs, model.inputs))
    try:
        for k, state in enumerate(states):
            x[k] = state
            if forcing.closed_loop:
                y[k] = _outputs(model, forcing, times[k : k + 1], x[k : k + 1])[0]
                forcing.feed_back(times[k], y[k])
            u[k] = forcing(times[k])
        if not forcing.closed_loop:
            y = _outputs(model, forcing, times, x)
    except BlowUp as error:
        raise error.of("the reduced model", _REMEDY) from None
    return Trajectory(times, y, u, x[-1].copy(), x)
