"""The full runs and the adjoints that have been made, and the making of more."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from parqb.checking.covariances import square_root
from parqb.checking.ensemble import trajectories
from parqb.checking.ensemble.inputs import EnsembleRange
from parqb.checking.ensemble.passes import Passes, Record, Task
from parqb.checking.ensemble.recorded import Recordings
from parqb.checking.ensemble.stepping import BlockStepper
from parqb.checking.measures import UNCERTAINTY_SHARE
from parqb.checking.responses import Responses
from parqb.checking.runs import Draws
from parqb.io.checkpoint import Saved
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root

TWINS = 4
"""So many runs of each batch are repeated at higher order, to estimate the error of the time steps."""
_TIME_ERROR_SHARE = 0.2
"""The error of the time steps that is aimed at, as a share of the model's."""
_FINEST_TOLERANCE = 1e-10
_ADJOINT_COST = 1.5
"""In runs."""
_OUTLIER = 3.0
"""No adjoint counts more than this many times the median one."""


def local_tolerance(aim: float, radians: float) -> float:
    """For a model's error `aim`, over so many radians of the bandwidth, in which errors of phase add up.

    A second-order scheme's global error goes with the power 2/3 of its local one.
    """
    return float(np.clip(6 * (_TIME_ERROR_SHARE * aim) ** 1.5 / max(radians, 30), _FINEST_TOLERANCE, 1e-3))


class Ensemble:
    """The `training` runs with a factor of their adjoints' covariance, and a `recent` batch. Collective.

    The recent batch joins the training runs once its adjoints are done, if it `trains`. Otherwise it is held
    out until `join` is called. `save` is called whenever `saved` has news. The user's `recordings` and
    their adjoints are kept apart, so that the other runs can serve with other recordings.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        draws: Draws,
        passes: Passes,
        aim: float,
        recordings: Recordings | None = None,
    ) -> None:
        assert isinstance(draws.inputs, EnsembleRange)
        self.dynamics, self.draws, self.inputs, self._passes, self._aim = (
            dynamics,
            draws,
            draws.inputs,
            passes,
            aim,
        )
        length = min(draws.criterion.horizon or np.inf, self.inputs.duration)
        radians = length * max(self.inputs.highest_frequency(), self.inputs.resonance)
        self._layout, self._tolerance = dynamics.velocity, local_tolerance(aim, radians)
        self.training: Record | None = None
        self.recent: Record | None = None
        self.trains = False
        self._adjoints: Record | None = None
        self.adjoint_factor = np.zeros((self._layout.local_size, 0))
        self._recordings = recordings
        self.recorded: Record | None = None
        self._recorded_adjoints: np.ndarray | None = None
        self.uncertainties: dict[int, float] = {}
        """Of each finished run."""
        self.save: Callable[[], None] | None = None

    def next_numbers(self, count: int) -> list[int]:
        first = max([-1, *self.uncertainties]) + 1
        return list(range(first, first + count))

    def begin(self, numbers: Sequence[int], *, trains: bool) -> None:
        dynamics, columns = self.dynamics, len(numbers) + min(TWINS, len(numbers))
        start = np.zeros((self._layout.local_size, columns))
        if dynamics.w0 is not None:
            start += dynamics.w0[:, None]
        self.recent, self.trains = Record.starting(numbers, start, dynamics.system.outputs), trains

    def finish(self) -> None:
        """Whatever is left to do for the recent batch."""
        if self.recent is None or (self._is_sound(self.recent) and not self.trains):
            return
        with self._passes.on_groups() as groups:
            while not self._is_sound(record := self.recent):
                if record.finished:
                    self.begin(record.numbers, trains=self.trains)
                self._run_forward(self.recent)
            if self.trains:
                found = self._run_adjoints(record, groups.rows(self._layout, record.factor))
                self.adjoint_factor = self._merged([self.adjoint_factor, found])
        if self.trains:
            self.join()

    def _merged(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        return self._passes.compression.merged(self._layout, factors)[0]

    def replay_recordings(self) -> None:
        """This refuses a run of another system, so it comes before any longer work."""
        if self._recordings is None or self.recorded is not None:
            return
        self.recorded, sizes, doubts = self._recordings.record(
            self.dynamics, self._passes.compression, self._aim
        )
        self.inputs.pieces.update(self._recordings.draws(sizes))
        self.uncertainties |= dict(zip(self.recorded.numbers, doubts, strict=True))
        if self.save is not None:
            self.save()

    def with_recordings(self) -> tuple[Record, np.ndarray]:
        """All runs to train on, and a factor of their adjoints' covariance."""
        assert self.training is not None
        if self.recorded is None:
            return self.training, self.adjoint_factor
        if self._recorded_adjoints is None:
            with self._passes.on_groups() as groups:
                own_factor = groups.rows(self._layout, self.recorded.factor)
                self._recorded_adjoints = self._merged([self._run_adjoints(self.recorded, own_factor)])
            if self.save is not None:
                self.save()
        adjoints = self._merged([self.adjoint_factor, self._recorded_adjoints])
        return self._joined(self.training, self.recorded), adjoints

    def _is_sound(self, record: Record) -> bool:
        """Whether it is finished, with time steps that are short enough or cannot be made so."""
        if not record.finished:
            return False
        if record.numbers[0] not in self.uncertainties:
            self._assess(record)
        doubt = min(self.uncertainties[number] for number in record.numbers)
        return not UNCERTAINTY_SHARE * self._aim < doubt < np.inf or self._tolerance <= _FINEST_TOLERANCE

    def _run_forward(self, record: Record) -> None:
        batch, duration = self.draws.batch(record.numbers, corners=False), self.inputs.duration
        times = np.linspace(0, duration, self.draws.intervals + 1)
        starts = np.zeros(0, int) if batch.stretches is None else batch.stretches[:, 0]

        def steps(
            stepper: BlockStepper, runs: np.ndarray, start: np.ndarray, first: int
        ) -> trajectories.Steps:
            inputs, twins = [batch.draws[run].values for run in runs], start.shape[1] - len(runs)
            return trajectories.forward(
                stepper, inputs, start, times[first:], self._tolerance, twins, set(starts - first)
            )

        for number in record.numbers:
            self.uncertainties.pop(number, None)
        label = f"{len(batch.numbers)} full runs to {'train on' if self.trains else 'check with'}"
        self._passes.complete(
            record, Task(label, times, steps, 1 / (2 + _ADJOINT_COST) if self.trains else 1), self.save
        )

    def _assess(self, record: Record) -> None:
        """The largest gap between a run and its twin stands for every run. It sets the next tolerance."""
        count = len(record.numbers)
        originals, twins = (
            self.responses(replace(record, numbers=record.numbers[: len(record.y) - count], y=y))
            for y in (record.y, record.y[count:])
        )
        gaps = originals.posed_to(np.zeros((0, 0))).errors(twins.posed_to(np.zeros((0, 0))))
        gap = self.draws.comm.bcast(float(gaps[np.isfinite(gaps)].max(initial=0.0)))
        alive = np.isfinite(record.y[:count]).all(axis=(1, 2))
        self.uncertainties |= dict(zip(record.numbers, np.where(alive, gap, np.inf).tolist(), strict=True))
        if gap > 1.5 * (wanted := _TIME_ERROR_SHARE * self._aim):
            self._tolerance = max(self._tolerance * max(wanted / gap, 0.1) ** 1.5, _FINEST_TOLERANCE)

    def responses(self, record: Record, coordinates: np.ndarray | None = None) -> Responses:
        """Its runs, with the states in the `coordinates` that this matrix gives for its x, or with none."""
        count = len(record.numbers)
        x = record.x[:count, :, :0] if coordinates is None else record.x[:count] @ coordinates
        found = Responses.of_states(
            self.draws.batch(record.numbers, corners=False), x, lambda z: record.y[:count]
        )
        return replace(
            found, uncertainties=np.array([self.uncertainties.get(n, 0.0) for n in record.numbers])
        )

    def _run_adjoints(self, record: Record, own_factor: np.ndarray) -> np.ndarray:
        """A factor of their covariance."""
        found, duration, count = self.responses(record), self.inputs.duration, len(record.numbers)
        times = np.linspace(0, duration, self.draws.intervals // 2 + 2)
        emphasis = np.nan_to_num(found.scales * found.sizes[:, None])
        # Seeds by number give each adjoint the same noise on any ranks.
        randoms = [np.random.default_rng([self.draws.seed, number % 2**32, 2]) for number in record.numbers]
        noise = np.stack([random.standard_normal((len(times), emphasis.shape[1])) for random in randoms], 2)
        noise, memory = noise * emphasis.T, min(self.draws.criterion.horizon or np.inf, duration / 2)
        shares = np.array([draw.share for draw in found.inputs.draws])
        noise *= (1 - times[:, None] / duration <= shares)[:, None]  # A piece may end early.

        def steps(
            stepper: BlockStepper, runs: np.ndarray, start: np.ndarray, first: int
        ) -> trajectories.Steps:
            state_at = trajectories.interpolated(own_factor, record.x[runs], duration)
            inputs = [found.inputs.draws[run].values for run in runs]
            return trajectories.adjoints(
                stepper, state_at, inputs, start, times[first:], noise[:, :, runs], memory, runs / count
            )

        tests = self._adjoints = self._adjoints or Record.starting(
            record.numbers, np.zeros((self._layout.local_size, count)), 0
        )
        share = _ADJOINT_COST / (1 + _ADJOINT_COST)
        self._passes.complete(tests, Task(f"their {count} adjoints", times, steps, share), self.save)
        energies = self._layout.column_norms(tests.factor) ** 2
        root = on_root(self.draws.comm, partial(_adjoint_root, tests.x, energies))
        self._adjoints = None
        return tests.factor @ root

    def _joined(self, old: Record, new: Record) -> Record:
        factor, rows = self._passes.compression.merged(self._layout, [old.factor, new.factor])
        x, y = np.vstack([old.x @ rows[0], new.x @ rows[1]]), np.vstack([old.y, new.y])
        return Record(old.numbers + new.numbers, factor, x, y, new.latest)

    def join(self) -> None:
        """Make the recent batch part of the training runs."""
        assert self.recent is not None
        old, new = self.training, replace(self.recent, y=self.recent.y[: len(self.recent.numbers)])
        self.training, self.recent = new if old is None else self._joined(old, new), None
        if self.save is not None and self.trains:
            self.save()

    def saved(self) -> Saved:
        """All that `restore` needs."""
        blocks, arrays = {"adjoint_factor": self.adjoint_factor}, dict[str, np.ndarray]()
        values: dict[str, object] = {"trains": self.trains, "tolerance": self._tolerance}
        values |= {"uncertainties": [*self.uncertainties.items()], "parents": [*self.inputs.parents.items()]}
        values["points"] = [*self.inputs.points.items()]
        values["recorded_sizes"] = [draw.recorded_sizes for draw in self.inputs.pieces.values()]
        if self._recorded_adjoints is not None:
            blocks["recorded_adjoints"] = self._recorded_adjoints
        for name, record in self._records().items():
            if record is not None:
                blocks |= {f"{name}_factor": record.factor, f"{name}_latest": record.latest}
                own = slice(0 if self.draws.comm.rank else None)
                arrays |= {f"{name}_x": record.x[own], f"{name}_y": record.y[own]}
                values[name] = record.numbers
        return Saved(blocks, values, arrays)

    def _records(self) -> Mapping[str, Record | None]:
        return {
            "training": self.training,
            "recent": self.recent,
            "adjoints": self._adjoints,
            "recorded": self.recorded,
        }

    def restore(self, saved: Saved, same_recordings: bool = True) -> None:
        """Go on from an ensemble of the same problem, unless its time steps were too long for this aim."""
        blocks, values, arrays = saved.blocks, saved.values, self.draws.comm.bcast(saved.on_root)
        doubts = [doubt for number, doubt in values["uncertainties"] if number >= 0 and doubt < np.inf]
        if "training" in values and max(doubts, default=0.0) > UNCERTAINTY_SHARE * self._aim:
            return
        self.training, self.recent, self._adjoints, recorded = (
            Record(
                values[n], blocks[f"{n}_factor"], arrays[f"{n}_x"], arrays[f"{n}_y"], blocks[f"{n}_latest"]
            )
            if n in values
            else None
            for n in self._records()
        )
        self.adjoint_factor, self.trains = blocks["adjoint_factor"], values["trains"]
        self._tolerance, self.uncertainties = (
            min(self._tolerance, values["tolerance"]),
            dict(values["uncertainties"]),
        )
        self.inputs.parents.update(values["parents"])
        self.inputs.points.update(values.get("points", ()))
        if recorded is None:
            return
        sound = (
            max(self.uncertainties[number] for number in recorded.numbers) <= UNCERTAINTY_SHARE * self._aim
        )
        if self._recordings is not None and same_recordings and sound:
            self.recorded, self._recorded_adjoints = recorded, blocks.get("recorded_adjoints")
            self.inputs.pieces.update(self._recordings.draws(np.array(values["recorded_sizes"])))
            return
        self.uncertainties = {number: doubt for number, doubt in self.uncertainties.items() if number >= 0}
        if self._adjoints is not None and self._adjoints.numbers == recorded.numbers:
            self._adjoints = None


def _adjoint_root(x: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """A root of the covariance of the coefficients x, scaled so that each run adds about 1 to the trace."""
    sizes = np.sqrt((x.astype(float) ** 2 @ energies).sum(axis=1))
    if not sizes.any():
        return np.zeros((x.shape[2], 0))
    weights = 1 / np.maximum(np.median(sizes[sizes > 0]), sizes / _OUTLIER)
    rows = (x * weights[:, None, None]).reshape(-1, x.shape[2])
    return square_root(rows.T @ rows)
