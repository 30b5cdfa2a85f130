"""TQB-IRKA: sweeps until the poles settle."""

from dataclasses import dataclass

import numpy as np

from parqb.errors import SolverError
from parqb.io.checkpoint import Saved
from parqb.linearised.bases import Bases
from parqb.parallel.stopping import Interrupted
from parqb.reducers.interface import Job
from parqb.reducers.tqb_irka.history import History, SweepRecord, model_change, objective
from parqb.reducers.tqb_irka.mixing import Mixer
from parqb.reducers.tqb_irka.options import IterationOptions
from parqb.reducers.tqb_irka.rounding import RoundingTest, numerical_order
from parqb.reducers.tqb_irka.schedule import Schedule
from parqb.reducers.tqb_irka.start import given_start, random_start, rates
from parqb.reducers.tqb_irka.sweep import overlap, sweep
from parqb.reducers.tqb_irka.target import Iterate, Target
from parqb.rom.model import ReducedModel

UNSTABLE_FIXED_POINT = "an unstable fixed point"

_DEFAULT_FULL_SWEEPS = 300
_CLEARANCES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
"""Each failed sweep takes the next. The first costs the model nothing, and leaves a solve 12 digits."""


@dataclass
class IterationResult:
    bases: Bases
    converged: bool
    stopped_by: str
    history: History
    sufficient_order: int | None = None
    """If rounding errors ended the iteration, about how many of the states matter."""


class Iteration:
    """Sweeps towards bases of `order` columns. `options.init` must be a loaded model or None."""

    def __init__(self, job: Job, order: int, options: IterationOptions) -> None:
        target = Target(job.dynamics, job.watch, options.input_scale or 1.0, job.discount)
        farm, checkpoint = job.farm, job.checkpoint
        self._target, self._options, self._stop, self._notify = target, options, job.stop, job.tell
        self._checkpoint, self._farm, self._order = checkpoint, farm, order
        self._rounding = RoundingTest(target, job.rightmost)
        self._stable = None if job.rightmost is None else job.rightmost.real < job.discount
        """Whether the discounted system is stable, if that is known."""
        self._problem = {
            "order": order,
            "input_scale": target.input_scale,
            "discount": target.discount,
        }
        self._history, self._mixer, self._schedule = (
            History(),
            Mixer(target),
            Schedule(target, farm, order, options),
        )
        self._changes = {"poles": np.inf, "model": np.inf}
        """What the last sweep measured, if it may declare convergence."""
        self._latest: Iterate | None = None
        """What the last sweep made, before any mixing."""
        self._saving_seconds = 0.0
        if checkpoint is not None and checkpoint.exists:
            began = target.watch.elapsed()
            self._restore(checkpoint.load(self._problem))
            self._saving_seconds = target.watch.elapsed() - began  # The best guess until the first save.
            return
        with target.watch.span("sweeps"):
            if isinstance(options.init, ReducedModel):
                self._model = given_start(target, options.init, order)
            else:
                self._model = random_start(target, farm, order, options.seed)

    def run(self) -> IterationResult:
        with self._target.watch.span("sweeps"):
            if self._stable is False and not self._target.clearance:
                self._widen_clearance()
            return self._iterate()

    def _iterate(self) -> IterationResult:
        try:
            while not (met := self._tolerance_met()) and not self._at_limit():
                with self._stop.time_limited(self._latest is not None):
                    self._stop.check(self._target.comm, self._expected_seconds())
                    self._step()
            if met:
                return self._settled(met)
            self._save_if_behind()
            return IterationResult(
                self._best(measure_latest=True), False, "the iteration limit", self._history
            )
        except Interrupted as interruption:
            if self._latest is None:
                raise
            self._save_if_behind()
            return IterationResult(
                self._best(measure_latest=False), False, interruption.args[0], self._history
            )

    def _settled(self, cause: str) -> IterationResult:
        latest, noise = self._latest, self._changes.get("rounding")
        assert latest is not None and latest.bases is not None
        if self._needs_mirroring(latest):
            return IterationResult(
                self._best(measure_latest=True), False, UNSTABLE_FIXED_POINT, self._history
            )
        order = None if noise is None else numerical_order(self._target, latest, noise)
        return IterationResult(latest.bases, True, cause, self._history, order)

    def _needs_mirroring(self, model: Iterate) -> bool:
        """Whether it is an unstable model of a stable linear system, which any stable model would beat.

        For a nonlinear system the cause is usually the input scale, which the user should hear of.
        """
        return bool(
            self._stable and self._target.linear and not model.modes.stable and not self._options.plain
        )

    def _step(self) -> None:
        target, model, schedule = self._target, self._model, self._schedule
        began, full, trustworthy = target.watch.elapsed(), schedule.full, schedule.trustworthy
        try:
            swept = sweep(target, model, schedule.solves())
        except SolverError:
            if not full:
                return schedule.give_up_cheap_sweeps()
            if self._stable or target.clearance >= _CLEARANCES[-1]:
                raise
            return self._widen_clearance()
        latest = swept.result
        change = target.pole_change(model, latest)
        self._changes = {"poles": change if trustworthy else np.inf, "model": np.inf}
        if full and self._options.model_tol is not None:
            self._changes["model"] = model_change(target, model, latest)
        value = objective(target, model, swept.overlap)
        if trustworthy and self._options.tol and not self._tolerance_met():
            exact = self._rounding.exact(latest, self._history.stalled)
            if exact is not None:
                latest, self._changes["rounding"] = exact

        self._model = self._latest = latest
        if not self._tolerance_met():
            schedule.update(swept, change)
            if self._rounding.near:
                schedule.give_up_cheap_sweeps()  # They are less accurate than the model.
            if not self._options.plain:
                if full and self._history.records and not self._history.records[-1].full:
                    self._mixer.map_changed()
                self._model = self._mixer.next(model, latest)

        abscissa = target.abscissa(latest)
        seconds = target.comm.bcast(target.watch.elapsed() - began)
        record = SweepRecord(len(self._history.records) + 1, full, change, value, abscissa, seconds)
        self._history.add(record, model)
        if full:
            self._save()
        self._notify(record)

    def _widen_clearance(self) -> None:
        target = self._target
        target.slowest_rate = target.slowest_rate or rates(target, self._farm)[0]
        target.clearance = next(value for value in _CLEARANCES if value > target.clearance)

    def _tolerance_met(self) -> str:
        if "rounding" in self._changes:
            return "rounding errors"
        if self._changes["poles"] < self._options.tol:
            return "the pole tolerance"
        return "the model tolerance" if self._changes["model"] < (self._options.model_tol or 0) else ""

    def _at_limit(self) -> bool:
        if self._options.max_iter is None:
            return len(self._history.full_records) >= _DEFAULT_FULL_SWEEPS
        return len(self._history.records) >= self._options.max_iter

    def _expected_seconds(self) -> float:
        alike = [record.seconds for record in self._history.records if record.full == self._schedule.full]
        return 1.2 * (max(alike[-3:], default=0.0) + self._saving_seconds)

    def _best(self, measure_latest: bool) -> Bases:
        """The stable iterate with the least objective, or the latest if none was stable."""
        history, latest = self._history, self._latest
        assert latest is not None
        if self._needs_mirroring(latest):
            latest = self._target.mirrored(latest, self._target.discount)
        assert latest.bases is not None
        if history.best is None or (latest.modes.stable and not history.best_is_exact):
            return latest.bases
        if latest.modes.stable and measure_latest:
            value = objective(
                self._target, latest, overlap(self._target, latest, self._schedule.full_solves())
            )
            if value <= history.best_objective:
                return latest.bases
        return history.best

    def _save_if_behind(self) -> None:
        if not self._history.records[-1].full:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is None:
            return
        assert self._latest is not None and self._latest.bases is not None and self._model.bases is not None
        blocks = dict(
            zip(("V", "W", "latest_V", "latest_W"), self._model.bases + self._latest.bases, strict=True)
        )
        parts = {
            "history": self._history.save(),
            "mixer": self._mixer.save(),
            "schedule": self._schedule.save(),
        }
        watch = self._target.watch
        began = watch.elapsed()
        with watch.phase("checkpoint"):
            self._checkpoint.save(self._problem, {"iteration": Saved(blocks, self._changes), **parts})
        self._saving_seconds = watch.elapsed() - began

    def _restore(self, parts: dict[str, Saved]) -> None:
        blocks, self._changes = parts["iteration"]
        self._model = self._target.project((blocks["V"], blocks["W"]))
        self._latest = self._target.project((blocks["latest_V"], blocks["latest_W"]))
        self._history.restore(parts["history"])
        self._mixer.restore(parts["mixer"])
        self._schedule.restore(parts["schedule"])
