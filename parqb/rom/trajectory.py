"""The record of a simulation, of a full system or of a reduced model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What a simulation returns with ``full_output=True``.

    A state is x for a reduced model. For a full system it is the physical velocity v, in the order of the
    user's matrices. In a closed loop, outputs and states are those just before the feedback acts.

    Attributes
    ----------
    times : ndarray of shape (k,)
        The output times.
    outputs : ndarray of shape (k, p)
        The physical outputs.
    inputs : ndarray of shape (k, m)
        The applied input: u, plus the value that the feedback returned at that time, or with
        ``hold="linear"`` at the time before.
    final_state : ndarray
        The state at the last time, from which another simulation can go on.
    states : ndarray or None
        One row for each time: always for a reduced model, and with ``keep_states=True`` for a full system.
    inputs_before : ndarray of shape (k, m) or None
        In a closed loop, the input just before each time. It differs from `inputs` where the feedback jumps.

    Examples
    --------
    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
    >>> run = rom.simulate(1, np.linspace(0, 10, 51), full_output=True)
    >>> run.outputs.shape, run.final_state.round(3)
    ((51, 1), array([0.5]))
    """

    times: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    final_state: np.ndarray
    states: np.ndarray | None = None
    inputs_before: np.ndarray | None = None


class RecordedInput(NamedTuple):
    """An input that goes straight from its value `after` one of the `times` to that `before` the next."""

    times: np.ndarray
    after: np.ndarray
    before: np.ndarray

    @classmethod
    def of(cls, run: Trajectory) -> "RecordedInput":
        return cls(run.times, run.inputs, run.inputs if run.inputs_before is None else run.inputs_before)

    @property
    def values(self) -> np.ndarray:
        """At the ends of all its pieces."""
        return np.vstack([self.after[:-1], self.before[1:]])

    def _piece(self, t: np.ndarray) -> np.ndarray:
        return np.clip(self.times.searchsorted(t, "right") - 1, 0, len(self.times) - 2)

    def slopes(self, t: np.ndarray) -> np.ndarray:
        return ((self.before[1:] - self.after[:-1]) / np.diff(self.times)[:, None])[self._piece(t)]

    def at(self, t: np.ndarray) -> np.ndarray:
        """One row for each of the times `t`. After the end, the last value holds."""
        piece = self._piece(t)
        return self.after[piece] + (np.minimum(t, self.times[-1]) - self.times[piece])[:, None] * self.slopes(
            t
        )
