"""`parqb.simulate`: the response of the full system."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.simulation import simulate_dynamics
from parqb.api.system import LinearisedSystem, QBSystem, prepared
from parqb.parallel.machine import BlasThreads


def simulate(
    system: QBSystem | LinearisedSystem, u: Any, times: ArrayLike, *, solver: str = "auto"
) -> np.ndarray:
    """The physical outputs, one row for each of `times`, from v0 or the steady state. All ranks call this.

    `u` and `times` are as for `ReducedModel.simulate`, and so is the time stepper.
    """
    with prepared(system, solver) as dynamics, BlasThreads(system.comm).limited():
        return simulate_dynamics(dynamics, u, times)
