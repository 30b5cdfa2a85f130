"""`parqb.reduce`: from a system to a reduced model."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from parqb.errors import InputError, ParqbWarning
from parqb.parallel.machine import BlasThreads
from parqb.parallel.timing import Stopwatch
from parqb.pipeline.checks import checked_settings
from parqb.pipeline.job import Job, Messenger, Progress
from parqb.pipeline.planning import describe, memory_warnings, plan_reduction
from parqb.pipeline.report import complaints, conclude
from parqb.pipeline.result import Result, with_fields
from parqb.pipeline.stability import assess_stability
from parqb.pipeline.training import check_training, trained_bases
from parqb.preparation.dynamics import Dynamics
from parqb.reduction.checkpoint import Checkpoint
from parqb.reduction.iteration import Outcome
from parqb.reduction.projection import carries_initial_state, project_model
from parqb.reduction.settings import Settings
from parqb.reduction.stopping import StopRequest
from parqb.solvers.farm import Farm
from parqb.system.qb_system import QBSystem

_THREADED_FROM_ORDER = 48


def reduce(system: QBSystem, order: int, *, progress: Progress | None = None, **options: Any) -> Result:
    """Reduce `system` to `order` states by TQB-IRKA (Benner and Goyal, Algorithm 3). All ranks call this.

    The options are the flags of `parqb reduce`, with underscores: tol, model_tol, max_iter, seed, init,
    plain, input_scale, discount, stability_check, solver, groups, memory, checkpoint, max_time, method,
    train, train_time, train_steps, snapshots and pod_modes. `progress` is called on rank 0 with a line of
    text or the record of a sweep.

    A model that is not converged, or not stable though the system is, comes with a `ParqbWarning`. Where
    the bases would take over 1 GiB on all ranks together, only rank 0's model has them, and only it saves.
    """
    settings = Settings(order=order, **options)
    stop = StopRequest(Stopwatch(), settings.max_time)
    with stop.listening():
        result = run_reduction(system, settings, progress, stop)
    if system.comm.rank == 0:
        for complaint in complaints(result):
            warnings.warn(complaint, ParqbWarning, stacklevel=2)
    return result


def _bases(job: Job, settings: Settings) -> Outcome:
    if carries_initial_state(job.dynamics, settings.order):
        if settings.order == 1:
            raise InputError(
                "one state carries v0, so the order must be at least 2. Raise -r, or leave v0 out"
            )
        settings = replace(settings, order=settings.order - 1)
    return trained_bases(job, settings) if settings.trained else job.iterate(settings)


def run_reduction(
    system: QBSystem, settings: Settings, progress: Progress | None, stop: StopRequest
) -> Result:
    comm, order, watch = system.comm, settings.order, stop.watch
    tell, threads = Messenger(comm, progress), BlasThreads(comm)
    with ExitStack() as stack:
        stack.enter_context(threads.limited(threads.spare if order >= _THREADED_FROM_ORDER else 1))
        settings = checked_settings(system, settings)
        if settings.trained:
            check_training(system, settings)
        checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, system, order)
        with watch.phase("preparation"):
            budget = None if settings.memory is None else settings.memory * 2**30 * comm.size
            dynamics = stack.enter_context(Dynamics(system, settings.solver, budget))
        stop.check(comm)
        with watch.phase("stability_check"):
            stability = assess_stability(dynamics, settings, checkpoint, tell)
        with watch.phase("preparation"):
            plan = plan_reduction(system, dynamics.pencil, settings)
            farm = stack.enter_context(Farm(dynamics.pencil, plan, watch, stop.check))
        tell(f"{plan.solver} solver, {plan.groups} group(s) on {comm.size} rank(s)")
        for message in memory_warnings(describe(system, plan, order)):
            tell.warn(message)
        if checkpoint is not None and checkpoint.exists:
            tell(f"resuming from {checkpoint.path}")
        job = Job(dynamics, farm, stability.discount, watch, stop, tell, checkpoint, stability.rightmost)
        outcome = _bases(job, settings)
        farm.free_solver()
        with watch.phase("model"):
            rom, bases = project_model(dynamics, outcome.bases, order)
            rom = with_fields(rom, dynamics, bases)
        return conclude(job, settings, outcome, rom)
