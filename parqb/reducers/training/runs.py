"""Where snapshots come from: inputs to simulate, and the user's file."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from parqb.analysis.simulation import checked_input, trajectory
from parqb.errors import InputError, ParqbWarning, SolverError
from parqb.io.snapshots import MOST_SNAPSHOTS, SnapshotFile, deviations
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root, together
from parqb.reducers.options import Options
from parqb.signals.input import InputSignal, as_input, sampled_input
from parqb.system.distributed import DistributedSystem

_DEFAULT_STEPS = (300, 600, 1200, 2400, 4800)
_UNRESOLVED = 0.1
_STRONGEST = 1e30


class Run(NamedTuple):
    """One trajectory. `states` yields w = v − v_steady − Ω u at each of `times`, and is collective."""

    times: np.ndarray
    signal: InputSignal | None
    states: Iterator[np.ndarray]


def check_strength(signals: Sequence[InputSignal], duration: float) -> None:
    """Refuse training inputs that exceed the limit of `amplitude`."""
    times = np.linspace(0, duration, _DEFAULT_STEPS[0] + 1)
    peak = max((abs(signal(t)).max() for signal in signals for t in times), default=0.0)
    if peak > _STRONGEST:
        raise InputError(f"`train`: an input reaches {peak:.3g}, and the limit is {_STRONGEST:g}. Weaken it")


def _default_steps(signal: InputSignal, duration: float) -> int:
    """The fewest steps between which the input is nearly straight."""
    for steps in _DEFAULT_STEPS:
        u = np.array([signal(t) for t in np.linspace(0, duration, steps + 1)])
        # An irrational share of a step, so that no frequency can hide between the samples.
        share = 2**-0.5
        between = np.array([signal(t) for t in (np.arange(steps) + share) * duration / steps])
        if np.linalg.norm(between - (1 - share) * u[:-1] - share * u[1:]) <= _UNRESOLVED * np.linalg.norm(u):
            return steps
    warnings.warn(
        f"`train`: an input changes too fast for {steps} steps to follow. Give more `train_steps`",
        ParqbWarning,
        stacklevel=2,
    )
    return steps


class TrainingData:
    """The training data that `options` names, checked as far as that is cheap. Collective."""

    def __init__(self, system: DistributedSystem, options: Options) -> None:
        self._system, duration = system, options.train_time or 0.0
        if bool(options.train) != (options.train_time is not None):
            raise InputError("`train` and `train_time` go together: give an input, and how long to run it")
        if not options.train and options.snapshots is None:
            raise InputError("POD modes need data: add `train` and `train_time`, or `snapshots`")
        if (options.train_steps or 0) > MOST_SNAPSHOTS:
            raise InputError(f"`train_steps` is above the limit of {MOST_SNAPSHOTS:,}. Lower it")
        with together(system.comm):
            try:
                self._signals = [as_input(u, system.inputs) for u in options.train]
                for signal in self._signals:
                    signal.check_covers(0.0, duration)
            except InputError as error:
                raise InputError(f"`train`: {error}") from error
            check_strength(self._signals, duration)
        steps = on_root(
            system.comm,
            lambda: [options.train_steps or _default_steps(signal, duration) for signal in self._signals],
        )
        self._grids = [np.linspace(0, duration, count + 1) for count in steps]
        self._file = None if options.snapshots is None else SnapshotFile(options.snapshots, system)
        self.count = sum(map(len, self._grids)) + (0 if self._file is None else self._file.count)

    def fingerprint(self) -> dict[str, list[float]]:
        """Numbers that other data would change. Reading the whole file also finds any damage in it.

        The first release saved only those under "fingerprint".
        """

        def digest(values: np.ndarray) -> list[float]:
            return [len(values), float(np.linalg.norm(values + values[::-1] / 2)), float(values.max())]

        def of_signals() -> list[float]:
            pairs = zip(self._signals, self._grids, strict=True)
            return [x for u, grid in pairs for x in (grid[-1], *digest(np.array([u(t) for t in grid])))]

        numbers = on_root(self._system.comm, of_signals)
        details: list[float] = []
        if (file := self._file) is not None:
            velocity = self._system.velocity
            probe = velocity.probe(0)[:, 0]
            sizes = [(velocity.column_norms(chunk), velocity.inner(probe, chunk)) for chunk in file.chunks()]
            norms, signed = np.concatenate(sizes, axis=1)
            numbers += digest(norms)
            columns = [2 * norms + signed, file.times, file.inputs]
            details = [x for column in columns if column is not None for x in digest(column)]
        return self._system.comm.bcast({"fingerprint": numbers, "snapshot_details": details})

    def runs(self, dynamics: Dynamics) -> Iterator[Run]:
        """Read each run's states to their end before asking for the next run."""
        signals = [checked_input(dynamics, *pair) for pair in zip(self._signals, self._grids, strict=True)]
        if self._file is not None:
            yield from _stored_runs(dynamics, self._file)
        for signal, times in zip(signals, self._grids, strict=True):
            yield Run(times, signal, _simulated(dynamics, signal, times))


def _simulated(dynamics: Dynamics, signal: InputSignal, times: np.ndarray) -> Iterator[np.ndarray]:
    try:
        yield from trajectory(dynamics, signal, times, fixed_steps=True)
    except SolverError as error:
        cause = str(error).partition(". Try")[0]
        raise SolverError(
            f"in training, {cause}. Try a weaker `train`, a shorter `train_time` or more `train_steps`"
        ) from error


def _stored_runs(dynamics: Dynamics, file: SnapshotFile) -> Iterator[Run]:
    """A new run begins wherever the time does not advance."""
    times = np.arange(float(file.count)) if file.times is None else file.times
    states = deviations(dynamics, file.chunks(), f"`snapshots` {file.path}")
    for first, stop in pairwise([0, *np.flatnonzero(np.diff(times) <= 0) + 1, file.count]):
        signal = None
        if file.times is not None and file.inputs is not None and stop - first > 1:
            signal = sampled_input(times[first:stop], file.inputs[first:stop], dynamics.system.inputs)
        yield Run(times[first:stop], signal, islice(states, stop - first))
    next(states, None)


def require_data(modes: int, available: int, what: str) -> None:
    if available < modes:
        raise InputError(
            f"the training data have {available} {what}, too few for {modes} POD modes. Ask for fewer "
            "(`order`, `pod_modes`), or train on more: richer inputs, more `train_steps`, more snapshots"
        )
