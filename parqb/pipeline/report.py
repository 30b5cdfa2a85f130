"""What a reduction says about itself: in its report, and in the model's file."""

import math
import os
from collections import Counter
from dataclasses import fields
from numbers import Number
from typing import Any

import numpy as np

from parqb.parallel.failure import on_root
from parqb.parallel.machine import peak_memory
from parqb.pipeline.job import Job
from parqb.pipeline.planning import describe
from parqb.pipeline.result import Result, versions
from parqb.reduction.iteration import Outcome
from parqb.reduction.settings import Settings
from parqb.rom.model import ReducedModel


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, str | Number) else type(value).__name__


def conclude(job: Job, settings: Settings, outcome: Outcome, rom: ReducedModel) -> Result:
    """Record the run in `rom`, and write its report."""
    system, plan, watch, rightmost = job.dynamics.system, job.farm.plan, job.watch, job.rightmost
    comm, records, full = system.comm, outcome.history.records, outcome.history.full_records
    abscissa = on_root(comm, lambda: float(rom.poles()[0].real))
    given = {field.name: _plain(getattr(settings, field.name)) for field in fields(settings)}
    found = {
        "converged": outcome.converged,
        "stable": abscissa < 0,
        "stopped_by": outcome.stopped_by,
        "input_scale": given["input_scale"] or 1.0,
        "discount": job.discount,
        "solver": plan.solver,
        "ranks": comm.size,
        **outcome.chosen,
    }
    rom.history, rom.settings, rom.versions = outcome.history.columns(), given | found, versions()

    seconds = comm.allgather({**watch.seconds, "sweeps": job.sweep_seconds, "total": watch.elapsed()})
    report = found | describe(system, plan, given["order"])
    report |= {
        "seed": given["seed"],
        "plain": given["plain"],
        "first_objective": records[0].objective if records and math.isfinite(records[0].objective) else None,
        "iterations": len(records),
        "full_sweeps": len(full),
        "pole_change": full[-1].pole_change if full else None,
        "abscissa": abscissa,
        "stable_with_discount": abscissa < job.discount,
        "system_stable": None if rightmost is None else rightmost.real < 0,
        "system_rightmost": None if rightmost is None else [rightmost.real, rightmost.imag],
        "seconds": seconds[0],
        "seconds_by_rank": seconds,
        "full_sweep_seconds": [record.seconds for record in full],
        "counts": dict(job.farm.counts() + sum(comm.allgather(watch.counts), Counter())),
        "peak_rss_bytes": comm.allgather(peak_memory()),
        "versions": rom.versions,
    }
    return Result(rom, outcome.converged, abscissa < 0, len(records), len(full), report)


def complaints(result: Result) -> list[str]:
    """Why the model is imperfect, if it is. An unstable system may have an unstable model."""
    report, found = result.report, []
    if not result.converged:
        kept = "the best stable iterate" if report["stable_with_discount"] else "the last iterate"
        found.append(
            f"not converged: stopped by {report['stopped_by']} after {result.iterations} iteration(s), "
            f"keeping {kept}. Go on from it with --init or --checkpoint"
        )
    if report["system_stable"]:
        acceptable = result.stable
    else:
        acceptable = report["stable_with_discount"] or (
            report["system_stable"] is False and not report["discount"]
        )
    if not acceptable:
        found.append("the model is not stable. Try another --seed or order, or a smaller --input-scale")
    return found
