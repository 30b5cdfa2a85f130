"""Runs of a small model under many drawn inputs, shared among the ranks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from parqb.checking.batches import Criterion, InputBatch
from parqb.checking.exponential import integrate
from parqb.checking.ranges import InputRange
from parqb.checking.responses import Responses
from parqb.checking.rosenbrock import integrate_stiff
from parqb.parallel.failure import on_root, together
from parqb.parallel.runtime import Comm
from parqb.parallel.stopping import StopRequest
from parqb.rom.quadratic_form import QuadraticForm, stacked

_RADIANS_AN_INTERVAL = 0.8
_FEWEST_INTERVALS = 160
_FEWEST_INTERVALS_A_STRETCH = 8
_MOST_STEPS = 40_000
_STIFF_SUBSTEPS, _MOST_STIFF_HALVINGS = 8, 2
"""If so many exponential steps in an interval do not end a blow-up, implicit ones are cheaper."""
_LONG_DRAWS = 8
_SINGLE_FROM_ORDER = 24
"""Below this, a step's time is not in its arithmetic."""
_FIRST_TRIAL = 2**30
"""A number that no draw reaches."""
_TIME_ERROR = 3e-3
"""The most that halving the steps may change an output. Models are compared on the same steps, so this
error nearly cancels, and may exceed the differences that are measured."""


def simulate_batch(
    batch: InputBatch,
    form: QuadraticForm,
    substeps: int,
    each_step: Callable[[], None] = lambda: None,
    tolerance: float | None = None,
    single_precision: bool = False,
) -> Responses:
    """With `substeps` exponential steps in each interval. Collective.

    With a `tolerance` the steps are implicit, and about `substeps` times as many as that tolerance needs.
    """
    stride = 2 * substeps if tolerance is None else batch.resolution
    x0, u = batch.initial_states(form, batch.own), batch.values(stride)[batch.own]
    with together(batch.comm):
        if tolerance is None:
            own = integrate(form, x0, u, batch.interval / substeps, substeps, each_step, single_precision)
        else:
            own = integrate_stiff(form, x0, u, batch.interval, stride, tolerance / substeps**3, each_step)
    return Responses.of_states(batch, np.concatenate(batch.comm.allgather(own)), form.output_changes)


def _intervals_for(inputs: InputRange, horizon: float | None) -> int:
    """Enough to follow the fastest motion, and a whole number in each stretch where the lengths allow it."""
    fastest = max(inputs.highest_frequency(), 1.5 * inputs.resonance)
    needed = max(math.ceil(fastest * inputs.duration / _RADIANS_AN_INTERVAL), _FEWEST_INTERVALS)
    if horizon is not None and (stretches := inputs.duration / horizon) > 1:
        needed = math.floor(
            max(math.ceil(needed / stretches), _FEWEST_INTERVALS_A_STRETCH) * stretches + 1e-6
        )
    return min(needed, _MOST_STEPS // 8)


class Draws:
    """Numbered draws from a range, and the time steps on which small models are run under them.

    `aim` is the error that the runs must resolve, and `single_precision` says that six digits will do for
    that. Every method is collective.
    """

    def __init__(
        self,
        comm: Comm,
        inputs: InputRange,
        seed: int,
        intervals: int | None,
        criterion: Criterion,
        stop: StopRequest,
        aim: float,
        single_precision: bool = False,
    ) -> None:
        self.comm, self.inputs, self.seed, self.criterion, self._stop = comm, inputs, seed, criterion, stop
        self.intervals = intervals or _intervals_for(inputs, criterion.horizon)
        self.time_error, self._aim, self._single = _TIME_ERROR, aim, single_precision
        self.drawn, self.substeps = inputs.corners, 1
        self.stiff = False
        """Whether the steps are implicit."""
        self.resolved = True
        """False if even the most steps that are allowed cannot follow the model."""
        self.sensitive = False
        """Whether that is because runs that begin alike part ways."""

    def fresh_numbers(self, count: int) -> list[int]:
        self.drawn += count
        return list(range(self.drawn - count, self.drawn))

    def batch(self, numbers: Sequence[int], *, corners: bool = True) -> InputBatch:
        """These draws, after the corners."""
        numbers = [*range(self.inputs.corners * corners), *numbers]
        return InputBatch(self.comm, self.inputs, self.seed, numbers, self.intervals, self.criterion)

    def number_points(self, points: np.ndarray) -> list[int]:
        """New numbers, for the inputs at these points of the range."""
        numbers = self.fresh_numbers(len(points))
        self.inputs.points.update(zip(numbers, points.tolist(), strict=True))
        return numbers

    def trial_batch(self, points: np.ndarray) -> InputBatch:
        """The inputs at these points, which are not remembered."""
        numbers = range(_FIRST_TRIAL, _FIRST_TRIAL + len(points))
        inputs = replace(self.inputs, points=dict(zip(numbers, points.tolist(), strict=True)))
        return InputBatch(self.comm, inputs, self.seed, numbers, self.intervals, self.criterion)

    def largest_state(self, form: QuadraticForm, factor: int) -> float:
        """The largest ‖x‖ in runs that last `factor` times as long: under the corners, and a few draws."""
        inputs, intervals = self.inputs.longer(factor), self.intervals * (factor if self.stiff else 1)
        numbers = range(inputs.corners + _LONG_DRAWS)
        batch = InputBatch(self.comm, inputs, self.seed, numbers, intervals, Criterion())
        # A blow-up may be that of explicit steps.
        for finer in (1,) if self.stiff else (factor, 2 * factor):
            if np.isfinite(x := self.simulate(batch, form, finer).z[:, :, : form.order]).all():
                return self.comm.bcast(float(np.linalg.norm(x, axis=2).max()))
        return np.inf

    def free_outputs(self, form: QuadraticForm, x: np.ndarray, intervals: int) -> np.ndarray:
        """Of a model that is left alone in the state x. This alone is not collective."""
        interval, stride = self.inputs.duration / self.intervals, 2 * self.substeps
        u = np.zeros((1, stride * intervals + 1, form.dynamics.shape[1] - form.order - 1))
        if self.stiff:
            states = integrate_stiff(form, x[None], u, interval, stride, self.time_error / 10)[0]
        else:
            states = integrate(form, x[None], u, interval / self.substeps, self.substeps)[0]
        with np.errstate(all="ignore"):
            return form.output_changes(stacked(states, u[0, : len(states)]))

    def simulate(self, batch: InputBatch, form: QuadraticForm, finer: int = 1) -> Responses:
        tolerance = self.time_error / 10 if self.stiff else None
        substeps, single = finer * self.substeps, self._single and form.order >= _SINGLE_FROM_ORDER
        with self._stop.watch.phase("reference_simulation"):
            return simulate_batch(batch, form, substeps, self._stop.check_overdue, tolerance, single)

    @property
    def steps(self) -> tuple[int, bool]:
        """Runs can be compared only while this stays the same."""
        return self.substeps, self.stiff

    def become_stiff(self, substeps: int = 1) -> None:
        """Implicit steps differ from model to model, so their error does not cancel."""
        self.stiff, self.substeps, self.time_error = True, substeps, min(self.time_error, self._aim / 10)

    def simulate_stably(self, batch: InputBatch, form: QuadraticForm) -> Responses:
        """Explicit steps become shorter if, and only if, that cures a blow-up."""
        if self.stiff:
            return self.simulate(batch, form)
        for finer in (1, 2, 4) if self.substeps == 1 else (1, 2):
            if np.isfinite((responses := self.simulate(batch, form, finer)).y).all():
                self.substeps *= finer
                break
        return responses

    def resolve(self, batch: InputBatch, form: QuadraticForm, *, check: bool) -> Responses:
        """The responses, with the steps halved until that no longer matters: if `check`, or on a blow-up."""
        responses = self.simulate(batch, form)
        while check or not (self.stiff or np.isfinite(responses.y).all()):
            finer = self.simulate(batch, form, 2)
            self.resolved = on_root(self.comm, partial(_agree, responses, finer, self.time_error))
            finite = self.comm.bcast(bool(np.isfinite([responses.y, finer.y]).all()))
            self.sensitive = (finite and not self.resolved) and (
                self.stiff or on_root(self.comm, partial(_begin_alike, responses, finer, self.time_error))
            )
            shortest = 4 * self.substeps * self.intervals > _MOST_STEPS
            if self.stiff:
                shortest = self.substeps >= 2**_MOST_STIFF_HALVINGS
            elif not (self.resolved or self.sensitive) and (
                shortest or (not finite and 2 * self.substeps >= _STIFF_SUBSTEPS)
            ):
                self.become_stiff()
                return self.resolve(batch, form, check=True)
            if self.resolved or shortest:
                break
            responses, check = finer, True
            self.substeps *= 2
        return responses


def _agree(coarse: Responses, fine: Responses, tolerance: float) -> bool:
    """Whether the outputs are the same, and so is the time of any blow-up."""
    lives = [np.isfinite(responses.y).all(axis=2).sum(axis=1) for responses in (coarse, fine)]
    survived = lives[1] == fine.y.shape[1]
    # A blow-up in the very first interval says nothing but that the steps are too long.
    same_end = (abs(lives[1] - lives[0]) <= 1 + 0.1 * lives[1]) & (lives[0] > 2)
    return bool(np.where(survived, fine.errors(coarse) <= tolerance, same_end).all())


def _begin_alike(coarse: Responses, fine: Responses, tolerance: float) -> bool:
    """Whether no run blows up, and all agree over their first quarter far better than they must."""
    gaps = abs(fine.y - coarse.y)
    early = gaps[:, : gaps.shape[1] // 4].max(axis=(1, 2))
    return bool(np.isfinite(gaps).all() and (early <= tolerance / 10 * abs(fine.y).max(axis=(1, 2))).all())
