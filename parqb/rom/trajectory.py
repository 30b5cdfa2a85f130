"""The record of a simulation, of a full system or of a reduced model."""

from dataclasses import dataclass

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
