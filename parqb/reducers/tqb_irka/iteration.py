"""TQB-IRKA: sweeps until the poles settle."""

from dataclasses import asdict, dataclass

import numpy as np

from parqb.errors import SolverError
from parqb.io.checkpoint import Saved
from parqb.linearised.bases import Bases
from parqb.parallel.stopping import Interrupted
from parqb.reducers.interface import Job
from parqb.reducers.options import Options
from parqb.reducers.tqb_irka.history import History, SweepRecord, model_change, objective
from parqb.reducers.tqb_irka.mixing import Mixer
from parqb.reducers.tqb_irka.rounding import RoundingTest, numerical_order
from parqb.reducers.tqb_irka.saving import Parts, Saver, check_first_release, start_identity
from parqb.reducers.tqb_irka.schedule import Schedule
from parqb.reducers.tqb_irka.start import given_start, random_start, rates
from parqb.reducers.tqb_irka.sweep import overlap
from parqb.reducers.tqb_irka.target import Iterate, Target
from parqb.reducers.tqb_irka.wandering import SCALE_RATIO, WANDERING, Wandering, advice
from parqb.rom.model import ReducedModel

UNSTABLE_FIXED_POINT = "an unstable fixed point"

_DEFAULT_FULL_SWEEPS = 300
_CLEARANCES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
"""Each failed sweep takes the next. The first costs the model nothing, and leaves a solve 12 digits."""


@dataclass
class IterationResult:
    """How the iteration ended.

    Attributes
    ----------
    bases : Bases
        Those of the last iterate if it converged, and otherwise of the best.
    converged : bool
    stopped_by : str
    history : History
    input_scale : float
        The one that the iteration ended with.
    wandered : bool
        Whether it was still wandering.
    seed : int or None
        The seed of the start. None if a model was given, or if an old checkpoint does not say.
    sufficient_order : int or None
        If rounding errors ended the iteration, an estimate of how many of the states matter.
    """

    bases: Bases
    converged: bool
    stopped_by: str
    history: History
    input_scale: float
    wandered: bool
    seed: int | None = None
    sufficient_order: int | None = None


class Iteration:
    """Sweeps towards a fixed point, from a start or from the job's checkpoint. Collective.

    Parameters
    ----------
    job : Job
    order : int
        The number of columns of the bases.
    options : Options
        Their `init` must be a loaded model or None.
    asked : Options, optional
        The user's own options, if `options` has a start that was derived from them.
    """

    def __init__(self, job: Job, order: int, options: Options, asked: Options | None = None) -> None:
        self._target = target = Target(job.dynamics, job.watch, options.input_scale or 1.0, job.discount)
        self._job, self._options = job, options
        self._stable = None if job.rightmost is None else job.rightmost.real < job.discount
        """Whether the discounted system is stable, if that is known."""
        self._schedule = Schedule(target, job.farm, order, options)
        self._history, self._mixer = History(), Mixer(target, self._schedule.coordinates)
        self._rounding = RoundingTest(target, job.rightmost)
        self._wandering = Wandering()
        # The response to v0 does not weaken with the scale.
        self._scale_is_free = (
            not ((asked or options).input_scale or options.plain) and job.dynamics.w0 is None
        )
        self._changes = {"poles": np.inf, "model": np.inf}
        """What the last sweep measured, if it may declare convergence."""
        self._latest: Iterate | None = None
        """What the last sweep made, before any mixing."""
        start = start_identity(asked or options, job.checkpoint)
        self._seed, self._saver = start["seed"], None
        if job.checkpoint is not None:
            problem = {"order": order, "input_scale": target.input_scale, "discount": target.discount}
            self._saver = Saver(job.checkpoint, problem | start, target.velocity, job.watch)
            if job.checkpoint.exists:
                if job.checkpoint.values("reference"):
                    raise job.checkpoint.refusal("of a run with an `error`")
                self._restore(self._saver, start)
                return
        with job.watch.span("sweeps"):
            if isinstance(options.init, ReducedModel):
                self._model = given_start(target, options.init, order)
            else:
                self._model = random_start(
                    target,
                    job.farm,
                    order,
                    options.seed,
                    inexact_solves=not options.plain,
                    rightmost=job.rightmost,
                )

    def run(self) -> IterationResult:
        """Sweep until a tolerance is met, a limit is reached, or the job is told to stop."""
        with self._job.watch.span("sweeps"):
            if self._stable is False and not self._target.clearance:
                self._widen_clearance()
            return self._iterate()

    def _iterate(self) -> IterationResult:
        stop = self._job.stop
        try:
            while not (met := self._tolerance_met()) and not (limit := self._limit_reached()):
                with stop.time_limited(self._latest is not None):
                    stop.check(self._target.comm, self._expected_seconds())
                    self._step()
            if met:
                return self._settled(met)
            self._save_at_stop(signalled=False)
            return self._stopped_short(limit, measure_latest=True)
        except Interrupted as interruption:
            if self._latest is None:
                raise
            self._save_at_stop(signalled=interruption.args[0].startswith("SIG"))
            return self._stopped_short(interruption.args[0], measure_latest=False)

    def _step(self) -> None:
        target, model, schedule = self._target, self._model, self._schedule
        began, full, may_converge = target.watch.elapsed(), schedule.full, schedule.may_converge
        try:
            swept = schedule.sweep(model)
        except SolverError:
            if not full or schedule.corrects:
                return schedule.end_cheap_sweeps()
            # A Krylov solver that fails on a stable system has another reason, and each try is slow.
            futile = self._stable and self._job.farm.plan.solver != "direct"
            if futile or target.clearance >= _CLEARANCES[-1]:
                raise
            return self._widen_clearance()
        latest = swept.result
        change = target.pole_change(model, latest)
        self._changes = {"poles": change if schedule.shows_the_poles else np.inf, "model": np.inf}
        if full and self._options.model_tol is not None:
            self._changes["model"] = model_change(target, model, latest)
        value = objective(target, model, swept.overlap)
        if may_converge and self._options.tol and not self._tolerance_met():
            exact = self._rounding.exact(latest, self._history.stalled)
            if exact is not None:
                latest, self._changes["rounding"] = exact

        self._model = self._latest = latest
        if not self._tolerance_met():
            self._mixer.follow(schedule.update(model, swept, change))
            if self._rounding.near:
                schedule.end_cheap_sweeps()  # They are less accurate than the model.
            if not self._options.plain:
                if full and self._history.records and not self._history.records[-1].full:
                    self._mixer.map_changed()
                self._model = self._mixer.next(model, latest)

        seconds = target.comm.bcast(target.watch.elapsed() - began)
        number = len(self._history.records) + 1
        record = SweepRecord(number, full, change, value, target.abscissa(latest), seconds)
        self._history.add(record, model)
        self._wandering.add(target, swept, record)
        news = self._answer_wandering() if self._wandering.is_news else None
        if self._saver is not None:
            self._saver.behind = True
            if full:
                self._saver.after_sweep(self._parts(whole=False), self._parts(whole=True))
        self._job.tell(record)
        if news is not None:
            self._job.tell(news)

    def _answer_wandering(self) -> str:
        """Lower the input scale, if the user has left that open. Returns a line for them."""
        target, wandering = self._target, self._wandering
        if not (self._scale_is_free and wandering.may_rescale):
            wandering.noticed = True
            return f"the iteration wanders: {advice(target.input_scale)}"
        assert self._latest is not None and self._latest.bases is not None
        target.set_input_scale(target.input_scale / SCALE_RATIO)
        self._model = self._latest = target.project(self._latest.bases)
        self._wandering = Wandering(rescalings=wandering.rescalings + 1)
        self._mixer = Mixer(target, self._schedule.coordinates)
        self._rounding = RoundingTest(target, self._job.rightmost)
        self._changes = {"poles": np.inf, "model": np.inf}
        self._history.forget_best()
        self._schedule.end_cheap_sweeps()
        return f"the iteration wanders, so the input scale is lowered to {target.input_scale:.3g}"

    def _widen_clearance(self) -> None:
        target = self._target
        target.slowest_rate = target.slowest_rate or rates(target, self._job.farm)[0]
        target.clearance = next(value for value in _CLEARANCES if value > target.clearance)

    def _tolerance_met(self) -> str:
        if "rounding" in self._changes and self._options.tol:
            return "rounding errors"
        if self._changes["poles"] < self._options.tol:
            return "the pole tolerance"
        return "the model tolerance" if self._changes["model"] < (self._options.model_tol or 0) else ""

    def _limit_reached(self) -> str:
        if self._options.max_iter is not None:
            return "the iteration limit" * (len(self._history.records) >= self._options.max_iter)
        if self._wandering.is_hopeless:
            return WANDERING
        return "the iteration limit" * (len(self._history.full_records) >= _DEFAULT_FULL_SWEEPS)

    def _expected_seconds(self) -> float:
        alike = [record.seconds for record in self._history.records if record.full == self._schedule.full]
        return 1.2 * (max(alike[-3:], default=0.0) + (0.0 if self._saver is None else self._saver.seconds))

    def _settled(self, cause: str) -> IterationResult:
        latest, noise = self._latest, self._changes.get("rounding")
        assert latest is not None and latest.bases is not None
        if self._needs_mirroring(latest):
            return self._stopped_short(UNSTABLE_FIXED_POINT, measure_latest=True)
        order = None if noise is None else numerical_order(self._target, latest, noise)
        scale = self._target.input_scale
        return IterationResult(latest.bases, True, cause, self._history, scale, False, self._seed, order)

    def _stopped_short(self, cause: str, measure_latest: bool) -> IterationResult:
        best, scale, wandered = self._best(measure_latest), self._target.input_scale, self._wandering.persists
        return IterationResult(best, False, cause, self._history, scale, wandered, self._seed)

    def _needs_mirroring(self, model: Iterate) -> bool:
        """Whether it is an unstable model of a stable linear system, which any stable model would beat.

        For a nonlinear system the cause is usually the input scale, which the user should hear of.
        """
        return bool(self._stable) and self._target.linear and not (model.modes.stable or self._options.plain)

    def _best(self, measure_latest: bool) -> Bases:
        """The stable iterate with the least objective, or the latest if none was stable."""
        target, history, latest = self._target, self._history, self._latest
        assert latest is not None
        if self._needs_mirroring(latest):
            latest = target.mirrored(latest, target.discount)
        assert latest.bases is not None
        if history.best is None or (latest.modes.stable and not history.best_is_exact):
            return latest.bases
        if latest.modes.stable and measure_latest:
            value = objective(target, latest, overlap(target, latest, self._schedule.full_solves()))
            if value <= history.best_objective:
                return latest.bases
        return history.best

    def _save_at_stop(self, signalled: bool) -> None:
        if self._saver is not None:
            self._saver.at_stop(self._parts(whole=False), self._parts(whole=True), signalled)

    def _parts(self, whole: bool) -> Parts:
        """The state, with or without the acceleration's vectors. No block is copied."""
        assert self._latest is not None and self._latest.bases is not None and self._model.bases is not None
        bases = zip(("V", "W", "latest_V", "latest_W"), self._model.bases + self._latest.bases, strict=True)
        shifts = {"clearance": self._target.clearance, "slowest_rate": self._target.slowest_rate}
        return {
            "iteration": Saved(dict(bases), self._changes),
            "shifts": Saved({}, shifts),
            "wandering": Saved({}, asdict(self._wandering)),
            "history": self._history.save(),
            "mixer": self._mixer.save(whole),
            "schedule": self._schedule.save(whole),
        }

    def _restore(self, saver: Saver, start: dict[str, object]) -> None:
        target, parts = self._target, saver.load()
        if "wandering" in parts:
            self._wandering = Wandering(**parts["wandering"].values)
            for _ in range(self._wandering.rescalings):
                target.set_input_scale(target.input_scale / SCALE_RATIO)
        blocks, self._changes = parts["iteration"][:2]
        self._model = target.project((blocks["V"], blocks["W"]))
        self._latest = target.project((blocks["latest_V"], blocks["latest_W"]))
        self._history.restore(parts["history"])
        self._seed = saver.problem.get("seed")
        if "seed" not in saver.problem:
            check_first_release(self._job, self._history, self._latest, start)
        if "shifts" in parts:
            shifts = parts["shifts"].values
            target.clearance, target.slowest_rate = shifts["clearance"], shifts["slowest_rate"]
        if self._history.records[-1].full:
            self._rounding.previous = self._latest
        self._schedule.restore(parts["schedule"])
        self._mixer.restore(parts["mixer"])
