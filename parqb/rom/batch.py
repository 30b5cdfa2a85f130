"""Open-loop runs of one model under many inputs, which share the work that does not depend on the input."""

from collections.abc import Callable, Sequence

import numpy as np

from parqb.rom.arrays import ModelArrays
from parqb.rom.collocation import Collocation
from parqb.rom.quadratic_form import QuadraticMap, stacked
from parqb.rom.trajectory import Trajectory
from parqb.signals.input import InputSignal
from parqb.signals.panels import tabulate

_NUMBERS_AT_ONCE = 2**16
"""Outputs are evaluated for as many runs as stay in the cache."""


class Batch:
    """Signals over `times`, tabulated once for runs at tolerances near `tol`.

    `begin` is told the number of the signal to which the next error would belong.
    """

    def __init__(
        self,
        signals: Sequence[InputSignal],
        times: np.ndarray,
        tol: float,
        *,
        slopes: bool,
        begin: Callable[[int], None] = lambda k: None,
    ) -> None:
        self.times, self.groups = times, list(tabulate(signals, times, tol, begin)) if len(times) > 1 else []
        self.u, self.du = np.zeros((2, len(signals), len(times), signals[0].inputs))
        for group in self.groups:
            self.u[group.members] = group.values(times)
            for k in group.members if slopes else ():
                begin(k)
                self.du[k] = signals[k].slopes(times)


class BatchModel:
    """A model, ready to run the signals of a batch from the rows of `x0`."""

    def __init__(self, model: ModelArrays, batch: Batch, x0: np.ndarray) -> None:
        self._batch, self._x0, self._output = batch, x0, QuadraticMap.of_outputs(model)
        self._collocation = Collocation(QuadraticMap.of_rates(model), batch.times, x0[0], batch.u[0, 0])

    def runs(
        self, tol: float, wanted: Sequence[int], watch: Callable[[float], None] = lambda t: None
    ) -> dict[int, Trajectory]:
        """Those of the wanted runs that collocation can follow to finite outputs."""
        batch, chosen, found = self._batch, set(wanted), {}
        for group in batch.groups:
            if not (places := [place for place, k in enumerate(group.members) if k in chosen]):
                continue
            members = np.array(group.members)[places]
            states, finished = self._collocation.states(
                group.panels.of(places), self._x0[members], tol, watch
            )
            stride = max(_NUMBERS_AT_ONCE // states[0].size, 1)
            for start in range(0, len(members), stride):
                some = slice(start, start + stride)
                x, u = states[some], batch.u[members[some]]
                z = stacked(x, u, batch.du[members[some]])
                with np.errstate(all="ignore"):
                    y = self._output(z.reshape(-1, z.shape[2])).reshape(*z.shape[:2], -1)
                for i in np.flatnonzero(finished[some] & np.isfinite(y).all(axis=(1, 2))):
                    found[int(members[start + i])] = Trajectory(
                        batch.times, y[i], u[i], x[i, -1].copy(), x[i]
                    )
        return found
