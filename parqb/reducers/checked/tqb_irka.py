"""TQB-IRKA to an error: the order is found on the reference model, and the iteration ends at full size."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parqb.checking.measures import Measure
from parqb.checking.responses import Error
from parqb.checking.truth import Truth, projected
from parqb.errors import InputError, SolverError
from parqb.io.layouts.sharing import rows_from_arrays
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.messenger import Messenger
from parqb.parallel.runtime import MPI
from parqb.parallel.stopping import Interrupted, StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.reducers.checked.reducer import Checked, least_order
from parqb.reducers.checked.verdict import Candidate, Trial
from parqb.reducers.interface import Footprint, Job, Outcome
from parqb.reducers.options import Options
from parqb.reducers.tqb_irka.reducer import ITERATION_KEYWORDS, TqbIrka
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel
from parqb.solvers.farm import Farm
from parqb.solvers.plan import plan_farm
from parqb.system.distributed import DistributedSystem

_PILOT_TOLERANCE, _PILOT_ITERATIONS = 1e-3, 30
"""A model's error settles long before its poles do."""
_PLANNED_ORDER = 20
_MOST_FULL_SIZE_RUNS = 3
_HOPELESS_AFTER = 2.5
"""If this many times the order has not halved the error, the inputs are too strong for the method."""


class _Hopeless(Exception):
    pass


class _Pilot(NamedTuple):
    """A model of the reference, and its bases in the reference's coordinates."""

    model: ReducedModel
    bases: Bases


class CheckedTqbIrka(Checked):
    """The paper's method, at a low order that meets the error."""

    name = "tqb-irka"
    uses = Checked.uses | ITERATION_KEYWORDS
    _remedy = "TQB-IRKA suits small inputs: try `method='balanced'`"

    def footprint(self, system: DistributedSystem, options: Options) -> Footprint:
        growing = super().footprint(system, options)
        sweeping = TqbIrka().footprint(system, replace(options, order=options.order or _PLANNED_ORDER))
        return sweeping._replace(
            order=growing.order,
            vectors=growing.vectors // (1 if growing.vectors_a_group else 3) + sweeping.vectors,
            vectors_a_group=growing.vectors_a_group,
        )

    def _pilot(self, job: Job, reference: ReducedModel, order: int) -> _Pilot:
        """TQB-IRKA on the reference, on this rank alone. Its outputs are the reference's linear ones."""
        arrays = {"E11": reference.E, "A11": reference.A, "B1": reference.B, "C1": reference.C}
        arrays |= {f"N{k + 1}": N for k, N in enumerate(() if reference.N is None else reference.N)}
        comm, watch = MPI.COMM_SELF, Stopwatch()
        rows = rows_from_arrays(comm, arrays | {"H": reference.H, "v0": reference.x0})
        with (
            DistributedSystem(rows, comm, as_given=True) as system,
            Dynamics(system) as dynamics,
            Farm(dynamics.pencil, plan_farm(dynamics.pencil, order, 0), watch) as farm,
        ):
            limits = replace(job.options, tol=_PILOT_TOLERANCE, max_iter=_PILOT_ITERATIONS)
            limits = replace(limits, input_scale=limits.input_scale or 1.0)  # Only the full run may lower it.
            loose, stop = replace(limits, order=order, init=None, plain=False), StopRequest(watch, None)
            tell = Messenger(comm, lambda news: job.stop.check_overdue())
            outcome = TqbIrka().run(
                Job(dynamics, loose, farm, job.discount, job.rightmost, watch, stop, tell, None)
            )
            V, W = map(system.velocity.collect, outcome.bases)
        # The iteration takes only some of the reference's terms as a system.
        whole = projected(reference, V, W)
        others = {name: getattr(whole, name) for name in ("Buu", "y0", "D", "CH", "CN", "Duu", "Ddot")}
        return _Pilot(replace(outcome.rom, **others), (V, W))

    def _pilots(
        self, job: Job, measure: Measure, target: float
    ) -> tuple[dict[int, _Pilot], dict[int, Error]]:
        comm, model = job.dynamics.comm, measure.truth.whole()
        pilots: dict[int, _Pilot] = {}
        errors: dict[int, Error] = {}

        def error_of(order: int) -> float:
            best = min((error.score for error in errors.values()), default=np.inf)
            earlier = [error.score for tried, error in errors.items() if tried * _HOPELESS_AFTER <= order - 5]
            if order > 16 and pilots and not best < min(earlier, default=np.inf) / 2:
                raise _Hopeless
            with job.stop.time_limited(bool(pilots)):
                if pilots:
                    job.stop.check(comm)
            try:
                pilots[order] = on_root(comm, partial(self._pilot, job, model, order))
                errors[order] = measure(
                    pilots[order].model, _dual(pilots[order].model, pilots[order].bases[1])
                )
            except (SolverError, InputError):  # No model of this order: a v0 alone takes one state.
                errors[order] = Error.infinite(model.outputs, "breaks down")
            return errors[order].score

        with suppress(_Hopeless, Interrupted):
            least_order(error_of, target, min(job.order or model.order, model.order))
        if not pilots:
            raise SolverError(
                "TQB-IRKA failed on the reference model at every order. Try `method='balanced'`"
            )
        return pilots, errors

    def _build(self, job: Job, measure: Measure) -> Candidate:
        truth, target = measure.truth, measure.margin * self._aim(job, measure)
        with job.watch.phase("order_search"):
            pilots, errors = self._pilots(job, measure, target)
        trials = [Trial(order, error, "on the reference") for order, error in errors.items()]
        passing = [order for order in sorted(pilots) if errors[order].score <= target]
        order = min(passing) if passing else min(pilots, key=lambda order: errors[order].score)
        most, found = min(job.order or np.inf, truth.order), list[Candidate]()

        def keep(outcome: Outcome, kind: str) -> None:
            tests = _tests_of(job, truth, outcome) if job.options.horizon else None
            found.append(Candidate(outcome, measure(outcome.rom, tests), trials, tests))
            trials.append(Trial(outcome.rom.order, found[-1].error, kind))

        for _ in range(_MOST_FULL_SIZE_RUNS):
            job.tell(f"order {order}, at full size")
            options = replace(job.options, order=order, init=pilots[order].model if order in pilots else None)
            full = replace(job, options=options, checkpoint=None)
            try:
                outcome = TqbIrka().run(full)
            except (Interrupted, SolverError) as failure:
                if found:
                    job.tell(f"order {order} gave no model: {failure}")
                elif isinstance(failure, Interrupted):
                    keep(_lifted(full, truth, pilots[order], failure.args[0]), "without a sweep")
                else:
                    raise
                break
            keep(outcome, "at full size")
            if found[-1].error.score <= target or not passing or outcome.stopped_short_by or order >= most:
                break
            order = int(min(max(order + 1, 1.2 * order), most))
        job.farm.free_solver()
        return min(found, key=lambda candidate: candidate.error.score)


def _dual(model: ReducedModel, W: np.ndarray) -> np.ndarray:
    """The test basis that gives the model's state directly."""
    return W @ inverse_mass(model.E).T


def _tests_of(job: Job, truth: Truth, outcome: Outcome) -> np.ndarray:
    """The test basis of a full-size model, in the truth's coordinates."""
    dynamics, identity = job.dynamics, np.eye(truth.order)
    masses = multiply(dynamics.E, truth.lift(identity, identity[:, :0])[0])
    return _dual(outcome.rom, dynamics.velocity.inner(masses, outcome.bases[1]))


def _lifted(job: Job, truth: Truth, pilot: _Pilot, cause: str) -> Outcome:
    """The pilot's projection of the system itself, which takes no solve."""
    outcome = job.project(truth.lift(*(basis[:, : job.basis_size()] for basis in pilot.bases)))
    outcome.stopped_short_by = cause
    outcome.quality_warnings.append(
        f"not converged: stopped by {cause} before a full-size sweep, keeping the best model of the reference"
    )
    return outcome
