"""`parqb.compare`. Its signature and docstring declare each option, for Python and for the command."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Annotated

from parqb.api.keywords import FILE, File, Moderate, Positive, Rule, Solver, check_keywords, one_of
from parqb.api.source import SystemLike
from parqb.files import PathLike

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from parqb.api.compare.result import Comparison
    from parqb.rom.model import ReducedModel

Folder = Annotated[PathLike, replace(FILE, wanted="the path of a folder", metavar="DIR")]
Time = Annotated[float, Rule("a number", lambda t: isinstance(t, Real), float, "T")]


def compare(
    system: SystemLike,
    rom: "ReducedModel | PathLike",
    u: object,
    times: "ArrayLike",
    *,
    feedback: "Callable[[float, np.ndarray], ArrayLike] | None" = None,
    hold: str = "constant",
    actuators: Sequence[int | str] | None = None,
    sensors: Sequence[int | str] | None = None,
    v0: "ArrayLike | None" = None,
    horizon: Moderate | None = None,
    estimate: bool = False,
    estimate_tol: Positive | None = None,
    reference: File | None = None,
    solver: Solver = "auto",
    tol: Positive | None = None,
    fixed_steps: bool = False,
    gains: bool = False,
    fields: bool = False,
    field_time: Time | None = None,
    plot: File | None = None,
    figures: Folder | None = None,
    figure_format: Annotated[str, one_of("png", "pdf", "svg")] = "png",
    paraview: Folder | None = None,
    report: File | None = None,
    progress: Callable[[str], None] | None = None,
) -> "Comparison":
    """Simulate a system and its reduced model on one input, and measure how their outputs differ.

    Every rank makes the call. A model whose matrices are not projections of this system's, because it was
    made from another system or with other inputs, is compared with a `ParqbWarning`.

    Parameters
    ----------
    system : QBSystem, LinearisedSystem or path
        The system, or a file that `load_system` reads.
    rom : ReducedModel or path
        Its reduced model. Only rank 0's is read.
    u : input signal
        As for `simulate`. Only rank 0's input and `times` count.
    times : array of shape (k,)
        The increasing times at which the outputs are compared.
    feedback : callable, optional
        As for `simulate`. The model runs in a loop of its own, with a deep copy of it. With a `horizon`, only
        the system runs in a loop, and the model gets the input that was applied there.
    hold, actuators, sensors
        As for `simulate`.
    v0 : array of shape (n_v,), optional
        The velocity to start from. The model starts from its projection.
    horizon : float, optional
        Measure the error over stretches of this length. In each, the model starts from the flow's own state.
    estimate : bool
        Do not simulate the full system. Estimate the error against a reference model grown for this input.
    estimate_tol : float, optional
        The uncertainty to reach in that estimate. By default a fifth of the error, or 1e-4 if that is more.
    reference : path, optional
        Save that reference model in this file, and go on from it if it exists.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.
    tol : float, optional
        The estimated relative error of the time stepping, in both runs. By default each has that of
        simulate. Lower it to measure a model's error below about 1e-4.
    fixed_steps : bool
        Take one step from each output time to the next in both runs, without error control.
    gains : bool
        Also find the system's frequency response, for `Comparison.plot`. `plot` implies it.
    fields : bool
        Also keep both velocity fields at one time, for `Comparison.plot`. `plot` and `figures` imply it.
    field_time : float, optional
        When to draw the fields. By default, when the flow is furthest from its steady state.
    plot : path, optional
        Draw every plot in this .png, .pdf or .svg file.
    figures : path, optional
        Draw the response and the fields as two figures, in this folder.
    figure_format : {"png", "pdf", "svg"}
        The format of those two figures.
    paraview : path, optional
        Write both velocity fields over time in this folder, for ParaView.
    report : path, optional
        Write the errors and run times as JSON.
    progress : callable, optional
        Called on rank 0 with each line of text that the command would print while it works.

    Returns
    -------
    Comparison
        Both responses and their errors, on every rank.

    Raises
    ------
    InputError
        If the model has other sizes or another steady state than the system.
    SolverError
        If a simulation blows up. The message says which.

    Examples
    --------
    >>> with parqb.cavity(2, 4) as system:
    ...     rom = parqb.reduce(system, 6, tol=1e-3).rom
    ...     comparison = parqb.compare(system, rom, "sin(2*t)", np.linspace(0, 2, 21))
    >>> comparison.full.shape, comparison.error < 0.05
    ((21, 8), True)
    """
    check_keywords(compare, locals())
    from parqb.api.compare.run import CompareOptions, run_comparison

    options = CompareOptions(
        feedback=feedback,
        hold=hold,
        actuators=actuators,
        sensors=sensors,
        v0=v0,
        horizon=horizon and float(horizon),
        estimate=estimate,
        estimate_tol=estimate_tol,
        reference=reference,
        solver=solver,
        tol=tol,
        fixed_steps=fixed_steps,
        gains=gains,
        fields=fields,
        field_time=field_time,
        plot=plot,
        figures=figures,
        figure_format=figure_format,
        paraview=paraview,
        report=report,
        progress=progress,
    )
    return run_comparison(system, rom, u, times, options)
