"""`parqb.simulate`. Its signature and docstring declare each option, for Python and for the command."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, overload

from parqb.api.keywords import Positive, Solver, check_keywords
from parqb.api.system import LinearisedSystem, QBSystem, distributed, prepared
from parqb.errors import InputError
from parqb.stepping.progress import reporter

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from parqb.parallel.runtime import Comm
    from parqb.rom.model import ReducedModel
    from parqb.rom.trajectory import Trajectory
    from parqb.signals.input import InputLike


@overload
def simulate(
    system: "QBSystem | LinearisedSystem | ReducedModel",
    u: "InputLike",
    times: "ArrayLike",
    *,
    solver: str = ...,
    tol: float | None = ...,
    fixed_steps: bool = ...,
    feedback: "Callable[[float, np.ndarray], ArrayLike] | None" = ...,
    hold: str = ...,
    actuators: Sequence[int | str] | None = ...,
    sensors: Sequence[int | str] | None = ...,
    v0: "ArrayLike | None" = ...,
    full_output: Literal[False] = ...,
    progress: Callable[[str], None] | None = ...,
) -> "np.ndarray": ...


@overload
def simulate(
    system: "QBSystem | LinearisedSystem | ReducedModel",
    u: "InputLike",
    times: "ArrayLike",
    *,
    solver: str = ...,
    tol: float | None = ...,
    fixed_steps: bool = ...,
    feedback: "Callable[[float, np.ndarray], ArrayLike] | None" = ...,
    hold: str = ...,
    actuators: Sequence[int | str] | None = ...,
    sensors: Sequence[int | str] | None = ...,
    v0: "ArrayLike | None" = ...,
    full_output: Literal[True],
    keep_states: bool = ...,
    progress: Callable[[str], None] | None = ...,
) -> "Trajectory": ...


def simulate(
    system: "QBSystem | LinearisedSystem | ReducedModel",
    u: "InputLike",
    times: "ArrayLike",
    *,
    solver: Solver = "auto",
    tol: Positive | None = None,
    fixed_steps: bool = False,
    feedback: "Callable[[float, np.ndarray], ArrayLike] | None" = None,
    hold: str = "constant",
    actuators: Sequence[int | str] | None = None,
    sensors: Sequence[int | str] | None = None,
    v0: "ArrayLike | None" = None,
    full_output: bool = False,
    keep_states: bool = False,
    progress: Callable[[str], None] | None = None,
) -> "np.ndarray | Trajectory":
    """Simulate a full system or a reduced model, in an open or a closed loop.

    For a full system every rank makes the call, and gets the result. Only rank 0's input, `times`,
    loop and `v0` count, and only rank 0 calls `feedback`.

    Parameters
    ----------
    system : QBSystem, LinearisedSystem or ReducedModel
        What to simulate. A reduced model needs no MPI.
    u : input signal
        None, a number, a formula in t, a CSV file, a function of t, a list with one of these for each input,
        or an array with one row for each of `times`.
    times : array of shape (k,)
        The increasing times at which outputs are wanted. The run starts at the first.
    solver : {"auto", "direct", "fieldsplit"}
        For a full system: MUMPS, or Krylov with a Schur fieldsplit.
    tol : float, optional
        The estimated error of the time stepping, relative to the state's distance from the steady state.
        By default 5e-5 for a full system and 1e-5 for a reduced model.
    fixed_steps : bool
        Take one step from each output time to the next, without error control.
    feedback : callable, optional
        ``feedback(t, y)`` is called once at each of `times`, with the physical outputs. It returns one number
        for each input, which is added to `u`. It may keep a state of its own.
    hold : {"constant", "linear"}
        The feedback's value is held until the next time, or is reached by then along a ramp. The ramp's
        slope enters u', and the outputs at each of `times` have the slope of the ramp that ends there.
    actuators, sensors : list of int or str, optional
        The inputs that `feedback` drives and the outputs that it gets, in its own order, by name or by
        number from 0. By default they are all.
    v0 : array of shape (n_v,), optional
        The velocity to start from, in the order of the user's matrices. By default the run starts from the
        system's own v0, or else from its steady state.
    full_output : bool
        Return a `Trajectory`, which also has the applied input and the final state.
    keep_states : bool
        With `full_output`, keep the state at each of `times`, on every rank.
    progress : callable, optional
        This receives lines of text on rank 0: while the steady state is sought, and at least once a minute
        in a long run.

    Returns
    -------
    ndarray of shape (k, p), or Trajectory
        The physical outputs, one row for each of `times`.

    Raises
    ------
    SolverError
        If the solution blows up. The message gives the time.

    Examples
    --------
    The step response of v' = −v + u, and the same with the feedback u = 1 − y at each of the times:

    >>> import numpy as np
    >>> import parqb
    >>> times = np.linspace(0, 8, 81)
    >>> with parqb.QBSystem(A=[[-1]], B=[[1]], C=[[1]]) as system:
    ...     step = parqb.simulate(system, 1, times)
    ...     closed = parqb.simulate(system, 1, times, feedback=lambda t, y: -y)
    >>> print(step.shape, step[10].round(3), closed[-1].round(3))
    (81, 1) [0.632] [0.5]
    """
    from parqb.rom.model import ReducedModel

    check_keywords(simulate, locals())
    if keep_states and not full_output:
        raise InputError("`keep_states` needs `full_output=True`, since the states come in a Trajectory")
    if isinstance(system, ReducedModel):
        if solver != "auto":
            raise InputError("`solver` is for full systems. Leave it out for a reduced model")
        run = system.simulate(
            u,
            times,
            tol=tol,
            fixed_steps=fixed_steps,
            feedback=feedback,
            hold=hold,
            actuators=actuators,
            sensors=sensors,
            v0=v0,
            full_output=True,
            progress=progress,
        )
        return run if full_output else run.outputs

    comm = distributed(system).comm
    from parqb.analysis.simulation import SYSTEM_TOLERANCE, simulate_dynamics
    from parqb.parallel.failure import on_root
    from parqb.parallel.machine import BlasThreads
    from parqb.parallel.messenger import Messenger
    from parqb.stepping.adaptive import checked_tolerance
    from parqb.stepping.esdirk import checked_times
    from parqb.stepping.forcing import Wiring

    grid, tol = on_root(
        comm, lambda: (checked_times(times), checked_tolerance(tol, fixed_steps, SYSTEM_TOLERANCE))
    )
    names = system.input_names, system.output_names
    wiring = on_root(comm, lambda: Wiring.of(hold, actuators, sensors, *names))
    with (
        prepared(system, solver, progress=progress) as dynamics,
        BlasThreads(comm).limited(),
        watching(comm, grid[-1], progress) as watch,
    ):
        run = simulate_dynamics(
            dynamics,
            u,
            grid,
            tol,
            feedback=feedback,
            wiring=wiring,
            v0=v0,
            with_final_state=full_output,
            with_states=keep_states,
            watch=watch,
            warn=Messenger(comm).warn,
        )
    return run if full_output else run.outputs


@contextmanager
def watching(
    comm: "Comm", t_end: float, progress: Callable[[str], None] | None
) -> Iterator[Callable[[float], None]]:
    """What to call at each step. It reports progress, and lets Ctrl-C act there, on all ranks at once."""
    from parqb.parallel.failure import on_root

    tell, interrupted = reporter(t_end, progress), False

    def note(*details: object) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A second Ctrl-C acts at once.

    def watch(t: float) -> None:
        on_root(comm, lambda: tell(t))
        if comm.allreduce(int(interrupted)):
            raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    defers = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if defers:
        signal.signal(signal.SIGINT, note)
    try:
        yield watch
        watch(t_end)
    finally:
        if defers:
            signal.signal(signal.SIGINT, signal.default_int_handler)
