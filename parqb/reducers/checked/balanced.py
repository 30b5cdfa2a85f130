"""Balancing and fitting as a reducer."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from parqb.checking.ensemble.truth import HeldOutError
from parqb.checking.measures import Measure, RangeError
from parqb.errors import InputError, SolverError
from parqb.parallel.failure import on_root, together
from parqb.parallel.stopping import Overdue
from parqb.reducers.checked.ensemble_family import EnsembleFamily
from parqb.reducers.checked.families import BOUND, LONGER, Family, LinearFamily, Member, RangeFamily
from parqb.reducers.checked.reducer import Checked, ladder, least_order
from parqb.reducers.checked.sources import is_linear, with_rightmost
from parqb.reducers.checked.verdict import Candidate, Trial, error_text
from parqb.reducers.interface import Job, Outcome
from parqb.spectrum.result import search_facts

_FINEST_AIM = 1e-4
"""Given only an order, the reference is grown no further than to resolve this error."""
_FIT_MARGIN = 0.8
"""A fit stops as soon as it passes, and so would pass by luck more often than other models."""
_MOST_FITS, _MOST_LONG_RUNS = 2, 4
_RESERVE_STATES, _RESERVE_GAIN = 0.1, 0.8
_BOUNDED_STEPS = 1.08, 1.2
_SECONDS_BETWEEN_NEWS = 15.0
_TRAINING_DRAWS = 48
_UNREACHED = "the inputs do not reach the outputs, so the transfer function is zero"


class Balanced(Checked):
    """Balance the truth along its runs, truncate it, and fit the result where that helps."""

    name = "balanced"
    assumes_stability = False
    covers_reynolds_range = True

    def run(self, job: Job) -> Outcome:
        if job.discount and not is_linear(job.dynamics.system):
            job.tell.warn("`discount` is not used: the runs of a nonlinear system are balanced as they are")
        return super().run(job)

    def _aim(self, job: Job, measure: Measure) -> float:
        if job.options.target is not None or isinstance(measure, HeldOutError):
            return super()._aim(job, measure)
        assert job.order is not None
        if measure.truth.order < job.order + 8 and not measure.truth.exact:
            return 0.0
        with job.watch.phase("balancing"):
            if isinstance(family := _family(job, measure, draws=0), RangeFamily):
                return max(family.expected_error(job.order), _FINEST_AIM)
            return max(family.member(min(job.order, family.rank)).score, _FINEST_AIM)

    def _build(self, job: Job, measure: Measure) -> Candidate:
        job.farm.free_solver()
        truth, target = measure.truth, job.options.target and measure.margin * job.options.target
        if job.dynamics.solver != "direct" and truth.name == "reference":
            job = job if on_root(job.dynamics.comm, truth.whole().is_stable) else with_rightmost(job)
        with job.watch.phase("balancing"):
            search = _Search(job, _family(job, measure, _TRAINING_DRAWS), target)
            best, bounded = search.balanced(measure.uncertainty), True
            if best.score > (target or 1.0) and (other := search.family.galerkin()) is not None:
                second = _Search(job, other, target)
                if (found := second.balanced(measure.uncertainty)).score < best.score:
                    search, best = second, found
        family = search.family
        cut_short_by = None
        if isinstance(family, RangeFamily) and truth.stopped_by is None:
            try:
                with job.watch.phase("fitting"):
                    best = search.fitted(family, best, min(_FIT_MARGIN / measure.margin, 1.0))
                with job.watch.phase("long_runs"):
                    best, bounded = search.bounded(family, best)
            except Overdue as overdue:
                cut_short_by = overdue.args[0]
        order = best.trial.order
        if target is None and job.order is not None and order < job.order:
            job.tell.warn(f"the model has only {order} states: the inputs and outputs reach no more")
        outcome = Outcome(best.model, truth.lift(*family.bases(order)), cut_short_by)
        if cut_short_by is not None:
            outcome.quality_warnings.append(
                f"stopped by {cut_short_by} before the model was tried in long runs"
            )
        outcome.chosen["fitted"] = best.trial.kind != "balanced"
        outcome.stability = job.rightmost, family.growth_limit
        outcome.report |= search_facts(None if job.rightmost is None else job.searched_to)
        if not bounded:
            outcome.quality_warnings.append(
                f"the model does not stay bounded: in runs {LONGER} times as long, its state exceeds "
                f"{BOUND:g} times the training runs' largest. Try a longer `train_time`, or another `order`"
            )
        rival = partial(family.rival, best) if isinstance(family, RangeFamily) else None
        return Candidate(outcome, best.trial.error, search.trials, family.tests(order), rival)


def _family(job: Job, measure: Measure, draws: int) -> Family:
    """A reference is balanced along the corners and so many new draws, or with none along its latest runs."""
    truth = measure.truth
    if isinstance(measure, HeldOutError):
        if not truth.order and measure.blow_ups:
            raise SolverError("the system itself blows up for the inputs of this range. Narrow it")
        if not truth.order:
            raise InputError(_UNREACHED)
        return EnsembleFamily(job, measure)
    if isinstance(measure, RangeError):
        batch = measure.draws.batch(measure.hard + measure.draws.fresh_numbers(draws)) if draws else None
        return RangeFamily(job, measure, truth.covariances(batch), truth.whole())
    if not (family := LinearFamily(job, measure, truth.covariances(None))).rank:
        raise InputError(_UNREACHED)
    return family


class _Search:
    """For the least order that meets the `target`, or without one for the best model of the largest order."""

    def __init__(self, job: Job, family: Family, target: float | None) -> None:
        self.family, self._target, self._most = family, target, min(job.order or family.rank, family.rank)
        self._job, self._news_due = job, job.watch.elapsed() + _SECONDS_BETWEEN_NEWS
        self._balanced: dict[tuple[int, bool], Member] = {}
        self.trials: list[Trial] = []
        self._last_bounded: Member | None = None

    def _member(self, order: int, plain: bool = False) -> Member:
        """A `plain` one has no closure."""
        key = order, plain and isinstance(self.family, EnsembleFamily)
        if key not in self._balanced:
            with together(self._job.dynamics.comm):
                self._job.stop.check_overdue()
            self._balanced[key] = self.family.truncation(order) if plain else self.family.member(order)
            self.trials.append(trial := self._balanced[key].trial)
            if self._job.dynamics.comm.bcast((now := self._job.watch.elapsed()) > self._news_due):
                self._job.tell(
                    f"the balanced model of order {order} has {error_text(self._job, trial.error)}"
                )
                self._news_due = now + _SECONDS_BETWEEN_NEWS
        return self._balanced[key]

    def balanced(self, uncertainty: float) -> Member:
        if self._target is None:
            return [self._member(order) for order in ladder(self._most, max(1, self._most // 2))][-1]
        # Near the truth's own error, further states only chase its noise.
        reachable = max(self._target, 1.1 * uncertainty if np.isfinite(uncertainty) else 0.0)
        errors = least_order(
            lambda order: self._member(order).score,
            reachable,
            self._most,
            isinstance(self.family, EnsembleFamily),
        )
        enough = self._target if min(errors.values()) <= self._target else 1.1 * min(errors.values())
        best = self._member(min(order for order, error in errors.items() if error <= enough))
        return self._with_reserve(best, self._target) if isinstance(self.family, EnsembleFamily) else best

    def _with_reserve(self, best: Member, target: float) -> Member:
        """A few more states, if they gain much. Full runs are few, so users will find harder inputs."""
        order = min(best.trial.order + max(2, round(_RESERVE_STATES * best.trial.order)), self._most)
        if not _RESERVE_GAIN * target < best.score <= target:
            return best
        return larger if (larger := self._member(order)).score <= _RESERVE_GAIN * best.score else best

    def fitted(self, family: RangeFamily, best: Member, margin: float) -> Member:
        """Try to meet the target with fewer states. Without one that is met, fit the chosen order."""
        target = margin * (self._target or 0.0)
        if self._target is None or best.score > self._target:
            if (fit := family.fitted(best, target)) is None or fit.score >= best.score:
                return best
            self.trials.append(fit.trial)
            return fit
        within_reach = [trial.order for trial in self.trials if trial.error.score <= 3.5 * target]
        order = min(within_reach, default=best.trial.order)
        misses = unbounded = 0
        while order < best.trial.order and misses < _MOST_FITS and unbounded < _MOST_LONG_RUNS:
            if (fit := family.fitted(self._member(order), target)) is None:
                break
            self.trials.append(fit.trial)
            if fit.score <= target:
                if self._stays_bounded(family, fit):
                    return fit
                order, unbounded = order + 1, unbounded + 1
            elif fit.score > 2 * target:
                break
            else:
                order, misses = int(np.ceil((order + best.trial.order) / 2)), misses + 1
        return best

    def _stays_bounded(self, family: RangeFamily, member: Member) -> bool:
        if member is not self._last_bounded:
            with self._job.watch.phase("long_runs"):
                if not family.stays_bounded(member):
                    place = next(index for index, trial in enumerate(self.trials) if trial is member.trial)
                    self.trials[place] = member.trial._replace(kind="unbounded")
                    return False
        self._last_bounded = member
        return True

    def _passing(self, first: int, plain: bool) -> Iterator[Member]:
        orders = ladder(self._most, first, _BOUNDED_STEPS[plain]) if first <= self._most else ()
        members = (self._member(order, plain) for order in orders)
        passing = (member for member in members if member.score <= (self._target or np.inf))
        untried = (member for member in passing if any(trial is member.trial for trial in self.trials))
        return islice(untried, _MOST_LONG_RUNS)

    def bounded(self, family: RangeFamily, best: Member) -> tuple[Member, bool]:
        """The first that stays bounded, of `best` and the next that meet the target; or else `best`.

        A closure knows only the training runs' states, and may be the cause. So plain models come last.
        """
        if best.score > (self._job.options.target or np.inf):
            return best, True  # It has missed already.
        order = best.trial.order
        for member in chain([best], self._passing(order, False), self._passing(order, True)):
            if self._stays_bounded(family, member):
                return member, True
        return best, False
