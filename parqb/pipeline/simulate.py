"""`parqb.simulate`: the response of the full system."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.simulation import simulate_dynamics
from parqb.parallel.machine import BlasThreads
from parqb.preparation.dynamics import Dynamics
from parqb.system.qb_system import QBSystem


def simulate(system: QBSystem, u: Any, times: ArrayLike, *, solver: str = "auto") -> np.ndarray:
    """The physical outputs, one row for each of `times`, from v0 or the steady state. All ranks call this.

    `u` and `times` are as for `ReducedModel.simulate`, and so is the time stepper.
    """
    with BlasThreads(system.comm).limited(), Dynamics(system, solver) as dynamics:
        return simulate_dynamics(dynamics, u, times)
