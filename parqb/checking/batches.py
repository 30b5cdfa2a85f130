"""Drawn inputs that are run together, whole or in stretches."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parqb.checking.ranges import Draw, InputRange
from parqb.parallel.layout import Layout
from parqb.parallel.runtime import Comm
from parqb.rom.quadratic_form import QuadraticForm
from parqb.rom.reynolds import steady_state


class Criterion(NamedTuple):
    """How errors are measured."""

    weights: np.ndarray | None = None
    """If each output has a target of its own: the smallest target, divided by each."""
    horizon: float | None = None
    """The length of the stretches, if runs are not judged whole."""
    Ddot: np.ndarray | None = None
    """The outputs' term in u'. Every model has it exactly, but it counts in the outputs' sizes."""


class InputBatch:
    """The draws with these `numbers`, observed at `intervals` + 1 even times."""

    def __init__(
        self,
        comm: Comm,
        inputs: InputRange,
        seed: int,
        numbers: Sequence[int],
        intervals: int,
        criterion: Criterion,
    ) -> None:
        self.comm, self.numbers, self.interval = comm, list(numbers), inputs.duration / intervals
        self.criterion, self._intervals, self.parametric = criterion, intervals, inputs.parameter is not None
        self._range, self._seed = inputs, seed
        layout = Layout.even(comm, len(self.numbers))
        self.own = slice(layout.start, layout.stop)
        """This rank's runs."""
        self._sampled: dict[int, np.ndarray] = {}

    @cached_property
    def draws(self) -> list[Draw]:
        return [self._range.draw(self._seed, number) for number in self.numbers]

    @cached_property
    def recorded(self) -> dict[int, np.ndarray]:
        """The `recorded_sizes` of the runs that have them."""
        sizes = (draw.recorded_sizes for draw in self.draws)
        return {run: size for run, size in enumerate(sizes) if size is not None}

    @cached_property
    def running(self) -> np.ndarray:
        """For each run and time, whether the run has not ended yet."""
        return (
            np.linspace(0, 1, self._intervals + 1) <= np.array([draw.share for draw in self.draws])[:, None]
        )

    @cached_property
    def stretches(self) -> np.ndarray | None:
        """The indices of each stretch's times. The last stretch ends with the run."""
        if self.criterion.horizon is None:
            return None
        length = min(math.ceil(self.criterion.horizon / self.interval - 1e-6), self._intervals)
        starts = np.minimum(np.arange(0, self._intervals, length), self._intervals - length)
        return starts[:, None] + np.arange(length + 1)

    @property
    def resolution(self) -> int:
        """How many samples of the draws there are in an interval."""
        return max(math.ceil((max(len(draw.values) for draw in self.draws) - 1) / self._intervals), 2)

    def in_stretches(self, starts: np.ndarray) -> "InputBatch":
        """Each stretch as a run of its own, which a model begins at its `starts` [run, stretch, state]."""
        return _Stretches(self, starts)

    def _at(self, signals: Sequence[np.ndarray], per_interval: int) -> np.ndarray:
        places = np.linspace(0, 1, per_interval * self._intervals + 1)
        columns = [[np.interp(places, np.linspace(0, 1, len(u)), u) for u in signal.T] for signal in signals]
        return np.array(columns).transpose(0, 2, 1)

    def values(self, per_interval: int) -> np.ndarray:
        """u as [run, time, input], with so many samples in each interval."""
        if per_interval not in self._sampled:
            self._sampled[per_interval] = self._at([draw.values for draw in self.draws], per_interval)
        return self._sampled[per_interval]

    @cached_property
    def rate_terms(self) -> np.ndarray | float:
        """Ddot u'."""
        if (Ddot := self.criterion.Ddot) is None:
            return 0.0
        signals, duration = [draw.values for draw in self.draws], self._range.duration
        return self._at([np.gradient(u, duration / (len(u) - 1), axis=0) for u in signals], 1) @ Ddot.T

    def initial_states(self, form: QuadraticForm, runs: slice) -> np.ndarray:
        """x0, or with a parameter the model's own steady state for that run's value."""
        if not self.parametric:
            return np.tile(form.x0, (len(self.numbers[runs]), 1))
        states = [_steady_state_of(form, value) for value in self.values(1)[runs, 0, -1]]
        return np.reshape(states, (-1, form.order))


class _Stretches(InputBatch):
    def __init__(self, whole: InputBatch, starts: np.ndarray) -> None:
        assert whole.stretches is not None
        self._whole, self._places, self._starts = whole, whole.stretches, starts
        numbers = np.repeat(whole.numbers, len(self._places)).tolist()
        super().__init__(whole.comm, whole._range, whole._seed, numbers, whole._intervals, whole.criterion)
        self.stretches, self.running, self.recorded = None, self._cut(whole.running), {}
        self.rate_terms = self._cut(whole.rate_terms) if isinstance(whole.rate_terms, np.ndarray) else 0.0

    def _cut(self, samples: np.ndarray, per_interval: int = 1) -> np.ndarray:
        places = per_interval * self._places[:, :1] + np.arange(per_interval * self._places[0, -1] + 1)
        return samples[:, places].reshape(-1, places.shape[1], *samples.shape[2:])

    @property
    def resolution(self) -> int:
        return self._whole.resolution

    def values(self, per_interval: int) -> np.ndarray:
        return self._cut(self._whole.values(per_interval), per_interval)

    def initial_states(self, form: QuadraticForm, runs: slice) -> np.ndarray:
        """The leading entries of the starts. A run begins where the model does, unless it was recorded."""
        starts = self._starts[:, :, : form.order].copy()
        drawn = [run for run in range(len(starts)) if run not in self._whole.recorded]
        starts[drawn, 0] = self._whole.initial_states(form, slice(None))[drawn]
        return starts.reshape(-1, form.order)[runs]


def _steady_state_of(form: QuadraticForm, parameter: float) -> np.ndarray:
    def equations(x: np.ndarray, value: float) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros(form.dynamics.shape[1])
        z[: form.order], z[-2:] = x, (value, 1)
        half = form.dynamics @ z
        return half @ z, 2 * half[:, : form.order]

    x = steady_state(equations, form.order, parameter)
    return np.full(form.order, np.nan) if x is None else x
