"""What a method of reduction is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from parqb.checking.truth import Kept
from parqb.errors import InputError
from parqb.files import PathLike
from parqb.io.checkpoint import Checkpoint
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.projection import carries_initial_state, project_model
from parqb.parallel.messenger import Messenger
from parqb.parallel.stopping import StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.reducers.options import Options
from parqb.rom.model import ReducedModel
from parqb.solvers.farm import Farm
from parqb.system.distributed import DistributedSystem


class Footprint(NamedTuple):
    """What a method expects to use. The plan divides the ranks and the memory by it."""

    order: int
    """The order of the largest dense model that it holds."""
    shifts: int
    """How many shifts it solves with at a time, counting both members of a conjugate pair."""
    vectors: int
    """How many real vectors of length n_v it holds at its peak."""
    spared_by_krylov: int = 0
    """How many of those it does without when its solves are iterative."""
    vectors_a_group: int = 0
    """How many more each group of ranks holds."""
    transposes: bool = True
    """Whether it solves with transposed matrices too."""


@dataclass
class Outcome:
    """A method's model, and what it has to say about it."""

    rom: ReducedModel
    """Without its arrays of n_v rows, and the same on every rank."""
    bases: Bases
    stopped_short_by: str | None = None
    """What ended the run before the method's goal was reached, if anything did."""
    chosen: dict[str, Any] = field(default_factory=dict)
    """Settings that the run chose for itself. They go into the model and the report."""
    report: dict[str, Any] = field(default_factory=dict)
    """Further entries of the report, which JSON must be able to hold."""
    history: dict[str, np.ndarray] = field(default_factory=dict)
    quality_warnings: list[str] = field(default_factory=list)
    """Why the model is imperfect. Any of them makes the command exit with status 3."""
    stability: tuple[complex | None, float] | None = None
    """From a method that does not assume stability: the system's rightmost eigenvalue if it found that, and
    the real part that the model's poles should stay below."""
    companions: list[tuple[PathLike, Kept]] = field(default_factory=list)
    """Further models to write, each with its file."""


@dataclass(frozen=True)
class Job:
    """The prepared system, and the services that every method may use. All of them are collective."""

    dynamics: Dynamics
    options: Options
    farm: Farm
    discount: float
    rightmost: complex | None
    """The system's rightmost eigenvalue, if it was computed."""
    watch: Stopwatch
    stop: StopRequest
    tell: Messenger
    checkpoint: Checkpoint | None
    searched_to: float = np.inf
    """The frequency up to which the search for `rightmost` went."""
    sharp_modes: tuple[complex, ...] = ()
    """The lightly damped eigenvalues that it came across."""

    @property
    def order(self) -> int | None:
        """The order that the user asked for, if any."""
        return self.options.order

    def basis_size(self) -> int:
        """The columns that the bases need for a model of `order` states, of which one may carry v0."""
        assert self.order is not None
        if not carries_initial_state(self.dynamics, self.order):
            return self.order
        if self.order == 1:
            raise InputError("one state carries v0, so `order` must be at least 2. Raise it, or leave v0 out")
        return self.order - 1

    def project(self, bases: Bases) -> Outcome:
        """The Petrov–Galerkin model of bases that lie on their constraints."""
        self.farm.free_solver()
        size = bases[0].shape[1]
        with self.watch.phase("model"):
            return Outcome(
                *project_model(self.dynamics, bases, size + carries_initial_state(self.dynamics, size))
            )


class Reducer(ABC):
    """A method of reduction. Pass an instance to `parqb.reduce` as its `method`."""

    name: ClassVar[str]
    uses: ClassVar[frozenset[str]] = frozenset()
    """The keywords that it heeds, beyond those that every run does. The user is warned of others."""
    covers_reynolds_range: ClassVar[bool] = False
    assumes_stability: ClassVar[bool] = True
    """Whether the steady state's stability is checked before the method runs."""

    def unused(self, system: DistributedSystem, options: Options) -> set[str]:
        """Those of its keywords that mean nothing for this system, or beside the others."""
        return set()

    def validate(self, system: DistributedSystem, options: Options) -> Options:
        """The options for the job. Those that do not suit the system are refused here, before any solve."""
        return options

    def footprint(self, system: DistributedSystem, options: Options) -> Footprint:
        assert options.order is not None
        return Footprint(options.order, options.order, 16 * options.order)

    @abstractmethod
    def run(self, job: Job) -> Outcome: ...
