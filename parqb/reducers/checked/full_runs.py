"""Setting up an ensemble of full runs for a job, and choosing between it and the reference model."""

from dataclasses import replace
from typing import Any

import numpy as np

from parqb.checking.ensemble.ensemble import TWINS, Ensemble
from parqb.checking.ensemble.inputs import EnsembleRange
from parqb.checking.ensemble.passes import Compression, Passes
from parqb.checking.ensemble.recorded import FEWEST_PIECES, Recordings, recorded_runs
from parqb.checking.ensemble.storage import GROUP, read_ensemble
from parqb.checking.ensemble.truth import CHECK_DRAWS, FIRST_DRAWS, VARIATIONS, EnsembleTruth
from parqb.checking.ranges import InputRange
from parqb.checking.rates import flow_rates, oscillates
from parqb.checking.reference import storage
from parqb.checking.reference.growth import HOPELESS, Reference
from parqb.checking.reference.nonlinear import NonlinearReference
from parqb.checking.truth import Kept, Truth
from parqb.errors import InputError
from parqb.io.checkpoint import Saved, are_same, digests, is_same_system
from parqb.linearised.dynamics import parameter_range
from parqb.reducers.checked import sources
from parqb.reducers.interface import Footprint, Job
from parqb.reducers.options import Options
from parqb.solvers.grouping import ENSEMBLE_SHIFTS
from parqb.solvers.plan import Plan, plan_farm
from parqb.system.distributed import DistributedSystem

AIM_WITHOUT_TARGET = 1e-2
"""Given only an order, the full runs resolve this error."""

_MOST_ORDER = 120
_COLUMNS, _FEWEST_COLUMNS = 400, 48
"""Of compressed snapshots. The second is the least, however short memory is."""
_COMPRESSION_SHARE = 3e-3
_KEPT_STEP_LENGTHS = 4


def _largest_order(system: DistributedSystem, options: Options) -> int:
    return min(max(_MOST_ORDER, options.order or 0), system.n_v - system.n_p)


def footprint(system: DistributedSystem, options: Options, columns: int = _COLUMNS) -> Footprint:
    order, columns = _largest_order(system, options), min(columns, system.n_v)
    once, in_a_group = Compression(columns, 0.0).vectors(CHECK_DRAWS + TWINS)
    return Footprint(order, ENSEMBLE_SHIFTS, once + 2 * order, vectors_a_group=in_a_group)


def with_recorded_runs(system: DistributedSystem, options: Options) -> Options:
    """Refuse `train_runs` that cannot serve. If nothing else gives the range its inputs, their peaks do."""
    if sources.is_linear(system) or not (runs := recorded_runs(options.train_runs, system)):
        return options
    if parameter_range(system) is not None:
        raise InputError("`train_runs` needs one Reynolds number. Choose it with `reynolds`")
    if options.check == "reference":
        raise InputError("`train_runs` are checked by full runs. Leave `check='reference'` out")
    if options.horizon is None:
        raise InputError(
            "`train_runs` needs a `horizon`: without its feedback, a model follows such a run only for a "
            "while. Give the time over which the controller predicts, or for a stable flow `train_time`"
        )
    peaks = np.max([abs(run.input.values).max(axis=0) for run in runs], axis=0)
    if options.amplitude is None and not options.train and peaks.any():
        return replace(options, amplitude=peaks.tolist())
    return options


def _plan(job: Job) -> tuple[Plan, int]:
    """The groups, and the most columns of snapshots for which memory suffices."""
    system, options, columns = job.dynamics.system, job.options, _COLUMNS
    while True:
        needs = footprint(system, options, columns)
        plan = plan_farm(
            job.dynamics.pencil,
            ENSEMBLE_SHIFTS,
            8 * system.n_v * needs.vectors + 32 * needs.order**3 * system.comm.size,
            solver=job.farm.plan.solver,
            groups=options.groups
            and min(options.groups, FEWEST_PIECES if options.train_runs else VARIATIONS),
            bytes_per_rank=job.farm.plan.usable_bytes_per_rank,
            bytes_a_group=8 * system.n_v * needs.vectors_a_group,
        )
        if columns == _FEWEST_COLUMNS or system.comm.bcast(
            plan.expected_bytes_per_rank <= plan.usable_bytes_per_rank
        ):
            return replace(plan, kept_shifts=min(plan.kept_shifts, _KEPT_STEP_LENGTHS)), columns
        columns = max(3 * columns // 4, _FEWEST_COLUMNS)


def _problem(job: Job) -> dict[str, object]:
    signals = sources.sampled_signals(job.dynamics.system, job.options)
    return sources.problem_of(job, signals) | {"horizon": job.options.horizon or 0}


def _earlier_ensemble(job: Job) -> Saved | None:
    """That of the job's checkpoint; or that of its reference's file, if it was made for the same runs."""
    dynamics, checkpoint, file = job.dynamics, job.checkpoint, job.options.reference
    if checkpoint is not None and checkpoint.values(GROUP):
        return checkpoint.load(_problem(job))[GROUP]
    if checkpoint is not None and checkpoint.exists and not checkpoint.values("reference"):
        raise checkpoint.refusal("of a run without `error`")
    if file is None or (saved := read_ensemble(file, dynamics.velocity)) is None:
        return None
    own, values = digests(dynamics.system), saved.values
    if dynamics.comm.bcast(
        are_same(values["problem"], _problem(job)) and is_same_system(own, values["system"])
    ):
        job.tell(f"going on from the full runs in {file}")
        return saved
    job.tell(f"the full runs in {file} are for other inputs, or another horizon or system")
    return None


def _with_resonance(job: Job, inputs: InputRange) -> EnsembleRange:
    """With the frequency at which the flow answers most, if that is not known yet."""
    resonance = inputs.resonance
    if not resonance and job.rightmost is not None and oscillates(job.rightmost):
        resonance = float(f"{abs(job.rightmost.imag):.3g}")
    elif not resonance and inputs.amplitude is not None:
        low = max(1 / inputs.duration, inputs.bandwidth / 100)
        with job.farm.off_the_record(), job.watch.phase("frequency_response"):
            resonance = flow_rates(job.dynamics, job.farm, low, inputs.bandwidth, job.rightmost).resonance
    return EnsembleRange(**vars(replace(inputs, resonance=resonance)))


def _inputs(
    job: Job, saved: Saved | None, tried: NonlinearReference | None
) -> tuple[EnsembleRange, Reference | None]:
    """Also the reference, if there is one, or if its file or a default needs one."""
    options, reference = job.options, None if tried is None else tried.reference
    signals = sources.sampled_signals(job.dynamics.system, options)
    open_ended = saved is None and None in (options.bandwidth, options.train_time)
    if reference is None and (options.reference is not None or open_ended):
        reference = sources.first_reference(job)
    if saved is not None:
        known = replace(options, bandwidth=saved.values["bandwidth"], train_time=saved.values["duration"])
        inputs = sources.input_range(replace(job, options=known), None, signals)
        return EnsembleRange(**vars(replace(inputs, resonance=saved.values["resonance"]))), reference
    if tried is not None:
        return _with_resonance(job, tried.draws.inputs), reference
    start = None if reference is None else sources.coarse_model(reference)
    return _with_resonance(job, sources.input_range(job, start, signals)), reference


def _ensemble_truth(job: Job, saved: Saved | None, tried: NonlinearReference | None = None) -> EnsembleTruth:
    dynamics, options = job.dynamics.solved_by(job.farm.plan.solver), job.options
    inputs, reference = _inputs(job, saved, tried)
    job.farm.free_solver()
    draws, aim = sources.draws_for(job, inputs, announce=tried is None), options.target or AIM_WITHOUT_TARGET
    draws.time_error = min(draws.time_error, aim / 10)
    plan, columns = _plan(job)
    # Without a constraint the system may be a lifted one, whose models need even its weakest directions.
    share = _COMPRESSION_SHARE * (dynamics.system.n_p > 0)
    compression = Compression(min(columns, dynamics.system.n_v), share * aim)
    passes, recordings = Passes(dynamics, plan, compression, job.stop, job.tell), None
    runs = recorded_runs(options.train_runs, dynamics.system)
    if runs:
        inputs.recorded.extend(run.input for run in runs)
        recordings = Recordings(runs, draws, lambda t: job.stop.check(dynamics.comm))
    ensemble, recorded = Ensemble(dynamics, draws, passes, aim, recordings), [run.digest() for run in runs]
    if saved is not None:
        same = dynamics.comm.bcast(are_same(saved.values.get("train_runs", []), recorded))
        if not same and job.checkpoint is not None and job.checkpoint.values(GROUP):
            raise job.checkpoint.refusal("with other `train_runs`")
        ensemble.restore(saved, same)
    values: dict[str, Any] = {name: getattr(inputs, name) for name in ("bandwidth", "duration", "resonance")}
    values |= {"problem": _problem(job), "system": digests(dynamics.system), "train_runs": recorded}

    def state() -> Saved:
        own = ensemble.saved()
        return own._replace(values=own.values | values)

    def save() -> None:
        assert job.checkpoint is not None
        with job.watch.phase("checkpoint"):
            job.checkpoint.save(values["problem"], {GROUP: state()})

    def keep() -> Kept | None:
        if reference is None:
            return None
        return Kept(storage.as_model(reference), reference.galerkin.bases, state())

    ensemble.save = save if job.checkpoint is not None else None
    if ensemble.training is None:
        first = inputs.corners + FIRST_DRAWS
        job.tell(
            f"the expected cost is {first + CHECK_DRAWS} runs of the full system and {first} adjoints, in "
            f"{plan.groups} group(s) and at most {plan.expected_bytes_per_rank / 2**30:.2g} GiB of arrays a "
            f"rank. A check that fails adds {VARIATIONS + CHECK_DRAWS} runs and {VARIATIONS} adjoints"
        )
    if recordings is not None and ensemble.recorded is None:
        job.tell(f"the recorded runs are stepped through once, and add {len(recordings.numbers)} adjoints")
    return EnsembleTruth(ensemble, _largest_order(dynamics.system, options), job.watch, keep)


def first_truth(job: Job) -> Truth:
    """The ensemble if it is asked for, is at hand, or is sure to be needed. Otherwise the reference."""
    if not sources.may_run_in_full(job.dynamics.system, job.options):
        if job.checkpoint is not None and job.checkpoint.values(GROUP):
            raise job.checkpoint.refusal("of full runs, which `check='reference'` rules out")
        return sources.reference_truth(job)
    saved = _earlier_ensemble(job)
    if job.options.train_runs:
        if job.checkpoint is not None and job.checkpoint.values("reference"):
            raise job.checkpoint.refusal("without `train_runs`")
        if job.options.check == "auto":
            job.tell("the reference model cannot follow recorded runs: checking by full runs")
    elif saved is None and job.options.check == "auto":
        if not (oscillates(job.rightmost) and job.options.horizon):
            return sources.reference_truth(job)
        job.tell("no reference model settles on a flow that oscillates by itself: checking by full runs")
    return _ensemble_truth(job, saved)


def gave_up(job: Job, truth: Truth) -> bool:
    """Whether this truth is a reference that will not settle, and full runs may take its place."""
    return (
        isinstance(truth, NonlinearReference)
        and truth.stopped_by in HOPELESS
        and sources.may_run_in_full(job.dynamics.system, job.options)
    )


def instead_of(job: Job, truth: Truth) -> EnsembleTruth:
    assert isinstance(truth, NonlinearReference)
    job.tell(
        f"the reference model will not settle (stopped by {truth.stopped_by}): changing over to full runs"
    )
    return _ensemble_truth(job, None, truth)
