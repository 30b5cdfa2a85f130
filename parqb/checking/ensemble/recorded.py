"""Runs that the user has recorded, such as those of a closed loop, as further runs of an ensemble.

Under the same input an unstable flow soon leaves a recorded run. So the system is stepped only from each
stored state to the next. That gives the states at the ensemble's own times, and its gaps show whether the run
is one of this system. The run is then cut into pieces of the ensemble's length.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from parqb.analysis.stage_solves import FullProblem
from parqb.checking.ensemble.passes import Compression, Record
from parqb.checking.ensemble.snapshots import Snapshots
from parqb.checking.measures import UNCERTAINTY_SHARE
from parqb.checking.ranges import Draw
from parqb.checking.runs import Draws
from parqb.errors import InputError
from parqb.io.snapshots import CHUNK, SnapshotFile, deviations
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.rom.arrays import real_array
from parqb.rom.trajectory import RecordedInput, Trajectory
from parqb.signals.input import as_input
from parqb.stepping.adaptive import TOLERANCES, AdaptiveSteps
from parqb.stepping.esdirk import BlowUp, checked_times, interval_lengths
from parqb.stepping.forcing import Forcing
from parqb.system.distributed import DistributedSystem

FEWEST_PIECES, _MOST_PIECES = 8, 36
"""Of all runs together. Each piece has one adjoint, and counts as one run in the balancing."""
_FEWEST_INTERVALS = 4
_INPUT_SAMPLES = 64
"""In each of the ensemble's intervals."""
_TOLERANCE_SHARE, _LOOSEST = 0.02, 1e-3
_MOST_DEFECT = 0.1
"""The sum of the gaps at the stored states, as a share of the length of their path."""


class RecordedRun:
    """Rank 0's `Trajectory` with its states, or a file of snapshots with times and inputs. Collective."""

    def __init__(self, run: object, system: DistributedSystem, label: str) -> None:
        self._run, self._system, self.label = run, system, label
        path = system.comm.bcast(os.fspath(run) if isinstance(run, str | os.PathLike) else None)
        self._file = None if path is None else SnapshotFile(path, system, "train_runs")
        try:
            self.input = on_root(system.comm, self._checked_input)
        except InputError as error:
            raise InputError(f"{label}: {error}") from error

    def _checked_input(self) -> RecordedInput:
        run, system = self._file or self._run, self._system
        if not isinstance(run, Trajectory | SnapshotFile):
            raise InputError(f"a {type(run).__name__} is no run. Give a Trajectory, or the path of a file")
        if run.times is None or run.inputs is None:
            raise InputError("the file needs the times t and the inputs u, beside the velocities v")
        times = checked_times(run.times)
        if len(times) < 2:
            raise InputError("a run needs at least two times")
        after = real_array("its input", run.inputs)
        before = after if run.inputs_before is None else real_array("its input", run.inputs_before)
        if not after.shape == before.shape == (len(times), system.inputs):
            raise InputError(f"it must have {system.inputs} input(s) at each of its {len(times)} times")
        if isinstance(run, Trajectory):
            if run.states is None or np.shape(run.states) != (len(times), system.n_v):
                raise InputError(
                    f"it must have the {system.n_v} velocities at each time. Simulate the full system, with "
                    "keep_states=True"
                )
            if not np.isfinite(run.states).all():
                raise InputError("its states hold NaN or infinity")
        return RecordedInput(times - times[0], after, before)

    def _chunks(self) -> Iterator[np.ndarray]:
        if self._file is not None:
            yield from self._file.chunks()
            return
        states = getattr(self._run, "states", None) if self._system.comm.rank == 0 else None
        for first in range(0, len(self.input.times), CHUNK):
            yield self._system.distribute(None if states is None else states[first:][:CHUNK].T)

    def states(self, dynamics: Dynamics) -> Iterator[np.ndarray]:
        return deviations(dynamics, self._chunks(), self.label)

    def digest(self) -> list[float]:
        """Numbers that another run would change. They are positive, so rounding changes them little."""
        velocity = self._system.velocity
        probe = velocity.probe(0)[:, 0]
        sizes = [2 * velocity.column_norms(v) + velocity.inner(probe, v) for v in self._chunks()]
        series = [np.concatenate(sizes), *self.input]
        weights = np.linspace(1, 2, len(self.input.times))
        norms = [float(np.linalg.norm(weights * values.T + 1)) for values in series]
        return velocity.comm.bcast([len(self.input.times), *norms])


def recorded_runs(runs: Sequence[object], system: DistributedSystem) -> list[RecordedRun]:
    """Every rank has as many `runs`, but only those of rank 0 are read."""
    if len(runs) > _MOST_PIECES:
        raise InputError(f"`train_runs` has {len(runs)} runs, and the limit is {_MOST_PIECES}. Give fewer")
    return [RecordedRun(run, system, f"run {k + 1} of `train_runs`") for k, run in enumerate(runs)]


class _Replay(NamedTuple):
    """A run at the ensemble's times."""

    rows: slice
    """Of the snapshots."""
    scales: np.ndarray
    """What those were divided by."""
    y: np.ndarray
    """y − y0 − Ddot u'."""
    sizes: np.ndarray
    """The root mean square of y − y0."""
    uncertainty: float


class Recordings:
    """The pieces of these runs, which become the draws −1, −2, … of the range. Collective.

    Where the runs give few pieces, they are cut again from later starts, so that other stretches are judged.
    """

    def __init__(self, runs: Sequence[RecordedRun], draws: Draws, watch: Callable[[float], None]) -> None:
        self._runs, self._draws, self._watch = runs, draws, watch
        self._interval = draws.inputs.duration / draws.intervals
        self._lengths = [math.floor(run.input.times[-1] / self._interval + 1e-6) for run in runs]
        for run, length in zip(runs, self._lengths, strict=True):
            if length < _FEWEST_INTERVALS:
                raise InputError(
                    f"{run.label} is too short: it must last {_FEWEST_INTERVALS * self._interval:.3g}. "
                    "Give a longer one, or shorten `train_time`"
                )
        if sum(math.ceil((length - 1) / draws.intervals) for length in self._lengths) > _MOST_PIECES:
            raise InputError(
                f"`train_runs` make more than {_MOST_PIECES} pieces of length {draws.inputs.duration:g}. "
                "That is the limit: give fewer or shorter runs, or a longer `train_time`"
            )
        self._pieces = next(pieces for pieces in map(self._cut, count(1)) if len(pieces) >= FEWEST_PIECES)
        self.numbers = list(range(-1, -1 - len(self._pieces), -1))

    def _cut(self, cuts: int) -> list[tuple[int, int]]:
        """Each piece's run, and the index of its first time."""
        stretch = min((self._draws.criterion.horizon or np.inf) / self._interval, self._draws.intervals)
        return [
            (run, first)
            for cut in range(cuts)
            for run, length in enumerate(self._lengths)
            for first in range(int(cut / cuts * min(stretch, length / 2)), length - 1, self._draws.intervals)
        ]

    def draws(self, sizes: np.ndarray) -> dict[int, Draw]:
        """With the `sizes` [piece, output] that `record` found."""
        intervals, found = self._draws.intervals, {}
        places = np.arange(_INPUT_SAMPLES * intervals + 1) / _INPUT_SAMPLES
        for number, (run, first), size in zip(self.numbers, self._pieces, sizes, strict=True):
            values = self._runs[run].input.at((first + places) * self._interval)
            found[number] = Draw(values, min((self._lengths[run] - first + 0.5) / intervals, 1.0), size)
        return found

    def record(
        self, dynamics: Dynamics, compression: Compression, aim: float
    ) -> tuple[Record, np.ndarray, list[float]]:
        """The pieces' states and outputs, the sizes of their runs' outputs, and their uncertainties."""
        snapshots, replays = Snapshots(dynamics.velocity, *compression), list[_Replay]()
        for run, length in zip(self._runs, self._lengths, strict=True):
            first = replays[-1].rows.stop if replays else 0
            try:
                replays.append(self._replay(dynamics, run, slice(first, first + length + 1), snapshots, aim))
            except BlowUp as error:
                raise InputError(f"{run.label} is no run of this system: from its states, {error}") from None
        factor, rows = snapshots.factors()
        shape = len(self._pieces), self._draws.intervals + 1
        x, y = np.zeros((*shape, factor.shape[1]), np.float32), np.zeros((*shape, dynamics.system.outputs))
        for piece, (index, first) in enumerate(self._pieces):
            replay, span = replays[index], slice(first, first + shape[1])
            times = len(replay.y[span])
            x[piece, :times] = rows[replay.rows][span] * replay.scales[span, None]
            y[piece, :times] = replay.y[span]
        own = [replays[index] for index, _ in self._pieces]
        record = Record(self.numbers, factor, x, y, factor[:, :0])
        return record, np.array([replay.sizes for replay in own]), [replay.uncertainty for replay in own]

    def _replay(
        self, dynamics: Dynamics, run: RecordedRun, rows: slice, snapshots: Snapshots, aim: float
    ) -> _Replay:
        (stops, after, before), norm, comm = run.input, dynamics.velocity.norm, dynamics.comm
        times = np.minimum(np.arange(rows.stop - rows.start) * self._interval, stops[-1])
        u, scales, y = run.input.at(times), list[float](), list[np.ndarray]()
        gaps, defect, path = np.zeros(dynamics.system.outputs), 0.0, 0.0

        def keep(w: np.ndarray) -> None:
            scales.append(max([norm(w), *scales[-1:], 1e-150]))
            snapshots.add(w[:, None] / scales[-1])
            y.append(dynamics.output_change(w, u[len(y)]))

        forcing = Forcing(as_input(None, dynamics.system.inputs), share=partial(on_root, comm))
        tol, states = min(max(_TOLERANCE_SHARE * aim, TOLERANCES[0]), _LOOSEST), run.states(dynamics)
        keep(start := next(states))
        with FullProblem(dynamics, forcing, reuse=True) as problem, np.errstate(all="ignore"):
            loose, every = dynamics.solver != "direct", np.union1d(times, stops[-1:])
            steps = AdaptiveSteps(problem, forcing, start, every, tol, loose, self._watch)
            for k, (w, length) in enumerate(zip(states, interval_lengths(stops), strict=True)):
                forcing.ramp(stops[k], stops[k + 1], after[k], before[k + 1])
                for step in steps.cross(float(stops[k + 1]), float(length)):
                    while len(y) < len(times) and times[len(y)] <= steps.stepper.t:
                        keep(step.state_at(times[len(y)]))
                reached, steps.stepper.x = steps.stepper.x, w
                ends = [dynamics.output_change(state, before[k + 1]) for state in (reached, w)]
                gaps += (ends[0] - ends[1]) ** 2 * length / stops[-1]
                defect, path, start = defect + norm(reached - w), path + norm(w - start), w

        def judged() -> _Replay:
            if scales[-1] <= max(1e-9 * steady, 1e-150):
                raise InputError(f"{run.label} never leaves the steady state. Leave it out")
            whole = np.array(y) if dynamics.Ddot is None else y + run.input.slopes(times) @ dynamics.Ddot.T
            sizes = np.sqrt(np.mean(whole**2, axis=0))
            sizes, weights = np.maximum(sizes, 1e-12 * sizes.max() + 1e-150), self._draws.criterion.weights
            shares = gaps.sum() / (sizes @ sizes) if weights is None else gaps * (weights / sizes) ** 2
            doubt, drift = float(np.sqrt(np.max(shares))), defect / (path + scales[-1])
            if not (drift <= _MOST_DEFECT and doubt <= UNCERTAINTY_SHARE * aim):
                raise InputError(
                    f"{run.label} does not follow this system closely enough: steps from each state miss the "
                    f"next by {drift:.1e} of the motion, and its outputs by {doubt:.1e}. Record it on this "
                    "system, with a lower `tol`, and at times between which the input is nearly straight"
                )
            return _Replay(rows, np.array(scales), np.array(y), sizes, doubt)

        steady = norm(dynamics.v_steady)
        return on_root(comm, judged)
