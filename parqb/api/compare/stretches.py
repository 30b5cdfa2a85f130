"""The model's part of a comparison: one run, or one for each stretch from the flow's own state."""

import math
import time
from collections.abc import Callable

import numpy as np

from parqb.errors import InputError
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.projection import model_state
from parqb.parallel.failure import on_root
from parqb.rom.model import ReducedModel
from parqb.rom.simulation import simulate_model, step_error
from parqb.stepping.forcing import Forcing

_SAME_TIME = 1e-9


def stretches_of(times: np.ndarray, horizon: float | None, sampled: bool = False) -> list[np.ndarray]:
    """The times of each stretch: its start, and those of `times` that follow within the horizon.

    The last one ends with the run. A start that is one of `times` but for rounding becomes that one. A
    `sampled` feedback is called at each time, so then a stretch waits for the first of `times`.
    """
    length = times[-1] - times[0]
    if horizon is None or horizon >= length:
        return [times]
    if horizon < 2 * np.diff(times).max() * (1 - _SAME_TIME):
        raise InputError(
            f"`horizon={horizon:g}` must span at least two steps of the output. Give more `times`, or a "
            "longer horizon"
        )
    slack, stretches = _SAME_TIME * length, []
    for start in np.minimum(
        times[0] + horizon * np.arange(math.ceil(length / horizon - _SAME_TIME)), times[-1] - horizon
    ):
        within = times[
            np.searchsorted(times, start - slack) : np.searchsorted(times, start + horizon + slack)
        ]
        stretches.append(within if sampled or within[0] <= start + slack else np.r_[start, within])
    return stretches


class ModelRuns:
    """Fills in the model's response at `times`, stretch by stretch. Only rank 0's model is read. Collective.

    `forcing_at` gives rank 0 the input of a stretch that starts at a given time. The first one starts from
    the model's own state, unless it `projects_first`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        rom: ReducedModel,
        forcing_at: Callable[[float], Forcing],
        times: np.ndarray,
        stretches: list[np.ndarray],
        tol: float | None,
        projects_first: bool,
    ) -> None:
        self._dynamics, self._rom, self._forcing_at, self._times = dynamics, rom, forcing_at, times
        self._stretches, self._tol, self._projects_first = stretches, tol, projects_first
        self.step_error = 0.0
        """The largest global error of the model's time steps, which are fixed if `tol` is None."""
        system, self.seconds = dynamics.system, 0.0
        self.outputs, self.inputs = (np.zeros((len(times), n)) for n in (system.outputs, system.inputs))
        self.states = np.zeros((len(times), on_root(dynamics.comm, lambda: rom.order)))
        self._pieces: list[tuple[np.ndarray, np.ndarray]] = []

    def _run(self, x0: np.ndarray | None) -> None:
        grid = self._stretches[len(self._pieces)]

        def simulate() -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float, float]:
            rom, forcing, tol = self._rom, self._forcing_at(grid[0]), self._tol
            own, began = np.zeros(rom.order) if rom.x0 is None else rom.x0, time.perf_counter()
            run = simulate_model(rom, forcing, grid, own if x0 is None else x0, tol)
            seconds = time.perf_counter() - began
            doubt = 0.0 if tol is None or forcing.closed_loop else step_error(rom, forcing, run, tol)
            return run.outputs, run.inputs, run.states, seconds, doubt

        *found, seconds, doubt = on_root(self._dynamics.comm, simulate)
        self.step_error = max(self.step_error, doubt)
        wanted = np.isin(grid, self._times)
        places = np.searchsorted(self._times, grid[wanted])
        # Where two stretches overlap, the earlier one is shown.
        new = places > (self._pieces[-1][0][-1] if self._pieces else -1)
        for whole, part in zip((self.outputs, self.inputs, self.states), found, strict=True):
            whole[places[new]] = np.asarray(part)[wanted][new]
        self._pieces.append((places, np.asarray(found[0])[wanted]))
        self.seconds += seconds

    def heed(self, t: float, w: np.ndarray) -> None:
        """Run the stretch that starts at this time, if one does, from the projection of the flow's w."""
        if len(self._pieces) < len(self._stretches) and t == self._stretches[len(self._pieces)][0]:
            dynamics, x0 = self._dynamics, None
            if self._pieces or self._projects_first:
                x0 = model_state(dynamics, self._rom, dynamics.system.collect(dynamics.v_steady + w), None)
            self._run(x0)

    def mean_squares(self, full: np.ndarray) -> np.ndarray:
        """Of y − ŷ, as [stretch, output]."""
        return np.array([np.mean((full[places] - outputs) ** 2, axis=0) for places, outputs in self._pieces])
