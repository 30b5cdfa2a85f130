"""The parts that the stages of one reduction share."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from parqb.errors import ParqbWarning
from parqb.parallel.failure import together
from parqb.parallel.runtime import Comm
from parqb.parallel.timing import Stopwatch
from parqb.preparation.dynamics import Dynamics
from parqb.reduction.checkpoint import Checkpoint
from parqb.reduction.history import SweepRecord
from parqb.reduction.iterate import Target
from parqb.reduction.iteration import Iteration, Outcome
from parqb.reduction.settings import Settings
from parqb.reduction.stopping import StopRequest
from parqb.solvers.farm import Farm

Progress = Callable[[str | SweepRecord], None]


@dataclass
class Messenger:
    """Passes news to the user's callback on rank 0. If the callback fails, all ranks do."""

    comm: Comm
    progress: Progress | None

    def __call__(self, news: str | SweepRecord) -> None:
        with together(self.comm):
            if self.progress is not None and self.comm.rank == 0:
                self.progress(news)

    def warn(self, message: str) -> None:
        # The user's filters may turn the warning into an error.
        with together(self.comm):
            if self.comm.rank == 0:
                warnings.warn(message, ParqbWarning, stacklevel=2)


@dataclass
class Job:
    dynamics: Dynamics
    farm: Farm
    discount: float
    watch: Stopwatch
    stop: StopRequest
    tell: Messenger
    checkpoint: Checkpoint | None
    rightmost: complex | None = None
    """The system's rightmost eigenvalue, if it was computed."""
    sweep_seconds: float = 0.0

    def iterate(self, settings: Settings, *, checkpointed: bool = True) -> Outcome:
        """Run TQB-IRKA to bases of `settings.order` columns."""
        began = self.watch.elapsed()
        target = Target(self.dynamics, self.watch, settings.input_scale or 1.0, self.discount)
        checkpoint = self.checkpoint if checkpointed else None
        outcome = Iteration(target, self.farm, settings, self.stop, self.tell, checkpoint).run()
        self.sweep_seconds += self.watch.elapsed() - began
        return outcome
