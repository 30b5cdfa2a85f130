"""`parqb.reduce`. Its signature and docstring declare each option, for Python and for the command."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from parqb.api.keywords import (
    Amplitudes,
    Count,
    Discount,
    Errors,
    File,
    Moderate,
    Natural,
    NonNegative,
    Positive,
    Rule,
    Runs,
    Solver,
    check_keywords,
    is_default,
    is_path,
    one_of,
)
from parqb.api.source import SystemLike
from parqb.files import PathLike
from parqb.reducers.options import Options

if TYPE_CHECKING:
    from parqb.api.reduce.result import Result
    from parqb.reducers.interface import Reducer
    from parqb.rom.model import ReducedModel

_Value = TypeVar("_Value")

METHODS = ("tqb-irka", "balanced", "pod")

Method = Annotated[
    "str | Reducer",
    Rule(
        f"one of {', '.join(METHODS)}",
        lambda method: method in METHODS or hasattr(method, "run"),
        str,
        "|".join(METHODS),
    ),
]
Model = Annotated[
    "ReducedModel | PathLike",
    Rule("a reduced model or its file", lambda model: is_path(model) or hasattr(model, "poles"), str, "FILE"),
]
RecordedRuns = Annotated[Any, Rule("trajectories or their files", lambda runs: True, list, "FILE", True)]


def reduce(
    system: SystemLike,
    order: Count | None = None,
    *,
    method: Method | None = None,
    error: Errors | None = None,
    amplitude: Amplitudes | None = None,
    bandwidth: Moderate | None = None,
    horizon: Moderate | None = None,
    check: Annotated[str, one_of("auto", "reference", "full")] = "auto",
    linear: bool = False,
    reference: File | None = None,
    tol: NonNegative = 1e-5,
    model_tol: Positive | None = None,
    max_iter: Count | None = None,
    seed: Natural = 0,
    init: Model | None = None,
    plain: bool = False,
    input_scale: Moderate | None = None,
    discount: Discount = 0.0,
    stability_check: bool = True,
    train: Runs = (),
    train_runs: RecordedRuns = (),
    train_time: Moderate | None = None,
    train_steps: Count | None = None,
    snapshots: File | None = None,
    pod_modes: Natural | None = None,
    solver: Solver = "auto",
    groups: Count | None = None,
    memory: Moderate | None = None,
    checkpoint: File | None = None,
    max_time: Positive | None = None,
    output: File | None = None,
    report: File | None = None,
    plot: File | None = None,
    handle_signals: bool = True,
    progress: Callable[[Any], None] | None = None,
) -> "Result":
    """Reduce a system to a small model, by TQB-IRKA [1]_ unless the keywords say otherwise.

    Every rank makes the call. An imperfect model, such as one that has not converged, comes with a
    `ParqbWarning`, and so does a keyword that the chosen method does not use.

    Parameters
    ----------
    system : QBSystem, LinearisedSystem or path
        The system, or a file that `load_system` reads.
    order : int, optional
        The number of states of the model. With `error`, it is the most that are allowed.
    method : {"tqb-irka", "balanced", "pod"}, optional
        The method: tqb-irka, or balanced if an `error` is given. With training data and no `error`,
        tqb-irka is enriched with POD modes. pod is plain POD-Galerkin.
    error : float or sequence of float, optional
        Find a low order whose estimated relative output error is below this, for all inputs in the
        range: one number for all outputs together, or one for each. For a linear system it is the relative
        H2 error. An unstable one keeps its unstable poles, and has the relative L2 error on the imaginary
        axis.
    amplitude : float or sequence of float, optional
        The range of inputs: the largest absolute value, for all inputs or for each.
    bandwidth : float, optional
        The range's highest frequency, in radians per unit time. By default the system's own rates set it.
    horizon : float, optional
        Measure the error over stretches of this length, each started from the flow's own state. A flow that
        oscillates by itself needs it.
    check : {"auto", "reference", "full"}
        What stands for the truth: the reference model, or runs of the full system. auto takes the reference
        where it settles.
    linear : bool
        Reduce only the linearisation about the steady state, as for the design of a linear controller.
    reference : path, optional
        Save the reference model and any full runs in this file, and go on from it if it exists.
    tol : float
        Stop when no pole changes by more than this, relatively.
    model_tol : float, optional
        Also stop when the model changes this little in the truncated H2 norm.
    max_iter : int, optional
        The most iterations, cheap ones included. Without it the limit is 300 full-size sweeps.
    seed : int
        The seed of the random start, and of the inputs that are drawn from the range.
    init : ReducedModel or path, optional
        Start from this reduced model.
    plain : bool
        Run the paper's iteration, with no acceleration.
    input_scale : float, optional
        The size of input to build the bases for. It is 1, or chosen from the training data, and is lowered
        if the iteration wanders.
    discount : float or "auto"
        Build the bases for A11 - discount E11, for an unstable flow.
    stability_check : bool
        Check that the steady state is stable.
    train : list of input signals
        Train on the response to this input, one for each run. On the command line, put ; between the
        signals of several inputs.
    train_runs : list of Trajectory or path
        Also train and check a model on this recorded run of the full system, such as that of a closed loop.
        It needs its states, and a `horizon`.
    train_time : float, optional
        How long each training input runs, and the longest run of the range.
    train_steps : int, optional
        The snapshots in each training run.
    snapshots : path, optional
        Train on the velocity snapshots in this file.
    pod_modes : int, optional
        How many states are POD modes. By default the data decide.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.
    groups : int, optional
        How many groups of ranks solve side by side. By default as many as help and fit.
    memory : float, optional
        The GiB that one rank may use.
    checkpoint : path, optional
        Save the run's progress here, and resume from it.
    max_time : float, optional
        Save and stop before this many seconds have passed.
    output : path, optional
        The reduced-model file to write.
    report : path, optional
        Write a JSON report of the run here.
    plot : path, optional
        Draw the estimated error against the order in this .png, .pdf or .svg file.
    handle_signals : bool
        Let Ctrl-C, SIGTERM and SIGUSR1 end the run early with its best model, and end a job that is stuck
        after one of them or after `max_time`. Turn it off to keep your own handlers.
    progress : callable, optional
        Called on rank 0 with a line of text, or with the record of a sweep.

    Returns
    -------
    Result
        The model on every rank, with the report. Where the bases would take over 1 GiB on all ranks
        together, only rank 0's model has them; or, if they also exceed 256 MiB, only an HDF5 `output`.

    Raises
    ------
    InputError
        If the system or a keyword cannot be used.
    SolverError
        If a numerical method fails.

    References
    ----------
    .. [1] P. Benner and P. Goyal, "An Iterative Model Reduction Scheme for Quadratic-Bilinear Descriptor
       Systems with an Application to Navier-Stokes Equations", Algorithm 3.

    Examples
    --------
    The paper's model of order 4, and a model that is right to 5% for inputs up to 1:

    >>> with parqb.cavity(2, 4) as system:
    ...     paper = parqb.reduce(system, 4, tol=1e-3)
    ...     checked = parqb.reduce(system, error=0.05, amplitude=1, bandwidth=2)
    >>> paper.rom.order, paper.converged
    (4, True)
    >>> checked.report["estimated_error"] <= 0.05
    True
    """
    options = Options(
        order=_plain(order),
        error=_plain(error),
        amplitude=_plain(amplitude),
        bandwidth=_plain(bandwidth),
        horizon=_plain(horizon),
        check=check,
        linear=_plain(linear),
        reference=reference,
        tol=_plain(tol),
        model_tol=_plain(model_tol),
        max_iter=_plain(max_iter),
        seed=_plain(seed),
        init=init,
        plain=_plain(plain),
        input_scale=_plain(input_scale),
        discount=_plain(discount),
        stability_check=_plain(stability_check),
        train=_several(train),
        train_runs=_several(train_runs),
        train_time=_plain(train_time),
        train_steps=_plain(train_steps),
        snapshots=snapshots,
        pod_modes=_plain(pod_modes),
        solver=solver,
        groups=_plain(groups),
        memory=_plain(memory),
        checkpoint=checkpoint,
        max_time=_plain(max_time),
        output=output,
        report=report,
        plot=plot,
        handle_signals=handle_signals,
        progress=progress,
    )
    check_keywords(reduce, vars(options) | {"method": method})
    from parqb.api.reduce.run import run_reduction

    given = {name for name, value in vars(options).items() if not is_default(reduce, name, value)}
    return run_reduction(system, method, options, given)


def _several(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else () if value is None else (value,)


def _plain(value: _Value) -> _Value:
    """NumPy's numbers become Python's, which reports and models can record."""
    return value.tolist() if hasattr(value, "tolist") else value
