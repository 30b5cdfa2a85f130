"""`parqb.reduce`: from a system to a reduced model."""

import math
import os
import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import fields, replace
from numbers import Number
from typing import Any

from parqb.errors import InputError, ParqbWarning
from parqb.parallel.failure import on_root
from parqb.parallel.machine import BlasThreads, peak_memory
from parqb.parallel.timing import Stopwatch
from parqb.pipeline.checks import checked_settings
from parqb.pipeline.job import Job, Messenger, Progress
from parqb.pipeline.planning import describe, plan_reduction
from parqb.pipeline.result import Result, versions, with_fields
from parqb.pipeline.stability import assess_stability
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
    result = run_reduction(system, Settings(order=order, **options), progress, Stopwatch())
    if system.comm.rank == 0:
        for complaint in complaints(result):
            warnings.warn(complaint, ParqbWarning, stacklevel=2)
    return result


def complaints(result: Result) -> list[str]:
    report, found = result.report, []
    if not result.converged:
        kept = "the best stable iterate" if report["stable_with_discount"] else "the last iterate"
        found.append(
            f"not converged: stopped by {report['stopped_by']} after {result.iterations} iteration(s), "
            f"keeping {kept}. Go on from it with --init or --checkpoint"
        )
    if not report["stable_with_discount"] or (not result.stable and report["system_stable"]):
        if report["system_stable"] is False and not report["discount"]:
            return found
        found.append("the model is not stable. Try another --seed or order, or a smaller --input-scale")
    return found


def _bases(job: Job, settings: Settings) -> Outcome:
    if carries_initial_state(job.dynamics, settings.order):
        if settings.order == 1:
            raise InputError(
                "one state carries v0, so the order must be at least 2. Raise -r, or leave v0 out"
            )
        settings = replace(settings, order=settings.order - 1)
    if not settings.trained:
        return job.iterate(settings)
    from parqb.pipeline.training import trained_bases

    return trained_bases(job, settings)


def _recorded(settings: Settings) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value if value is None or isinstance(value, str | Number) else type(value).__name__

    return {field.name: plain(getattr(settings, field.name)) for field in fields(settings)}


def run_reduction(
    system: QBSystem, settings: Settings, progress: Progress | None, watch: Stopwatch
) -> Result:
    comm, order = system.comm, settings.order
    tell, stop, threads = Messenger(comm, progress), StopRequest(watch, settings.max_time), BlasThreads(comm)
    with ExitStack() as stack:
        stack.enter_context(stop.listening())
        stack.enter_context(threads.limited(threads.spare if order >= _THREADED_FROM_ORDER else 1))
        settings = checked_settings(system, settings)
        if settings.trained:
            from parqb.pipeline.training import check_training

            check_training(system, settings)
        checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, system, order)
        with watch.phase("preparation"):
            dynamics = stack.enter_context(Dynamics(system, settings.solver))
        stop.check(comm)
        with watch.phase("stability_check"):
            stability = assess_stability(dynamics, settings, checkpoint, tell)
        with watch.phase("preparation"):
            plan = plan_reduction(system, dynamics.pencil, settings)
            farm = Farm(dynamics.pencil, plan, watch, stop.check)
        with farm:
            resuming = (
                f", resuming from {checkpoint.path}" if checkpoint is not None and checkpoint.exists else ""
            )
            tell(f"{plan.solver} solver, {plan.groups} group(s) on {comm.size} rank(s){resuming}")
            job = Job(dynamics, farm, stability.discount, watch, stop, tell, checkpoint, stability.rightmost)
            outcome = _bases(job, settings)
            counts = farm.counts() + sum(comm.allgather(watch.counts), Counter())
        with watch.phase("model"):
            rom, bases = project_model(dynamics, outcome.bases, order)
            abscissa = on_root(comm, lambda: float(rom.poles()[0].real))
            chosen = {
                "input_scale": settings.input_scale or 1.0,
                "discount": stability.discount,
                **outcome.chosen,
            }
            verdict = {
                "converged": outcome.converged,
                "stable": abscissa < 0,
                "stopped_by": outcome.stopped_by,
            }
            rom.history, rom.versions = outcome.history.columns(), versions()
            rom.settings = (
                _recorded(settings) | chosen | verdict | {"solver": plan.solver, "ranks": comm.size}
            )
            rom = with_fields(rom, dynamics, bases)

    records, full = outcome.history.records, outcome.history.full_records
    rightmost = stability.rightmost
    seconds = comm.allgather({**watch.seconds, "sweeps": job.sweep_seconds, "total": watch.elapsed()})
    report = verdict | chosen | describe(system, plan, order)
    report |= {
        "seed": settings.seed,
        "plain": settings.plain,
        "first_objective": records[0].objective if records and math.isfinite(records[0].objective) else None,
        "iterations": len(records),
        "full_sweeps": len(full),
        "pole_change": full[-1].pole_change if full else None,
        "abscissa": abscissa,
        "stable_with_discount": abscissa < stability.discount,
        "system_stable": None if rightmost is None else rightmost.real < 0,
        "system_rightmost": None if rightmost is None else [rightmost.real, rightmost.imag],
        "seconds": seconds[0],
        "seconds_by_rank": seconds,
        "full_sweep_seconds": [record.seconds for record in full],
        "counts": dict(counts),
        "peak_rss_bytes": comm.allgather(peak_memory()),
        "versions": rom.versions,
    }
    return Result(rom, outcome.converged, abscissa < 0, len(records), len(full), report)
