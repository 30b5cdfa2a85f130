"""The balanced models of every order."""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from parqb.checking.covariances import balance
from parqb.checking.measures import Measure, RangeError
from parqb.checking.reference.linear import LinearReference
from parqb.checking.responses import Error, Responses
from parqb.checking.truth import Covariances, projected
from parqb.checking.worst_input import Rival
from parqb.parallel.failure import on_root
from parqb.parallel.stopping import Interrupted
from parqb.reducers.checked import fitting
from parqb.reducers.checked.verdict import Trial
from parqb.reducers.interface import Job
from parqb.rom.model import ReducedModel
from parqb.rom.quadratic_form import QuadraticForm

LONGER, BOUND = 20, 10.0
"""In runs so many times as long, a model's state must stay within this multiple of the training runs'."""

_LEAST_JUDGING_ORDER = 32
_RIVAL_RATIO, _RIVAL_SHARE = 1.5, 0.3
_FIT_STEPS = (6, 2)
"""For small orders and for large ones, whose steps cost more and gain less."""
_SMALL_ORDER, _LARGEST_FITTED_ORDER = 20, 50
_MOST_FITTED_INTERVALS = 1000
_HARMLESS_GROWTH = 0.1
"""A pole that grows by less than this over a run stands for one on the axis, as lifted systems have."""


class Member(NamedTuple):
    """A model of the family, with its row of the table."""

    trial: Trial
    model: ReducedModel

    @property
    def score(self) -> float:
        return self.trial.error.score


class Family:
    """Truncations of the truth, which these covariances balance. Collective."""

    def __init__(self, job: Job, measure: Measure, covariances: Covariances) -> None:
        self._job, self._measure, self._truth, self.runs = job, measure, measure.truth, covariances.runs
        self._V, self._W = on_root(job.dynamics.comm, lambda: balance(*covariances[:2]))
        self.rank = self._V.shape[1]
        self.growth_limit = job.discount
        """The real part that a sound model's poles stay below."""

    def bases(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """V and W in the truth's coordinates."""
        return self._V[:, :order], self._W[:, :order]

    def tests(self, order: int) -> np.ndarray | None:
        return None if self._job.options.horizon is None else self._W[:, :order]

    def member(self, order: int) -> Member:
        return self.truncation(order)

    def galerkin(self) -> "Family | None":
        """Another family to try if this one fails, which projects orthogonally onto POD modes."""
        return None

    def truncation(self, order: int) -> Member:
        """Its error is infinite if it is less stable than the system."""
        model = self._truth.project(*self.bases(order))
        return Member(Trial(order, self._measure(model), "balanced"), model)


class LinearFamily(Family):
    """Every member of an unstable system's family begins with all its unstable poles."""

    def __init__(self, job: Job, measure: Measure, covariances: Covariances) -> None:
        super().__init__(job, measure, covariances)
        if isinstance(truth := self._truth, LinearReference) and len(truth.unstable):
            V, W = truth.unstable_bases()
            self._V, self._W = np.hstack([V, self._V]), np.hstack([W, self._W])
            self.rank, self.growth_limit = self._V.shape[1], 1.01 * truth.unstable[0].real


class RangeFamily(Family):
    """The family of a nonlinear system, whose models may also be fitted to the runs.

    `whole` is the model that is balanced, in the truth's leading coordinates.
    """

    _measure: RangeError

    def __init__(self, job: Job, measure: RangeError, covariances: Covariances, whole: ReducedModel) -> None:
        super().__init__(job, measure, covariances)
        self._draws, self._like = measure.draws, projected(whole, self._V, self._W)
        self._covariances, self._whole = covariances, whole
        self._balanced, self._judged = QuadraticForm.of(self._like), dict[int, float]()
        if job.rightmost is None:
            abscissa = on_root(job.dynamics.comm, lambda: float(whole.poles()[0].real))
        else:
            abscissa = job.rightmost.real
        slack = _HARMLESS_GROWTH / self._draws.inputs.duration
        self.growth_limit = 0.0 if abscissa < -slack else 1.5 * abscissa + slack
        if abs(abscissa) <= slack:
            # A pole on the axis moves either way in a model. The runs and their bound tell if that matters.
            self.growth_limit = np.log(BOUND) / self._draws.inputs.duration

    @cached_property
    def _posed(self) -> Responses:
        assert self.runs is not None
        return self.runs.posed_to(self.tests(self.rank))

    def _judge(self, form: QuadraticForm) -> tuple[QuadraticForm, Error]:
        return form, self._measure(form, self.tests(form.order))

    def _member(self, form: QuadraticForm, kind: str) -> Member:
        error = Error.infinite(len(form.outputs))
        if on_root(self._draws.comm, form.abscissa) < self.growth_limit:
            form, error = self._judge(form)
        return Member(Trial(form.order, error, kind), form.as_model(self._like))

    def truncation(self, order: int) -> Member:
        return self._member(self._balanced.leading(order), "balanced")

    def galerkin(self) -> "Family | None":
        """Oblique projections of a lifted system may all blow up. Those of a flow are left to fitting."""
        if self._job.dynamics.system.n_p or self._truth.name != "reference":
            return None
        energy = self._covariances._replace(adjoints=np.eye(self._whole.order))
        return RangeFamily(self._job, self._measure, energy, self._whole)

    def fitted(self, start: Member, target: float) -> Member | None:
        """The best of some fitting steps. They end if `target` is met, or nothing is gained."""
        draws, order, best = self._draws, start.trial.order, None
        long = order > _LARGEST_FITTED_ORDER or draws.intervals > _MOST_FITTED_INTERVALS
        if self.runs is None or long or draws.inputs.parameter:
            return None
        runs = self._posed
        steps = fitting.fits(
            QuadraticForm.of(start.model), runs, lambda form: draws.simulate(runs.inputs, form)
        )
        for count, form in enumerate(islice(steps, _FIT_STEPS[order > _SMALL_ORDER and not target])):
            member = self._member(form, "fitted")
            if member.score < (np.inf if best is None else best.score):
                best = member
            try:
                with self._job.stop.time_limited():
                    self._job.stop.check(draws.comm)
            except Interrupted:
                break
            if member.score <= target or (count and not (best and best.score < start.score)):
                break
        return best

    def rival(self, member: Member) -> Rival:
        """The least truncation that is far more accurate than this member, or else the whole truth."""
        order = larger = member.trial.order
        while (larger := math.ceil(_RIVAL_RATIO * larger) + 4) <= min(self.rank, 0.7 * self._truth.order):
            form = self._balanced.leading(larger)
            checks = self._measure.checks.posed_to(self.tests(larger))
            gap = checks.worst_errors(self._draws.simulate(checks.inputs, form))[0].max()
            if self._draws.comm.bcast(bool(gap <= _RIVAL_SHARE * member.score)):
                return Rival(form, np.eye(larger, order))
        return Rival(QuadraticForm.of(self._truth.whole()), self.tests(order))

    def _growth(self, form: QuadraticForm) -> float:
        """How many times the training runs' largest state it reaches, in much longer runs."""
        assert self.runs is not None
        x = self.runs.z[:, :, : len(self._W)][self.runs.running] @ self._W[:, : form.order]
        largest = np.nanmax(np.linalg.norm(x, axis=1), initial=1e-300)
        return self._draws.comm.bcast(self._draws.largest_state(form, LONGER) / largest)

    def stays_bounded(self, member: Member) -> bool:
        """Also True where the system seems to leave that bound itself, as a larger model shows.

        Or where it conserves something, as a lifted system may: every model then drifts off, given time.
        """
        if self.runs is None or self._growth(QuadraticForm.of(member.model)) <= BOUND:
            return True
        order = min(max(2 * member.trial.order, _LEAST_JUDGING_ORDER), self.rank)
        if order not in self._judged:
            self._judged[order] = self._growth(self._balanced.leading(order))
        if self._judged[order] <= BOUND:
            return False
        return bool(np.isfinite(self._judged[order])) or self._is_exact(order) or self._conserves()

    def _conserves(self) -> bool:
        slowest = on_root(self._draws.comm, lambda: float(abs(self._whole.poles()).min()))
        return slowest * self._draws.inputs.duration < _HARMLESS_GROWTH

    def _is_exact(self, order: int) -> bool:
        """Whether a blow-up of the model of this order is taken for one of the system."""
        return True

    def expected_error(self, order: int) -> float:
        """What the finished model of this order may be expected to reach."""
        runs, form = self._posed, self._balanced.leading(min(order, self.rank))
        errors = runs.errors(self._draws.simulate(runs.inputs, form))
        # Fitting gains most where it can change every term of the model.
        gain = 1 + 1.5 * min(1.0, 2 * fitting.MOST_UNKNOWNS / order**3)
        return self._draws.comm.bcast(float(1.5 * min(errors.max(), 1.0) / gain))
