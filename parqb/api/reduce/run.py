"""The stages of a reduction, whatever its method."""

import os
import warnings
from collections.abc import Iterator, Set
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from parqb.api.keywords import is_path
from parqb.api.loading import SystemFile, sizes
from parqb.api.reduce.planning import Allocation, Planner, check_order, memory_warnings
from parqb.api.reduce.report import conclude
from parqb.api.reduce.result import Result
from parqb.api.reduce.saving import check_files, save_results
from parqb.api.source import Source, SystemLike, communicator_of, in_units_of, resolved
from parqb.api.system import LinearisedSystem, prepared
from parqb.errors import InputError, ParqbWarning
from parqb.files import PathLike
from parqb.io.checkpoint import Checkpoint
from parqb.io.outputs import write_json
from parqb.launcher import NETWORK_VARIABLE, network_is_unsafe
from parqb.linearised.dynamics import without_nonlinear_terms
from parqb.linearised.steady import linearised
from parqb.linearised.structure import pencil_of
from parqb.parallel.failure import on_root
from parqb.parallel.lifetime import owned
from parqb.parallel.machine import BlasThreads
from parqb.parallel.messenger import Messenger
from parqb.parallel.runtime import Comm
from parqb.parallel.stopping import StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.reducers.checked.balanced import Balanced
from parqb.reducers.checked.sources import is_linear
from parqb.reducers.checked.tqb_irka import CheckedTqbIrka
from parqb.reducers.interface import Job, Reducer
from parqb.reducers.options import Options
from parqb.reducers.tqb_irka.reducer import TqbIrka
from parqb.reducers.training.enriched import Enriched
from parqb.reducers.training.pod import Pod
from parqb.solvers.farm import Farm
from parqb.spectrum.verdict import assess_stability

_THREADED_FROM_ORDER = 48
_USED_BY_ALL = {"order", "method", "discount", "stability_check", "solver", "groups", "memory", "max_time"}
_USED_BY_ALL |= {"output", "report", "handle_signals", "progress", "linear"}


def choose_reducer(method: str | Reducer | None, options: Options, given: Set[str]) -> Reducer:
    """The method that the keywords ask for. `given` names those that are not at their defaults."""
    if isinstance(method, Reducer):
        reducer = method
    elif not isinstance(method, str | None):
        raise InputError(f"`method` must be a name or a Reducer, not a {type(method).__name__}")
    elif method == "pod":
        reducer = Pod()
    elif method == "balanced" or options.error is not None:
        reducer = CheckedTqbIrka() if method == "tqb-irka" else Balanced()
    elif options.train or options.snapshots or options.pod_modes or options.train_time:
        reducer = Enriched()
    else:
        reducer = TqbIrka()
    if options.order is None and "error" not in reducer.uses:
        raise InputError("give the number of states with `order`, or the accuracy with `error`")
    if (
        refused := given
        & {"error", "amplitude", "bandwidth", "horizon", "check", "train_runs"} - reducer.uses
    ):
        raise InputError(
            f"the method {reducer.name} cannot use `{min(refused)}` here. Add `method='balanced'`, or ask "
            "for an `error` by that method or by tqb-irka"
        )
    return reducer


def _with_files_of_rank_0(comm: Comm, options: Options) -> Options:
    """A script may well name its files on rank 0 alone, but all ranks take part in reading and writing."""

    def shared(path: PathLike | None) -> PathLike | None:
        name = comm.bcast(None if path is None else os.fspath(path))
        return name if path is None or name is None else path

    init, runs = options.init, comm.bcast(len(options.train_runs))
    return replace(
        options,
        output=shared(options.output),
        report=shared(options.report),
        checkpoint=shared(options.checkpoint),
        reference=shared(options.reference),
        plot=shared(options.plot),
        snapshots=shared(options.snapshots),
        train_runs=[None] * runs if comm.rank and runs else options.train_runs if runs else (),
        init=comm.bcast(os.fspath(init) if isinstance(init, str | os.PathLike) else None) or init,
    )


@contextmanager
def _opened(system: SystemLike, options: Options, watch: Stopwatch) -> Iterator[Source]:
    """The system, once the run's own files are checked."""
    comm = communicator_of(system)
    on_root(comm, lambda: check_files(options, [system] if is_path(system) else []))
    with ExitStack() as stack:
        with watch.phase("loading" if is_path(system) else "other"):
            source = stack.enter_context(resolved(system))
        if source.file is not None:
            Messenger(comm, options.progress)(sizes(source.handle))
        yield stack.enter_context(in_units_of(source, options.checkpoint, options.reference))


def _planner(
    source: Source, reducer: Reducer, options: Options, given: Set[str], ranks: Allocation, keep_bases: bool
) -> Planner:
    """Whatever does not suit the system or the ranks is refused here, before any solve."""
    system, tell = source.system, Messenger(source.system.comm)
    if options.linear:
        system = without_nonlinear_terms(system)
    if options.solver == "auto" and isinstance(source.handle, LinearisedSystem):
        options = replace(options, solver=source.handle._solver)
    check_order(system, options, ranks)
    if ranks.share.nodes > 1 and on_root(system.comm, network_is_unsafe):
        tell.warn(
            "MPI was started before parqb was imported, with a network module (UCX) on which the bundled "
            f"MPICH hangs between nodes. Import parqb before mpi4py, or set {NETWORK_VARIABLE}=ofi"
        )
    if options.plot is not None and "plot" in reducer.uses:
        from parqb.plots.style import check_format

        check_format(options.plot)
    options = reducer.validate(system, options)
    used = _USED_BY_ALL | (reducer.uses - reducer.unused(system, options))
    if idle := system.comm.bcast(sorted(given - used)):
        tell.warn(f"this run of the method {reducer.name} does not use {', '.join(f'`{n}`' for n in idle)}")
    return Planner(system, reducer, options, ranks, keep_bases)


def run_reduction(
    system: SystemLike, method: str | Reducer | None, options: Options, given: Set[str]
) -> Result:
    comm, watch = communicator_of(system), Stopwatch()
    options = _with_files_of_rank_0(comm, options)
    given = given - {"train_runs"} | ({"train_runs"} if options.train_runs else set())
    reducer, stop = choose_reducer(method, options, given), StopRequest(watch, options.max_time)
    with ExitStack() as stack:
        if options.handle_signals:
            stack.enter_context(stop.listening())
        source = stack.enter_context(_opened(system, options, watch))
        # Only the command passes a `SystemFile`, and it has no use for the bases in memory.
        keep_bases = not isinstance(system, SystemFile)
        planner = _planner(source, reducer, options, given, Allocation.of_job(comm), keep_bases)
        job = _prepare(stack, source, planner, stop)
        with watch.span("method"):
            outcome = reducer.run(job)
        layout = planner.describe(job.farm.plan, outcome.rom.order)
        result = conclude(job, reducer.name, source, options, outcome, layout)
        save_results(result, job.dynamics, outcome, options)
        if (plot := options.plot) is not None and "plot" in reducer.uses:
            on_root(comm, lambda: _draw(result.report, plot))
        for message in result.report["warnings"]:
            job.tell.warn(message)
    return result


def _prepare(stack: ExitStack, source: Source, planner: Planner, stop: StopRequest) -> Job:
    system, reducer, options, watch = planner.system, planner.reducer, planner.options, stop.watch
    comm, footprint = system.comm, reducer.footprint(system, options)
    tell, threads = Messenger(comm, options.progress), BlasThreads(comm)
    stack.enter_context(threads.limited(threads.spare if footprint.order >= _THREADED_FROM_ORDER else 1))
    checkpoint, assumed = None, reducer.assumes_stability
    check = options.stability_check and (assumed or is_linear(system))
    if options.checkpoint is not None and "checkpoint" in reducer.uses:
        checkpoint = stack.enter_context(Checkpoint(options.checkpoint, system, reducer.name, options.order))
    with watch.phase("preparation"):
        dynamics = stack.enter_context(
            prepared(
                source.handle,
                options.solver,
                options.memory,
                whole_range=reducer.covers_reynolds_range,
                progress=options.progress,
            )
        )
    if options.linear:
        dynamics = dynamics.linear_part()
    stop.check(comm)
    with watch.phase("preparation"):
        plan = planner.plan(dynamics.pencil)
        farm = stack.enter_context(Farm(dynamics.pencil, plan, watch, stop.check))
    tell(f"{plan.solver} solver, {plan.groups} group(s) on {comm.size} rank(s)")
    for message in memory_warnings(planner.describe(plan)):
        tell.warn(message)
    if check:
        with watch.phase("preparation"):
            farm.set_up()
    with watch.phase("stability_check"):
        stability = assess_stability(
            dynamics,
            options.discount,
            check,
            checkpoint,
            tell,
            farm,
            assumed=assumed,
            heed=lambda: stop.check(comm),
        )
    farm.free_work_space()
    if checkpoint is not None and checkpoint.exists:
        tell(f"resuming from {checkpoint.path}")
    checkpoint = stability.recorded_in(checkpoint)
    rightmost, discount, searched_to, modes = stability
    return Job(
        dynamics, options, farm, discount, rightmost, watch, stop, tell, checkpoint, searched_to, modes
    )


def _draw(report: dict[str, Any], path: PathLike) -> None:
    """A picture is no reason to withhold the result."""
    from parqb.plots.figures import error_against_order

    try:
        target = report["target"]["error"]
        error_against_order(report, max(target) if isinstance(target, list) else target, path)
    except InputError as failure:
        warnings.warn(f"the plot was not drawn: {failure}", ParqbWarning, stacklevel=2)


def preview(
    system: SystemLike, method: str | None, options: Options, given: Set[str], ranks: Allocation
) -> dict[str, Any]:
    """The layout that `run_reduction` would use on these ranks, found without any solve."""
    reducer = choose_reducer(method, options, given)
    with _opened(system, options, Stopwatch()) as source:
        inside = source.system
        options = replace(options, output=options.output or "rom.h5")  # The real run will name one.
        planner = _planner(source, reducer, options, given, ranks, keep_bases=False)
        jacobian = linearised(inside, inside.velocity.probe(0)[:, 0])  # Any velocity gives the pattern.
        with owned(jacobian):
            layout = planner.describe(planner.plan(pencil_of(inside, jacobian)))
        for message in memory_warnings(layout):
            Messenger(inside.comm).warn(message)
        if (report := options.report) is not None:
            on_root(inside.comm, lambda: write_json(report, layout))
    return layout
