"""Bases from training data: POD–Galerkin, or TQB-IRKA enriched with POD modes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from parqb.errors import InputError, SolverError
from parqb.parallel.failure import on_root
from parqb.pipeline.job import Job, Messenger
from parqb.reduction.iterate import Bases
from parqb.reduction.iteration import Outcome
from parqb.reduction.projection import project_model
from parqb.reduction.settings import Settings
from parqb.reduction.state import Saved
from parqb.reduction.stopping import Interrupted
from parqb.rom.model import ReducedModel
from parqb.system.qb_system import QBSystem
from parqb.training.compression import FOLDS
from parqb.training.enrichment import Enricher
from parqb.training.pod import galerkin_bases
from parqb.training.records import Records, held_out_error, record
from parqb.training.sources import Run, Sources
from parqb.training.stabilisation import is_stable, stabilised

# The shares of the order that are tried as POD modes. The first also serves where nothing can be tried.
# Smaller shares look as good on held-out data, but fail sooner under inputs beyond the training's.
_SHARES = (0.5, 0.4, 0.65)
# A model's error settles long before its poles do.
_PILOT_ITERATIONS = 10
_PILOT_TOLERANCE = 1e-2
_AFRESH = "Name another --checkpoint, or delete this one to start afresh"


def check_training(system: QBSystem, settings: Settings) -> None:
    """Refuse bad inputs, files and splits before the long work."""
    order, modes = settings.order, settings.pod_modes
    if settings.method == "pod" and modes not in (None, order):
        raise InputError(f"with --method pod all {order} states are POD modes. Leave --pod-modes out")
    if settings.method != "pod":
        _require_room(modes or 0, order)
    sources = Sources(system, settings)
    needed = order - (system.v0 is not None) if settings.method == "pod" else modes or 0
    _require_data(needed, sources.count, "snapshot(s)")
    sources.fingerprint()


def _require_room(modes: int, order: int) -> None:
    if modes >= order:
        raise InputError(
            f"--pod-modes {modes} leaves no state for TQB-IRKA. Give at most {order - 1}, or use --method pod"
        )


def _require_data(modes: int, available: int, what: str) -> None:
    if available < modes:
        raise InputError(
            f"the training data have {available} {what}, too few for {modes} POD modes. Ask for fewer "
            "(-r, --pod-modes), or train on more: richer inputs, more --train-steps, more snapshots"
        )


def trained_bases(job: Job, settings: Settings) -> Outcome:
    """Bases of `settings.order` columns."""
    with job.watch.phase("training"):
        sources = Sources(job.dynamics.system, settings)
        if settings.method != "pod":
            return _enriched_outcome(job, settings, sources)
        snapshots = _record(job, settings, sources).snapshots.factor()
        _require_data(settings.order, snapshots.shape[1], "independent direction(s)")
        bases = galerkin_bases(job.dynamics, snapshots, settings.order)
        return Outcome(bases, True, "the end of the data", chosen={"pod_modes": settings.order})


def _record(job: Job, settings: Settings, sources: Sources) -> Records:
    def announced() -> Iterator[Run]:
        for number, run in enumerate(sources.runs(job.dynamics), 1):
            job.tell(f"training run {number}: {len(run.times)} snapshots")
            yield run

    return record(job.dynamics, announced(), settings.order, partial(job.stop.check, job.dynamics.comm))


def _enriched_outcome(job: Job, settings: Settings, sources: Sources) -> Outcome:
    dynamics, order, checkpoint = job.dynamics, settings.order, job.checkpoint
    _require_room(settings.pod_modes or 0, order)
    fingerprint = [] if checkpoint is None else sources.fingerprint()
    if checkpoint is not None and checkpoint.exists:
        snapshots, settings = _resumed(job, settings, fingerprint)
        enricher = Enricher(dynamics, job.farm, job.discount, snapshots)
    else:
        records = _record(job, settings, sources)
        snapshots = records.snapshots.factor()
        enricher = Enricher(dynamics, job.farm, job.discount, snapshots)
        settings = _completed(job, settings, records, enricher)
    modes, scale = settings.pod_modes or 0, settings.input_scale or 1.0
    if checkpoint is not None:
        checkpoint.attached["training"] = Saved({"snapshots": snapshots}, {"fingerprint": fingerprint})
    job.tell(f"{order - modes} TQB-IRKA vectors at input scale {scale:.3g}, and {modes} POD modes")

    outcome = job.iterate(replace(settings, order=order - modes))
    outcome.chosen = {"input_scale": scale, "pod_modes": modes}
    try:
        outcome.bases = _enrich(job, enricher, outcome.bases, snapshots, modes)
    except Interrupted as interruption:
        outcome.bases = _enrich(job, enricher, outcome.bases, snapshots, modes, solves=False)
        outcome.converged, outcome.stopped_by = False, interruption.args[0]
    return outcome


def _enrich(
    job: Job, enricher: Enricher, bases: Bases, snapshots: np.ndarray, modes: int, solves: bool = True
) -> Bases:
    enriched = enricher.enriched(bases, snapshots, modes, solves=solves) if modes else bases
    if job.rightmost is not None and job.rightmost.real < 0:
        return stabilised(job.dynamics, enriched, 0.0)
    # A pole beyond the discount may be the system's own, and must then stay.
    if job.rightmost is None:
        spurious = is_stable(job.dynamics, bases, job.discount)
    else:
        spurious = job.rightmost.real < job.discount
    return stabilised(job.dynamics, enriched, job.discount) if spurious else enriched


def _resumed(job: Job, settings: Settings, fingerprint: list[float]) -> tuple[np.ndarray, Settings]:
    """The saved snapshots and choices. The iteration refuses those that the user has set otherwise."""
    assert job.checkpoint is not None
    path, problem, saved = (
        job.checkpoint.path,
        job.checkpoint.problem,
        job.checkpoint.load({}).get("training"),
    )
    before = [] if saved is None else saved.values["fingerprint"]
    if saved is None or len(before) != len(fingerprint) or not np.allclose(before, fingerprint, 1e-9, 0):
        raise InputError(f"{path} is a checkpoint with other training data, or with none. {_AFRESH}")
    modes = settings.order - int(problem["order"])
    if settings.pod_modes not in (None, modes):
        raise InputError(
            f"{path} is a checkpoint with {modes} POD modes, not {settings.pod_modes}. {_AFRESH}"
        )
    scale = settings.input_scale or problem["input_scale"]
    return saved.blocks["snapshots"], replace(settings, pod_modes=modes, input_scale=scale)


def _completed(job: Job, settings: Settings, records: Records, enricher: Enricher) -> Settings:
    """The settings with an input scale and a split, and with a warm start where choosing left one."""
    system, snapshots, order = job.dynamics.system, records.snapshots.factor(), settings.order
    if settings.input_scale is None:
        amplitude = system.velocity.norm(snapshots) / records.runs**0.5
        settings = replace(settings, input_scale=enricher.input_scale(amplitude))
    if settings.pod_modes is not None:
        _require_data(settings.pod_modes, snapshots.shape[1], "independent direction(s)")
        return settings
    most = 0 if order == system.n_v - system.n_p else min(order - 1, snapshots.shape[1])
    splits = list(dict.fromkeys(min(most, round(share * order)) for share in _SHARES))
    if isinstance(settings.init, ReducedModel):
        # An enriched model's first states are its TQB-IRKA model, so keeping its split goes on from there.
        before = settings.init.settings.get("pod_modes")
        splits = [before if isinstance(before, int) and 0 < before <= most else splits[0]]
    best, least = replace(settings, pod_modes=splits[0]), np.inf
    for modes in splits if records.responses and len(splits) > 1 else ():
        try:
            error, pilot = _trial(job, replace(settings, pod_modes=modes), records, enricher)
        except SolverError:
            continue
        except Interrupted:
            # A signal stops the main iteration too. At the time limit, one sweep of it leaves a checkpoint.
            break
        job.tell(f"with {modes} POD modes, the error on held-out training data is {error:.1e}")
        if error < least:
            best, least = replace(settings, pod_modes=modes, init=pilot), error
    job.stop.timed = False
    return best


def _model(job: Job, bases: Bases) -> ReducedModel:
    return project_model(job.dynamics, bases, bases[0].shape[1] + (job.dynamics.w0 is not None))[0]


def _trial(job: Job, settings: Settings, records: Records, enricher: Enricher) -> tuple[float, ReducedModel]:
    """A split's cross-validated error, and its rough TQB-IRKA model.

    On the data that they came from, more POD modes nearly always look better. So each part of the runs is
    predicted with the modes of the other parts.
    """
    modes, comm = settings.pod_modes or 0, job.dynamics.comm
    rough = replace(settings, order=settings.order - modes, tol=_PILOT_TOLERANCE, max_iter=_PILOT_ITERATIONS)
    bases = replace(job, tell=Messenger(comm, None)).iterate(rough, checkpointed=False).bases
    errors = []
    for fold in range(FOLDS):
        job.stop.check(comm)
        model = _model(job, _enrich(job, enricher, bases, records.snapshots.factor(without=fold), modes))
        errors.append(on_root(comm, partial(held_out_error, model, records.responses, fold)))
    return float(np.linalg.norm(errors)), _model(job, bases)
