"""The steps of `parqb.compare`. Only rank 0 reads the reduced model."""

import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.fields import FieldRecorder
from parqb.analysis.frequency import plotted_gains
from parqb.analysis.provenance import check_origin, check_sizes, with_names_of
from parqb.analysis.simulation import SYSTEM_TOLERANCE, Sample, start_of
from parqb.api.compare.baselines import full_simulation, reference_run
from parqb.api.compare.loop import OwnLoop, Replay
from parqb.api.compare.result import Comparison
from parqb.api.compare.stretches import ModelRuns, stretches_of
from parqb.api.loading import SystemFile, sizes
from parqb.api.source import Source, SystemLike, communicator_of, in_units_of, resolved
from parqb.api.system import prepared
from parqb.errors import InputError, ParqbWarning
from parqb.files import PathLike, check_outputs, make_folder, paths_in
from parqb.io.outputs import write_json
from parqb.io.paraview import INDEX, series_files
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root, together
from parqb.parallel.machine import BlasThreads
from parqb.parallel.messenger import Messenger
from parqb.rom.model import ONE_REYNOLDS_NUMBER, ReducedModel, load_rom
from parqb.rom.simulation import MODEL_TOLERANCE
from parqb.signals.input import input_on
from parqb.stepping.adaptive import checked_tolerance
from parqb.stepping.esdirk import checked_times
from parqb.stepping.forcing import NOT_A_FUNCTION, Channels, Feedback, Forcing, Wiring
from parqb.stepping.global_error import global_error_warning
from parqb.system.distributed import DistributedSystem

_FULL_SIZE_ARRAYS: dict[str, Any] = dict.fromkeys(
    ("V", "W", "v_steady", "Omega", "coordinates", "components")
)


@dataclass(frozen=True, kw_only=True)
class CompareOptions:
    """`parqb.compare` describes them."""

    feedback: Feedback | None
    hold: str
    actuators: Channels
    sensors: Channels
    v0: ArrayLike | None
    horizon: float | None
    estimate: bool
    estimate_tol: float | None
    reference: PathLike | None
    solver: str
    tol: float | None
    fixed_steps: bool
    gains: bool
    fields: bool
    field_time: float | None
    plot: PathLike | None
    figures: PathLike | None
    figure_format: str
    paraview: PathLike | None
    report: PathLike | None
    progress: Callable[[str], None] | None

    @property
    def draws_fields(self) -> bool:
        return self.fields or self.plot is not None or self.figures is not None

    @property
    def figure_paths(self) -> list[Path]:
        names = (f"{name}.{self.figure_format}" for name in ("response", "fields"))
        return [] if self.figures is None else [Path(self.figures, name) for name in names]


def _check_request(options: CompareOptions, times: np.ndarray, sources: list[PathLike]) -> None:
    checked_tolerance(options.tol, options.fixed_steps, SYSTEM_TOLERANCE)
    if options.field_time is not None and not times[0] <= options.field_time <= times[-1]:
        raise InputError(f"`field_time` must be from {times[0]:g} to {times[-1]:g}, not {options.field_time}")
    if options.field_time is not None and not options.draws_fields:
        warnings.warn("`field_time` is ignored, because no fields are drawn", ParqbWarning, stacklevel=4)
    if options.horizon is not None and options.estimate:
        raise InputError("`horizon` needs the flow's own states. Leave `estimate` out, to simulate it")
    if options.estimate and (options.feedback is not None or options.v0 is not None):
        raise InputError(
            "an `estimate` is for a given input, from the system's own start. Leave it out, to simulate with "
            "`feedback` or `v0`"
        )
    if options.feedback is not None and not callable(options.feedback):
        raise InputError(NOT_A_FUNCTION)
    stretches_of(times, options.horizon)
    if options.estimate and len(times) < 2:
        raise InputError("an `estimate` needs at least two times")
    if not options.estimate and (options.estimate_tol or options.reference):
        raise InputError("`estimate_tol` and `reference` need `estimate=True`")
    if options.figure_format != "png" and options.figures is None:
        warnings.warn("`figure_format` is ignored without `figures`", ParqbWarning, stacklevel=4)
    if options.plot is not None:
        from parqb.plots.style import check_format

        check_format(options.plot)
    for folder in (options.figures, options.paraview):
        if folder is not None:
            make_folder(folder)
    series = [] if options.paraview is None else series_files(Path(options.paraview))
    check_outputs([options.plot, options.report, options.reference, *options.figure_paths, *series], sources)


def _has_fields(system: DistributedSystem, rom: ReducedModel, options: CompareOptions) -> bool:
    """A plot goes without fields that cannot be drawn, but a keyword that asks for them is refused."""
    places = system.mesh or system.coordinates
    needs = {"a mesh or the array `coordinates` in the system": places, "a model with its basis V": rom.V}
    missing = [what for what, array in needs.items() if array is None]
    for keyword in ("paraview", "field_time", "fields"):
        if missing and getattr(options, keyword) is not None and getattr(options, keyword) is not False:
            raise InputError(f"`{keyword}` needs {missing[0]}. Leave `{keyword}` out")
    return not missing and (options.draws_fields or options.paraview is not None)


def _runs(
    source: Source,
    dynamics: Dynamics,
    rom: ReducedModel,
    u: object,
    times: np.ndarray,
    options: CompareOptions,
) -> tuple[ModelRuns, Forcing, np.ndarray, np.ndarray]:
    """The model's runs; and the flow's input, its first w, and the times at which it is needed.

    The first stretch runs at once where it can, so that a model's failure shows before the long simulation.
    """
    comm, handle, feedback = dynamics.comm, source.handle, options.feedback
    names = handle.input_names, handle.output_names
    wiring = on_root(comm, lambda: Wiring.of(options.hold, options.actuators, options.sensors, *names))
    closed, projects = comm.bcast((feedback is not None, options.v0 is not None))
    stretches = on_root(comm, lambda: stretches_of(times, options.horizon, closed))
    replay = Replay(cast(Feedback, feedback)) if closed and options.horizon is not None else None
    flow, w0 = start_of(dynamics, u, times, replay or feedback, wiring, options.v0)
    own = OwnLoop(flow, feedback, handle)
    forcing_at = own.forcing if replay is None else replay.forcings(flow, times, dynamics.system.outputs)
    tol = checked_tolerance(options.tol, options.fixed_steps, MODEL_TOLERANCE)
    model = ModelRuns(dynamics, rom, forcing_at, times, stretches, tol, projects)
    if replay is None:
        model.heed(times[0], w0)
        if closed:
            on_root(comm, lambda: own.check_unshared(times, model.outputs, model.inputs))
    return model, flow, w0, np.union1d(times, [stretch[0] for stretch in stretches])


def _read_ahead(steps: Iterator[Sample], times: np.ndarray, lead: float | None) -> Iterator[Sample]:
    """Each sample, once all up to `lead` later have been made."""
    waiting = deque[tuple[float, Sample]]()
    for t, sample in zip(times, steps, strict=True):
        waiting.append((t, sample))
        while waiting and (lead is None or t > waiting[0][0] + lead):
            yield waiting.popleft()[1]
    yield from (sample for _, sample in waiting)


def _timed(steps: Generator[Sample, None, None], seconds: list[float]) -> Generator[Sample, None, None]:
    """Appends the time that each step took."""
    with closing(steps):
        resumed = time.perf_counter()
        for sample in steps:
            seconds.append(time.perf_counter() - resumed)
            yield sample
            resumed = time.perf_counter()


def _compare(
    source: Source, rom: ReducedModel, u: object, times: np.ndarray, options: CompareOptions
) -> Comparison:
    system, file, comm = source.system, source.file, source.system.comm
    tell = Messenger(comm, options.progress)
    tell(sizes(source.handle))
    on_root(comm, lambda: check_sizes(system, rom))
    has_fields = on_root(comm, lambda: _has_fields(system, rom, options))
    with together(comm):
        signal = input_on(times, u, system.inputs, system.input_names)

    with prepared(source.handle, options.solver, progress=options.progress) as dynamics:
        check_origin(dynamics, rom, file, None if file is None else file.keywords.get("inputs"))
        model, flow, w0, needed = _runs(source, dynamics, rom, signal, times, options)
        reduced, inputs = model.outputs, np.empty_like(model.inputs)
        recorder = None
        if has_fields:
            recorder = FieldRecorder(
                dynamics,
                times,
                lambda step: rom.velocity(model.states[step], model.inputs[step]),
                plotted=options.draws_fields,
                field_time=options.field_time,
                paraview=options.paraview,
            )
        full, began = np.empty_like(reduced), time.perf_counter()
        if options.estimate:
            baseline = reference_run(
                dynamics, signal, times, reduced, options.estimate_tol, options.reference, tell, has_fields
            )
        else:
            tol = checked_tolerance(options.tol, options.fixed_steps, SYSTEM_TOLERANCE)
            baseline = full_simulation(dynamics, flow, w0, needed, tol, tell)
        seconds = [time.perf_counter() - began]
        with closing(_timed(baseline.steps, seconds)) as steps:
            # The model can be given the input of the flow's loop only once that is known.
            ahead = flow.closed_loop and options.horizon is not None
            for t, sample in zip(
                needed, _read_ahead(steps, needed, options.horizon if ahead else None), strict=True
            ):
                model.heed(t, sample.w)
                if times[step := int(np.searchsorted(times, t))] == t:
                    full[step], inputs[step] = sample.y, sample.u
                    if recorder is not None:
                        recorder.record(step, sample.w, sample.u)
        if (model_tol := checked_tolerance(options.tol, options.fixed_steps, MODEL_TOLERANCE)) is not None:
            # Where the two agree at all, the steps' errors grow in the system as they do in the model.
            tol = options.tol or (model_tol if options.estimate else SYSTEM_TOLERANCE)
            if doubt := global_error_warning(model.step_error * tol / model_tol, tol):
                tell.warn(doubt)
        return Comparison(
            rom=on_root(comm, lambda: with_names_of(system, replace(rom, **_FULL_SIZE_ARRAYS))),
            n_v=system.n_v,
            times=times,
            u=inputs,
            reduced_u=model.inputs,
            full=full,
            reduced=reduced,
            seconds=comm.bcast({"full": sum(seconds), "reduced": model.seconds}),
            steady=dynamics.y0,
            horizon=options.horizon,
            mean_squares=model.mean_squares(full),
            label=baseline.label,
            estimate_uncertainty=baseline.uncertainty,
            settled=baseline.settled,
            fields=None if recorder is None else recorder.fields(),
            gains=plotted_gains(dynamics, rom) if options.gains or options.plot is not None else None,
        )


def _write_files(comparison: Comparison, options: CompareOptions) -> None:
    written: list[PathLike] = [] if options.paraview is None else [Path(options.paraview, INDEX)]
    if options.report is not None:
        write_json(options.report, comparison.report())
        written.append(options.report)
    if options.plot is not None or options.figures is not None:
        from parqb.plots import figures

        if options.plot is not None:
            figures.overview(comparison, options.plot)
            written.append(options.plot)
        drawings = [figures.response] + ([] if comparison.fields is None else [figures.fields])
        for draw, path in zip(drawings, options.figure_paths, strict=False):
            draw(comparison, path)
            written.append(path)
    if options.progress is not None:
        for name in written:
            options.progress(f"wrote {os.fspath(name)}")


def _one_model(rom: ReducedModel | PathLike, system: SystemLike) -> ReducedModel:
    """The model, at the system's Reynolds number if it covers a range."""
    model = load_rom(rom) if isinstance(rom, str | os.PathLike) else rom
    if not isinstance(model, ReducedModel):
        raise InputError(f"`rom` must be a ReducedModel or its file, not a {type(rom).__name__}")
    if model.reynolds_range is not None and isinstance(system, SystemFile) and "reynolds" in system.keywords:
        model = model.at(system.keywords["reynolds"])
    if model.reynolds_range is not None:
        raise InputError(ONE_REYNOLDS_NUMBER.format(*model.reynolds_range))
    return model


def run_comparison(
    system: SystemLike, rom: ReducedModel | PathLike, u: object, times: ArrayLike, options: CompareOptions
) -> Comparison:
    """Check the request, load what is given as a file, compare, and write the files."""
    comm, model = communicator_of(system), cast(ReducedModel, rom)
    grid = on_root(comm, lambda: checked_times(times))
    with together(comm):
        if comm.rank == 0:
            model = _one_model(rom, system)
            for keyword, value in (("horizon", options.horizon), ("v0", options.v0)):
                if value is not None and (model.V is None or model.W is None):
                    raise InputError(
                        f"`{keyword}` needs a model with its bases V and W, to project the flow's states"
                    )
            _check_request(options, grid, paths_in([system, rom, u]))
    with (
        BlasThreads(comm).limited(),
        resolved(system) as given,
        in_units_of(given, None, options.reference) as source,
    ):
        comparison = _compare(source, model, u, grid, options)
    on_root(comm, lambda: _write_files(comparison, options))
    return comparison
