"""Time stepping of the full system, with the stepper that reduced models use. Every function is collective.

Only rank 0 evaluates the input and the feedback.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.stage_solves import FullProblem
from parqb.errors import InputError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import is_on_all_ranks, on_root, together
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

_Result = TypeVar("_Result")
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


def trajectory(
    dynamics: Dynamics,
    signal: InputSignal,
    times: np.ndarray,
    *,
    tol: float | None = None,
    fixed_steps: bool = False,
    watch: Watch = lambda t: None,
) -> Iterator[np.ndarray]:
    """This rank's rows of w = v − v_steady − Ω u at each of `times`. Every rank must read it to its end.

    `watch` is told the time at every step, on every rank.
    """
    tol = checked_tolerance(tol, fixed_steps, SYSTEM_TOLERANCE)
    forcing = Forcing(signal, share=partial(on_root, dynamics.comm))
    with FullProblem(dynamics, forcing, reuse=tol is not None) as problem:
        yield from _states(problem, _own_start(dynamics), times, tol, watch)


def output_at(dynamics: Dynamics, signal: InputSignal, t: float, w: np.ndarray) -> np.ndarray:
    return _output(dynamics, Forcing(signal, share=partial(on_root, dynamics.comm)), t, w)


def _output(dynamics: Dynamics, forcing: Forcing, t: float, w: np.ndarray) -> np.ndarray:
    u = forcing(t)
    return dynamics.output(w, u, u if dynamics.Ddot is None else forcing.derivative(t))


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
    shared_errors: list[Exception] = []

    def share(work: Callable[[], _Result]) -> _Result:
        try:
            return on_root(comm, work)
        except Exception as error:
            shared_errors.append(error)
            raise

    if comm.bcast(v0 is None):
        forcing = Forcing(checked_input(dynamics, u, times), feedback, share, wiring)
        w0 = _own_start(dynamics)
    else:
        forcing = Forcing(_signal(dynamics, u, times), feedback, share, wiring)
        with together(comm):
            whole = checked_vector("v0", v0, system.n_v) if v0 is not None and comm.rank == 0 else None
        w0 = _start_from(dynamics, velocity.distribute(whole), forcing, times[0])
    with together(comm):
        states = np.empty((len(times), system.n_v)) if with_states else None
    y, applied, v = np.empty((len(times), system.outputs)), np.empty((len(times), system.inputs)), np.zeros(0)

    def outputs_at(other_tol: float) -> np.ndarray:
        states = zip(times, _states(problem, w0, times, other_tol, watch), strict=True)
        return comm.bcast(np.array([_output(dynamics, forcing, t, w) for t, w in states]))

    doubt, before = None, np.empty_like(applied)
    with FullProblem(dynamics, forcing, reuse=tol is not None) as problem:
        try:
            for k, (t, w) in enumerate(zip(times, _states(problem, w0, times, tol, watch), strict=True)):
                y[k], before[k] = _output(dynamics, forcing, t, w), forcing(t)
                if states is not None or (with_final_state and k == len(times) - 1):
                    lifted = w if dynamics.Omega is None else w + dynamics.Omega @ before[k]
                    v = velocity.replicate(dynamics.v_steady + lifted)
                if states is not None:
                    states[k] = v
                # A jump of u moves v by Ω times itself, through an impulse of pressure. So w has no jump.
                forcing.feed_back(times, k, y[k])
                applied[k] = forcing(t)
            if warn is not None and tol is not None and not forcing.closed_loop:
                doubt = global_error_warning(global_error(comm.bcast(y), outputs_at, tol), tol)
        except Exception as error:
            # On a part of the job's ranks, only this function knows that all of them have the user's error.
            if error in shared_errors and not is_on_all_ranks(error):
                problem.destroy()
            raise
    if warn is not None and doubt is not None:
        warn(doubt)
    return Trajectory(times, y, applied, v, states, before if forcing.closed_loop else None)
