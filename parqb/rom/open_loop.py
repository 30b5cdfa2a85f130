"""What `simulate` and `simulate_many` do without feedback: the runs, their checks, and their warnings."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from parqb.errors import SolverError
from parqb.rom.arrays import ModelArrays
from parqb.rom.batch import Batch, BatchModel
from parqb.rom.simulation import MODEL_TOLERANCE, gross_output, simulate_model
from parqb.rom.trajectory import Trajectory
from parqb.rom.validity import cause_of_blow_up, linear_part, validity_warning
from parqb.signals.input import InputSignal, as_input, input_on
from parqb.stepping.forcing import Forcing
from parqb.stepping.global_error import HARMLESS, global_error, global_error_warning
from parqb.stepping.progress import reporter

_RUNS_AT_ONCE, _NUMBERS_AT_ONCE = 256, 2**23


class OpenLoop:
    """Runs over `times`, by fixed steps if `tol` is None. `start` gives x(t₀) from a number and u(t₀)."""

    def __init__(
        self,
        model: ModelArrays,
        times: np.ndarray,
        tol: float | None,
        start: Callable[[int, np.ndarray], np.ndarray],
        progress: Callable[[str], None] | None,
    ) -> None:
        self._model, self._times, self._tol, self._start, self._progress = model, times, tol, start, progress
        self._watch = reporter(times[-1], progress)
        self.current = 0
        """The number of the input to which an error belongs."""
        self.doubts: tuple[dict[int, str], dict[int, str]] = {}, {}
        """By the numbers of the inputs: warnings of the model's range, and of the errors of the steps."""

    def runs(self, inputs: Sequence[object]) -> list[Trajectory]:
        model, times, signals = self._model, self._times, []
        for self.current, u in enumerate(inputs):
            # A batch finds out more cheaply whether its formulas are finite.
            make = partial(input_on, times) if isinstance(u, np.ndarray) else as_input
            signals.append(make(u, model.inputs, model.input_names))
        stride = int(np.clip(_NUMBERS_AT_ONCE // (len(times) * model.order), 1, _RUNS_AT_ONCE))
        return [
            run for at in range(0, len(signals), stride) for run in self._some(signals[at : at + stride], at)
        ]

    def _some(self, signals: list[InputSignal], offset: int) -> list[Trajectory]:
        model, times, tol, everyone = self._model, self._times, self._tol, range(len(signals))

        def begin(k: int) -> None:
            self.current = offset + k

        batch = Batch(
            signals, times if tol else times[:1], tol or 0, slopes=model.Ddot is not None, begin=begin
        )
        tabulated = {k for group in batch.groups for k in group.members}
        x0 = np.empty((len(signals), model.order))
        for k in everyone:
            begin(k)
            if k not in tabulated:
                signals[k].check_covers(times[0], times[-1])
            x0[k] = self._start(offset + k, batch.u[k, 0] if k in tabulated else signals[k](times[0]))

        def runner(model: ModelArrays) -> Callable[[int, float | None], Trajectory]:
            """The first call at a tolerance also makes the later runs, which are likely to be asked for."""
            prepared, found = (
                cache(lambda: BatchModel(model, batch, x0)),
                dict[float, dict[int, Trajectory]](),
            )

            def run(k: int, tol: float | None) -> Trajectory:
                if tol and k in tabulated and tol not in found:
                    found[tol] = prepared().runs(tol, everyone[k:], self._watch)
                if tol and k in found.get(tol, ()):
                    return found[tol][k]
                # The general stepper follows what panels cannot, and says how a run blows up.
                return simulate_model(model, Forcing(signals[k]), times, x0[k], tol, self._progress)

            return run

        run, runs = runner(model), []
        for k in everyone:
            begin(k)
            try:
                runs.append(run(k, tol))
            except SolverError as error:
                error.args = (f"{error}{cause_of_blow_up(model, signals[k], times)}",)
                raise
        linear = cache(lambda: runner(linear_part(model)))
        for k in everyone:
            begin(k)
            of_linear_part = partial(lambda k, other: linear()(k, other), k)
            if message := validity_warning(model, runs[k], signals[k], tol is None, of_linear_part):
                self.doubts[0][offset + k] = message
            outputs_at = partial(lambda k, other: run(k, other).outputs, k)
            if tol and (message := _step_warning(model, runs[k], outputs_at, tol)):
                self.doubts[1][offset + k] = message
        return runs


def _step_warning(
    model: ModelArrays, run: Trajectory, outputs_at: Callable[[float], np.ndarray], tol: float
) -> str | None:
    """If the default tolerance would do, so does a lower one, and the check of the default is cheaper."""
    y, gross = run.outputs, gross_output(model, run)
    if tol < MODEL_TOLERANCE and global_error(y, outputs_at, MODEL_TOLERANCE, gross) <= HARMLESS / 100:
        return None
    return global_error_warning(global_error(y, outputs_at, tol, gross), tol)
