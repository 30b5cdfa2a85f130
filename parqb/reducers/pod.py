"""POD–Galerkin as a reducer."""

from dataclasses import dataclass
from typing import Self

from parqb.errors import InputError
from parqb.reducers.interface import Job, Outcome, Reducer
from parqb.reducers.tqb_irka.history import History
from parqb.reducers.training.modes import galerkin_bases
from parqb.reducers.training.options import TrainingOptions
from parqb.reducers.training.records import record
from parqb.reducers.training.runs import TrainingData, require_data
from parqb.system.distributed import DistributedSystem


@dataclass(frozen=True, kw_only=True)
class Pod(TrainingOptions, Reducer):
    """Galerkin projection onto the leading modes of the snapshots' proper orthogonal decomposition."""

    name = "pod"

    def checked(self, system: DistributedSystem, order: int | None) -> Self:
        assert order is not None
        if self.pod_modes not in (None, order):
            raise InputError(f"with `method='pod'` all {order} states are POD modes. Leave `pod_modes` out")
        data = TrainingData(system, self)
        require_data(order - (system.v0 is not None), data.count, "snapshot(s)")
        data.fingerprint()
        self.warn_of_unused(system.comm)
        return self

    def run(self, job: Job) -> Outcome:
        modes = job.basis_size()
        job.farm.free_solver()  # Simulations make their own.
        with job.watch.phase("training"):
            snapshots = record(job, TrainingData(job.dynamics.system, self), modes).snapshots.factor()
            require_data(modes, snapshots.shape[1], "independent direction(s)")
            outcome = job.project(galerkin_bases(job.dynamics, snapshots, modes))
        # Programs written for the first release read this word, and the history's columns.
        outcome.chosen = {"pod_modes": modes, "stopped_by": "the end of the data"}
        outcome.history = History().columns()
        return outcome
