"""The models that are made from an ensemble, with a surrogate to make up for how few its runs are."""

from functools import cached_property

import numpy as np

from parqb.checking.covariances import state_factor
from parqb.checking.ensemble.truth import HeldOutError
from parqb.checking.responses import Error, Responses
from parqb.checking.truth import Covariances
from parqb.checking.worst_input import Rival
from parqb.reducers.checked.families import Member, RangeFamily
from parqb.reducers.checked.reducer import ladder
from parqb.reducers.checked.regression import with_closure, with_refitted_outputs
from parqb.reducers.interface import Job
from parqb.rom.model import ReducedModel
from parqb.rom.quadratic_form import QuadraticForm

_FIRST_ORDER, _ORDER_RATIO = 32, 1.6
_SURROGATE_SHARE = 0.35
"""A surrogate is large enough once its error is this share of the target."""
_FIRST_NUMBER = 2**20
"""Of the surrogate's draws, far beyond those of the full runs."""
_SURROGATE_RUNS, _SURROGATE_SAMPLES = 128, 40_000
"""The most of each."""
_STRAYING = 3.0
"""A surrogate's run is not trusted if its state reaches this multiple of the full runs' largest."""
_LEFT_OUT = 0.02
"""The share of the surrogate's runs that may miss the target."""
_MOST_EMPHASIS = 4.0
_LARGEST_FITTED_ORDER = 20


def _projection(job: Job, measure: HeldOutError) -> tuple[ReducedModel, np.ndarray]:
    """A projected model that is large enough, or the best; and its error on each training run or stretch."""
    truth, draws, found = measure.truth, measure.draws, []
    identity, target = np.eye(truth.order), job.options.target
    runs, first = truth.training.posed_to(identity), _FIRST_ORDER if target else 2 * (job.order or 0)
    for order in ladder(truth.order, max(first, _FIRST_ORDER), _ORDER_RATIO):
        model = truth.project(identity[:, :order], identity[:, :order])
        form = QuadraticForm.of(model)
        form, answers = with_refitted_outputs(form, runs, draws.simulate_stably(runs.inputs, form))
        found.append((form.as_model(model), measure.by_run(runs, answers)[0]))
        if found[-1][1].max() <= max(_SURROGATE_SHARE * (target or 1.0), 1.3 * measure.uncertainty):
            break
    return min(reversed(found), key=lambda pair: pair[1].max())


def _surrogate(job: Job, measure: HeldOutError) -> tuple[ReducedModel, np.ndarray]:
    """Oblique projections of a lifted system may all blow up, where a Galerkin projection does not."""
    first = _projection(job, measure)
    if first[1].max() <= (job.options.target or 1.0):
        return first
    measure.change_coordinates()
    if (second := _projection(job, measure))[1].max() < first[1].max():
        return second
    measure.change_coordinates()
    return first


def _with_runs_of(surrogate: ReducedModel, errors: np.ndarray, measure: HeldOutError) -> Responses:
    """The training runs in the surrogate's coordinates, and then its own under further inputs."""
    full, draws, order = measure.truth.training, measure.draws, surrogate.order
    count = min(_SURROGATE_RUNS, _SURROGATE_SAMPLES // draws.intervals) if errors.max() < 1 else 0
    z, y, numbers = np.delete(full.z, slice(order, measure.truth.order), 2), full.y, full.inputs.numbers
    doubts = full.uncertainties
    if count:
        draws.inputs.points.update(enumerate(measure.suspects(count // 2, 0.5), _FIRST_NUMBER))
        batch = draws.batch(range(_FIRST_NUMBER, _FIRST_NUMBER + count), corners=False)
        own = draws.simulate(batch, QuadraticForm.of(surrogate))
        sizes, usual = (np.linalg.norm(runs[:, :, :order], axis=2).max(axis=1) for runs in (own.z, z))
        kept = draws.comm.bcast(np.flatnonzero(sizes <= _STRAYING * usual.max()))
        z, y = np.vstack([z, own.z[kept]]), np.vstack([y, own.y[kept]])
        numbers = [*numbers, *(_FIRST_NUMBER + kept)]
        doubts = np.r_[doubts, np.full(len(kept), np.quantile(errors, 0.9))]
    batch = draws.batch(numbers, corners=False)
    return Responses(batch, z, y, batch.running, doubts)


class EnsembleFamily(RangeFamily):
    """Some tens of full runs suffice to project a large model, but not to fit or to judge a small one.

    So a large balanced model, the surrogate, is run under many more inputs. It is balanced again on all
    runs. Each truncation gets a closure and refitted outputs from them, and is judged on them.
    """

    def __init__(self, job: Job, measure: HeldOutError) -> None:
        surrogate, errors = _surrogate(job, measure)
        runs, order = _with_runs_of(surrogate, errors, measure), surrogate.order
        self._full_runs, system = len(measure.truth.training.y), job.dynamics.system
        self._is_whole = order == system.n_v - system.n_p
        adjoints = measure.truth.covariances(None).adjoints[:order, :order]
        super().__init__(job, measure, Covariances(state_factor(runs, order), adjoints, runs), surrogate)

    @cached_property
    def _emphasis(self) -> np.ndarray:
        """Least squares serve the mean error, so what a smaller model finds hard is made to count more."""
        runs, pilot = self._posed, self._balanced.leading((self.rank + 1) // 2)
        errors = np.minimum(self._measure.by_run(runs, self._draws.simulate(runs.inputs, pilot))[0], 1e3)
        return np.clip(errors / (np.median(errors) or 1.0), 1, _MOST_EMPHASIS)

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's share of the states z in the family's coordinates, their slopes, and their weights."""
        assert self.runs is not None
        runs, size, stretches = self.runs, len(self._W), self.runs.inputs.stretches
        weights, emphasis = np.empty(runs.running.shape), self._emphasis.reshape(len(runs.y), -1)
        for index, places in enumerate([slice(None)] if stretches is None else stretches):
            weights[:, places] = (emphasis[:, index] / runs.sizes)[:, None]
        own = runs.inputs.own, slice(None, None, 1 + (runs.z.shape[1] > 100))
        z = runs.z[own].reshape(-1, runs.z.shape[2])
        z = np.hstack([z[:, :size] @ self._W, z[:, size:]])
        return z, self._balanced.slopes(z), np.nan_to_num(weights[own].ravel())

    def _judge(self, form: QuadraticForm) -> tuple[QuadraticForm, Error]:
        assert self.runs is not None
        runs, count = self._posed, len(self.runs.y)
        answers = self._draws.simulate_stably(runs.inputs, form)
        form, answers = with_refitted_outputs(form, runs, answers, self._emphasis)
        scores, outputs = self._measure.by_run(runs, answers)
        scores = scores.reshape(count, -1).max(axis=1)
        outputs = outputs.reshape(count, -1, outputs.shape[1]).max(axis=1)
        hardest = self._full_runs + np.argsort(-scores[self._full_runs :], kind="stable")
        counted = np.ones(count, bool)
        if np.isfinite(scores).all():
            counted[hardest[: int(_LEFT_OUT * len(hardest))]] = False
        return form, Error(float(scores[counted].max()), outputs[counted].max(axis=0))

    def member(self, order: int) -> Member:
        """With a closure, unless that fails."""
        if order < self.rank:
            z, slopes, weights = self._samples
            own = np.delete(z, slice(order, self.rank), 1)
            form = with_closure(
                self._draws.comm, self._balanced.leading(order), own, slopes[:, :order], weights
            )
            if np.isfinite((member := self._member(form, "with closure")).score):
                return member
        return self.truncation(order)

    def fitted(self, start: Member, target: float) -> Member | None:
        """Beyond small orders, the closure leaves too little to gain for the cost."""
        return super().fitted(start, target) if start.trial.order <= _LARGEST_FITTED_ORDER else None

    def rival(self, member: Member) -> Rival:
        return Rival(self._balanced, np.eye(self.rank, member.trial.order))

    def _is_exact(self, order: int) -> bool:
        """A model of a wake may well blow up where the flow does not, unless it has every state."""
        return self._is_whole and order == self.rank
