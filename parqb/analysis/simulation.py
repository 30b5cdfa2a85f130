"""Time stepping of the full system, with the stepper that reduced models use. Every function is collective.

Only rank 0 evaluates the input and the feedback.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.stage_solves import FullProblem
from parqb.errors import InputError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root, together
from parqb.parallel.matrices import multiply
from parqb.rom.simulation import checked_vector
from parqb.rom.trajectory import Trajectory
from parqb.signals.input import InputSignal, input_on
from parqb.stepping.adaptive import checked_tolerance, integrate_adaptively
from parqb.stepping.esdirk import BlowUp, integrate
from parqb.stepping.forcing import Feedback, Forcing, Wiring
from parqb.stepping.global_error import global_error, global_error_warning

SYSTEM_TOLERANCE = 5e-5
_FIXED_STEP_NEWTON_TOLERANCE = {"direct": 1e-9, "fieldsplit": 1e-7}

Watch = Callable[[float], None]


def _signal(dynamics: Dynamics, u: object, times: np.ndarray) -> InputSignal:
    with together(dynamics.comm):
        return input_on(times, u, dynamics.system.inputs, dynamics.system.input_names)


def checked_input(dynamics: Dynamics, u: object, times: np.ndarray) -> InputSignal:
    """`u` as a signal that covers `times`, and with which the system's own v0 meets the constraint."""
    system, signal = dynamics.system, _signal(dynamics, u, times)
    if system.v0 is not None and dynamics.u0 is not None:
        first = on_root(dynamics.comm, lambda: signal(times[0]))
        residual, consistent = dynamics.constraint_residual(system.v0, first)
        if not consistent:
            raise InputError(
                f"v0 is inconsistent with this input: ‖A21 v0 + B2 u + g‖ = {residual:.3e} at the start. "
                f"Start the input at u = {np.round(dynamics.u0, 6).tolist()}"
            )
    return signal


def _own_start(dynamics: Dynamics) -> np.ndarray:
    return np.zeros(dynamics.velocity.local_size) if dynamics.w0 is None else dynamics.w0


def _start_from(dynamics: Dynamics, v0: np.ndarray, forcing: Forcing, t: float) -> np.ndarray:
    """w for the velocity `v0`. In a closed loop, what v0 shows of B2 u beyond u(t) is held at the start."""
    system, inner = dynamics.system, dynamics.system.pressure.inner
    if forcing.closed_loop and dynamics.Omega is not None:
        defect = multiply(system.A21, v0) + system.B2 @ forcing(t) + system.g
        driven = forcing.wiring.actuators
        gram, moments = inner(system.B2[:, driven], system.B2[:, driven]), inner(system.B2[:, driven], defect)
        forcing.held[driven] = on_root(dynamics.comm, lambda: np.linalg.lstsq(gram, -moments, rcond=1e-14)[0])
    u = forcing(t)
    residual, consistent = dynamics.constraint_residual(v0, u)
    if not consistent:
        raise InputError(
            f"`v0` breaks the constraint: ‖A21 v0 + B2 u + g‖ = {residual:.3e} at the start. Give a velocity "
            "that meets it, such as the final state of a run, or the steady state plus a model's V x"
        )
    w = v0 - dynamics.v_steady
    return dynamics.constraints.project_trial(w if dynamics.Omega is None else w - dynamics.Omega @ u)


def _states(
    problem: FullProblem, w0: np.ndarray, times: np.ndarray, tol: float | None, watch: Watch
) -> Iterator[np.ndarray]:
    forcing, solver = problem.forcing, problem.dynamics.solver
    try:
        if tol is not None:
            loose = solver != "direct"
            yield from integrate_adaptively(problem, forcing, w0, times, tol, loose_solves=loose, watch=watch)
            return
        tolerance = _FIXED_STEP_NEWTON_TOLERANCE[solver]
        states = integrate(problem, w0, times, tolerance=tolerance, restart=forcing.closed_loop)
        for t, w in zip(times, states, strict=True):
            watch(t)
            yield w
    except BlowUp as error:
        remedy = "more `times`" if tol is None else "a lower `tol`, since the steps' own errors can grow so"
        remedy = f"Try a weaker input, or {remedy}"
        raise error.of("the full system", remedy) from None


class Sample(NamedTuple):
    """A run at one of its times."""

    y: np.ndarray
    w: np.ndarray
    """This rank's rows of v − v_steady − Ω u."""
    u_before: np.ndarray
    u: np.ndarray
    """The input before and after the feedback acts."""


def trajectory(
    dynamics: Dynamics,
    signal: InputSignal,
    times: np.ndarray,
    *,
    tol: float | None = None,
    fixed_steps: bool = False,
) -> Iterator[np.ndarray]:
    """This rank's rows of w = v − v_steady − Ω u at each of `times`. Every rank must read it to its end."""
    tol = checked_tolerance(tol, fixed_steps, SYSTEM_TOLERANCE)
    forcing = Forcing(signal, share=partial(on_root, dynamics.comm))
    with FullProblem(dynamics, forcing, reuse=tol is not None) as problem:
        yield from _states(problem, _own_start(dynamics), times, tol, lambda t: None)


def start_of(
    dynamics: Dynamics,
    u: object,
    times: np.ndarray,
    feedback: Feedback | None,
    wiring: Wiring | None,
    v0: ArrayLike | None,
) -> tuple[Forcing, np.ndarray]:
    """The input of a run, and its first w. Only rank 0's `v0` is read."""
    comm, share = dynamics.comm, partial(on_root, dynamics.comm)
    if comm.bcast(v0 is None):
        return Forcing(checked_input(dynamics, u, times), feedback, share, wiring), _own_start(dynamics)
    forcing = Forcing(_signal(dynamics, u, times), feedback, share, wiring)
    with together(comm):
        whole = checked_vector("v0", v0, dynamics.system.n_v) if v0 is not None and comm.rank == 0 else None
    return forcing, _start_from(dynamics, dynamics.system.distribute(whole), forcing, times[0])


def samples(
    problem: FullProblem, w0: np.ndarray, times: np.ndarray, tol: float | None, watch: Watch
) -> Iterator[Sample]:
    """By fixed steps if `tol` is None. `watch` is told the time at every step, on every rank."""
    dynamics, forcing = problem.dynamics, problem.forcing
    for k, (t, w) in enumerate(zip(times, _states(problem, w0, times, tol, watch), strict=True)):
        before = forcing(t)
        y = dynamics.output(w, before, before if dynamics.Ddot is None else forcing.derivative(t))
        # A jump of u moves v by Ω times itself, through an impulse of pressure. So w has no jump.
        forcing.feed_back(times, k, y)
        yield Sample(y, w, before, forcing(t) if forcing.closed_loop else before)


def simulate_dynamics(
    dynamics: Dynamics,
    u: object,
    times: np.ndarray,
    tol: float | None,
    *,
    feedback: Feedback | None = None,
    wiring: Wiring | None = None,
    v0: ArrayLike | None = None,
    with_final_state: bool = False,
    with_states: bool = False,
    watch: Watch = lambda t: None,
    warn: Callable[[str], None] | None = None,
) -> Trajectory:
    """The run, on every rank; by fixed steps if `tol` is None. Only rank 0's `v0` is read.

    A final state that is not asked for is empty. With `warn`, an open loop's global error is checked.
    """
    system, comm, velocity = dynamics.system, dynamics.comm, dynamics.velocity
    forcing, w0 = start_of(dynamics, u, times, feedback, wiring, v0)
    with together(comm):
        states = np.empty((len(times), system.n_v)) if with_states else None
    y, before, applied = (np.empty((len(times), n)) for n in (system.outputs, system.inputs, system.inputs))

    def outputs_at(other_tol: float) -> np.ndarray:
        return comm.bcast(np.array([sample.y for sample in samples(problem, w0, times, other_tol, watch)]))

    v, doubt, largest = np.zeros(0), None, 0.0
    with FullProblem(dynamics, forcing, reuse=tol is not None) as problem:
        for k, sample in enumerate(samples(problem, w0, times, tol, watch)):
            y[k], w, before[k], applied[k] = sample
            largest = max(largest, velocity.norm(w))
            if states is not None or (with_final_state and k == len(times) - 1):
                lifted = w if dynamics.Omega is None else w + dynamics.Omega @ before[k]
                v = velocity.replicate(system.units.to_user(dynamics.v_steady + lifted))
            if states is not None:
                states[k] = v
        if warn is not None and tol is not None and not forcing.closed_loop:
            gross = comm.bcast(float(velocity.column_norms(dynamics.Ct).max()) * largest)
            doubt = global_error_warning(global_error(comm.bcast(y), outputs_at, tol, gross), tol)
    if warn is not None and doubt is not None:
        warn(doubt)
    return Trajectory(times, y, applied, v, states, before if forcing.closed_loop else None)
