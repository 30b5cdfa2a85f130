"""One pass in time over a batch of runs or adjoints, dealt to groups of ranks. It can stop and go on."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from parqb.checking.ensemble.snapshots import Snapshots
from parqb.checking.ensemble.stepping import VECTORS_A_RUN, BlockStepper
from parqb.checking.ensemble.trajectories import Steps
from parqb.errors import ParqbError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import together
from parqb.parallel.groups import Groups
from parqb.parallel.layout import Layout
from parqb.parallel.messenger import Messenger
from parqb.parallel.stopping import Interrupted, StopRequest
from parqb.solvers.plan import Plan

_SECONDS_BETWEEN_MEETINGS = 2.0
_SECONDS_BETWEEN_NEWS = 15.0
_SECONDS_BETWEEN_SAVES = 300.0
_UNTIMED_SAMPLES = 3
"""A pass begins with set-ups and short steps, which would spoil the estimate of its time."""


class Compression(NamedTuple):
    """The settings of `Snapshots`."""

    most: int
    tolerance: float

    def vectors(self, runs: int) -> tuple[int, int]:
        """The real vectors of length n_v that an ensemble holds: once, and again in every group."""
        return 5 * self.most + VECTORS_A_RUN * runs, 3 * self.most

    def merged(self, layout: Layout, blocks: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """A factor F, and for each block the R with which it is F Rᵀ."""
        snapshots = Snapshots(layout, *self)
        for block in blocks:
            snapshots.add(block)
        factor, rows = snapshots.factors()
        return factor, np.split(rows, np.cumsum([block.shape[1] for block in blocks[:-1]]))


@dataclass
class Record:
    """The part of a pass that is done. Its arrays of n_v rows are spread over all ranks."""

    numbers: list[int]
    """Of the draws."""
    factor: np.ndarray
    x: np.ndarray
    """[run, time, column]. The state is `factor` · x, or zero after a blow-up."""
    y: np.ndarray
    """[run, time, output], with the twins after the runs."""
    latest: np.ndarray
    """The last states of the runs and their twins, uncompressed, while the pass is unfinished."""

    @classmethod
    def starting(cls, numbers: Sequence[int], start: np.ndarray, outputs: int) -> "Record":
        x, y = np.zeros((len(numbers), 0, 0), np.float32), np.zeros((start.shape[1], 0, outputs))
        return cls(list(numbers), start[:, :0], x, y, start)

    @property
    def finished(self) -> bool:
        return not self.latest.shape[1]


class Task(NamedTuple):
    """What a pass does."""

    label: str
    times: np.ndarray
    steps: Callable[[BlockStepper, np.ndarray, np.ndarray, int], Steps]
    """For a group's stepper, its runs, their latest states, and the index of that time."""
    share: float
    """Its expected share of the work that is sure to remain."""


class _Leg:
    """What one group has gathered since the pass last paused."""

    def __init__(self, layout: Layout, compression: Compression, runs: int) -> None:
        self._layout, self._snapshots, self._sizes = layout, Snapshots(layout, *compression), np.zeros(runs)
        self._scales: list[np.ndarray] = []
        self.outputs: list[np.ndarray] = []

    def add(self, states: np.ndarray, outputs: np.ndarray) -> None:
        # Each run is scaled by its size so far, so that a weak or a young one is kept as well as any.
        own = np.nan_to_num(states[:, : len(self._sizes)])
        self._sizes = np.maximum(self._sizes, self._layout.column_norms(own))
        self._scales.append(np.where(self._sizes > 0, self._sizes, 1))
        self._snapshots.add(own / self._scales[-1])
        self.outputs.append(outputs.T)
        self.latest = states

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """As a record's `factor` and x."""
        factor, rows = self._snapshots.factors()
        scales = np.array(self._scales, np.float32)[:, :, None]
        return factor, (rows.reshape(*scales.shape[:2], -1) * scales).transpose(1, 0, 2)


class Passes:
    """Each group has a copy of the dynamics, and steps its share of the columns. Collective over all ranks.

    The groups meet every few seconds, to report and to heed a request to stop.
    """

    def __init__(
        self, dynamics: Dynamics, plan: Plan, compression: Compression, stop: StopRequest, tell: Messenger
    ) -> None:
        self._dynamics, self._plan, self.compression = dynamics, plan, compression
        self._stop, self._tell, self._watch = stop, tell, stop.watch
        self._pause_seconds = self._news_due = 0.0

    @contextmanager
    def on_groups(self) -> Iterator[Groups]:
        """`complete` works within this block."""
        plan = self._plan
        with (
            Groups(self._dynamics.comm, plan.group_sizes) as self._groups,
            self._dynamics.copy_to(self._groups) as own,
            BlockStepper(own, plan.solver, plan.kept_shifts) as self._stepper,
        ):
            yield self._groups
            self._watch.counts["ensemble_steps"] += self._stepper.steps * (own.comm.rank == 0)
            self._watch.counts["ensemble_groups"] = plan.groups * (self._dynamics.comm.rank == 0)

    def complete(self, record: Record, task: Task, save: Callable[[], None] | None) -> None:
        """Finish the pass. `save` is called whenever the record is up to date, before `Interrupted` too."""
        self._first = record.x.shape[1] + _UNTIMED_SAMPLES
        while not record.finished:
            leg, interruption = self._leg(record, task, math.inf if save is None else _SECONDS_BETWEEN_SAVES)
            paused = self._watch.elapsed()
            with self._watch.phase("compression"):
                self._take_in(record, leg, len(task.times))
            if save is not None:
                save()
            self._pause_seconds = self._watch.elapsed() - paused
            if interruption is not None:
                raise interruption

    def _group_of_column(self, record: Record) -> np.ndarray:
        runs = len(record.numbers)
        return np.r_[:runs, : len(record.y) - runs] % self._plan.groups

    def _leg(self, record: Record, task: Task, seconds: float) -> tuple[_Leg, Interrupted | None]:
        groups, watch, dealt = self._groups, self._watch, self._group_of_column(record)
        runs, done = np.flatnonzero(dealt[: len(record.numbers)] == groups.own), record.x.shape[1]
        start = groups.deal(self._dynamics.velocity, record.latest, dealt)
        steps = islice(task.steps(self._stepper, runs, start, max(done - 1, 0)), int(done > 0), None)
        leg = _Leg(self._stepper.dynamics.velocity, self.compression, len(runs))
        catch = Exception if groups.comm.size == 1 else ParqbError
        count, end = 1, watch.elapsed() + max(seconds, 20 * self._pause_seconds)
        while True:
            began = watch.elapsed()
            with watch.phase("waiting"), together(groups.world, catch), watch.phase("full_runs"):
                for states, outputs in islice(steps, count):
                    with watch.phase("compression"):
                        leg.add(states, outputs)
            if (reached := done + len(leg.outputs)) == len(task.times):
                return leg, None
            pace, now = (watch.elapsed() - began) / count, watch.elapsed()
            count = min(2 * count, max(1, int(_SECONDS_BETWEEN_MEETINGS / pace)))
            count, news, pause = groups.world.bcast((count, now > self._news_due, now > end))
            if reached <= self._first:
                self._began, self._timed_from, self._news_due = now, reached, now + _SECONDS_BETWEEN_NEWS / 5
            elif news:
                self._report(task, reached)
            try:
                self._stop.check(groups.world, count * pace + self._pause_seconds)
            except Interrupted as interruption:
                return leg, interruption
            if pause:
                return leg, None

    def _report(self, task: Task, reached: int) -> None:
        now, total = self._watch.elapsed(), len(task.times)
        pace, self._news_due = (now - self._began) / (reached - self._timed_from), now + _SECONDS_BETWEEN_NEWS
        left, later = pace * (total - reached), pace * total * (1 / task.share - 1)
        self._tell(
            f"{task.label}: {reached / total:.0%}, about {_duration(left)} left"
            + (f", and at least {_duration(left + later)} until the model is checked" if later else "")
        )

    def _take_in(self, record: Record, leg: _Leg, samples: int) -> None:
        groups, layout, dealt = self._groups, self._dynamics.velocity, self._group_of_column(record)
        factor, own_x = leg.factors()
        found = groups.world.allgather((own_x, np.stack(leg.outputs, 1)) if groups.comm.rank == 0 else None)
        xs, ys = zip(*filter(None, found), strict=True)
        widths = [x.shape[2] for x in xs]
        factors = groups.collect(layout, factor, np.repeat(np.arange(len(xs)), widths))
        record.factor, (earlier, *rows) = self.compression.merged(
            layout, [record.factor, *np.split(factors, np.cumsum(widths[:-1]), axis=1)]
        )
        x = np.empty((len(record.numbers), len(leg.outputs), record.factor.shape[1]), np.float32)
        y = np.empty((len(dealt), *ys[0].shape[1:]))
        for group in range(len(xs)):
            x[dealt[: len(x)] == group], y[dealt == group] = xs[group] @ rows[group], ys[group]
        record.x, record.y = np.hstack([record.x @ earlier, x]), np.hstack([record.y, y])
        unfinished = record.x.shape[1] < samples
        record.latest = groups.collect(layout, leg.latest, dealt) if unfinished else record.latest[:, :0]


def _duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 120 else (60, "min") if seconds < 3 * 3600 else (3600, "h")
    return f"{seconds / size:.0f} {unit}"
