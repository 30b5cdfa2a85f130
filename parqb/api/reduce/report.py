"""What a reduction says about itself: in its report, and in the model's file."""

import os
from collections import Counter
from numbers import Number
from typing import Any

import numpy as np

from parqb.analysis.provenance import with_names_of
from parqb.api.reduce.result import Result, versions, with_fields, without_fields
from parqb.api.source import Source
from parqb.parallel.failure import on_root
from parqb.parallel.machine import peak_memory
from parqb.reducers.interface import Job, Outcome
from parqb.reducers.options import Options
from parqb.spectrum.result import search_facts

_NOT_SETTINGS = ("output", "report", "handle_signals", "progress")
_WITHOUT_SWEEPS: dict[str, Any] = {
    "input_scale": 1.0,
    "plain": False,
    "first_objective": None,
    "iterations": 0,
    "full_sweeps": 0,
    "pole_change": None,
    "full_sweep_seconds": [],
}
"""Every report has these keys, because programs written for the first release read them."""


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, str | Number) else type(value).__name__


def _stability_warnings(job: Job, outcome: Outcome, abscissa: float) -> list[str]:
    """An unstable system may have an unstable model."""
    remedy = "another `seed` or `order`, or a smaller `input_scale`"
    if outcome.stability is not None:
        acceptable, remedy = abscissa < outcome.stability[1], "another `order` or `error`"
    elif job.rightmost is not None and job.rightmost.real < 0:
        acceptable = abscissa < 0
    else:
        acceptable = abscissa < job.discount or (job.rightmost is not None and not job.discount)
    return [] if acceptable else [f"the model is not stable. Try {remedy}"]


def _source_record(source: Source) -> dict[str, object]:
    """What a model is made from: the file with its loading keywords, where they are known, and the sizes."""
    system, file = source.system, source.file
    record = {"file": file and os.fspath(file), "loading": {} if file is None else dict(file.keywords)}
    return record | {"n_v": system.n_v, "n_p": system.n_p, "m": system.inputs, "p": system.outputs}


def conclude(
    job: Job, method: str, source: Source, options: Options, outcome: Outcome, layout: dict[str, Any]
) -> Result:
    """Record the run in its model, and write its report. `layout` describes the plan, for the final order."""
    plan, watch, comm = job.farm.plan, job.watch, job.dynamics.comm
    rightmost = job.rightmost if outcome.stability is None else outcome.stability[0]
    with watch.phase("model"):
        rom = with_names_of(source.system, outcome.rom)
        if layout["gathers_bases"]:
            rom = with_fields(rom, job.dynamics, outcome.bases)
        else:
            rom = without_fields(rom, job.dynamics)
    abscissa = on_root(comm, lambda: float(rom.poles()[0].real))
    converged = outcome.stopped_short_by is None
    found = {
        "method": method,
        "order": rom.order,
        "converged": converged,
        "stable": abscissa < 0,
        "stopped_by": outcome.stopped_short_by or "the end of its work",
        "discount": job.discount,
        "solver": plan.solver,
        "ranks": comm.size,
        **outcome.chosen,
    }
    settings = vars(options) | {"source": _source_record(source)}
    given = {name: _plain(value) for name, value in settings.items() if name not in _NOT_SETTINGS}
    rom.history, rom.settings, rom.versions = outcome.history, given | found, versions()

    spans = dict(watch.spans)
    method_seconds = comm.allreduce(spans.pop("method")) / comm.size
    seconds = comm.allgather({**watch.seconds, "sweeps": 0.0, **spans, "total": watch.elapsed()})
    report = _WITHOUT_SWEEPS | layout | found | search_facts(None if rightmost is None else job.searched_to)
    report |= outcome.report
    report |= {
        "seed": found.get("seed", given["seed"]),
        "input_names": list(rom.input_names),
        "output_names": list(rom.output_names),
        "abscissa": abscissa,
        "stable_with_discount": abscissa < job.discount,
        "system_stable": None if rightmost is None else rightmost.real < 0,
        "system_rightmost": None if rightmost is None else [rightmost.real, rightmost.imag],
        "warnings": outcome.quality_warnings + _stability_warnings(job, outcome, abscissa),
        "target": {name: given.get(name) for name in ("error", "amplitude", "bandwidth")}
        | ({"horizon": given["horizon"]} if given.get("horizon") else {}),
        "method_seconds": method_seconds,
        "seconds": seconds[0],
        "seconds_by_rank": seconds,
        "overheads": comm.bcast({name: dict(by_phase) for name, by_phase in watch.overheads.items()}),
        "counts": dict(job.farm.counts() + sum(comm.allgather(watch.counts), Counter())),
        "peak_rss_bytes": comm.allgather(peak_memory()),
        "versions": rom.versions,
    }
    return Result(rom, converged, abscissa < 0, report["iterations"], report["full_sweeps"], report)
