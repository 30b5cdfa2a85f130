"""TQB-IRKA to an error: the order is found on the reference model, and the iteration ends at full size."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parqb.errors import InputError, SolverError
from parqb.io.layouts.sharing import rows_from_arrays
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.messenger import Messenger
from parqb.parallel.runtime import MPI
from parqb.parallel.stopping import Interrupted, StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.reducers.checked import Checked, Trial
from parqb.reducers.interface import Footprint, Job, Outcome
from parqb.reducers.order_search import least_order
from parqb.reducers.tqb_irka.reducer import TqbIrka
from parqb.reference.growth import Reference
from parqb.reference.study import Study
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


@dataclass(frozen=True, kw_only=True)
class CheckedTqbIrka(Checked):
    """The paper's method, at the least order that meets the error."""

    tol: float
    model_tol: float | None
    max_iter: int | None
    plain: bool
    input_scale: float | None

    name = "tqb-irka"
    _remedy = "TQB-IRKA suits small inputs: try `method='balanced'`"

    def _iteration(self) -> TqbIrka:
        shared = {
            name: getattr(self, name)
            for name in ("tol", "model_tol", "max_iter", "plain", "input_scale", "seed")
        }
        return TqbIrka(**shared, init=None)

    def footprint(self, system: DistributedSystem, order: int | None) -> Footprint:
        growing, sweeping = (
            super().footprint(system, order),
            self._iteration().footprint(system, order or _PLANNED_ORDER),
        )
        return sweeping._replace(order=growing.order, vectors=growing.vectors // 3 + sweeping.vectors)

    def _pilot(self, job: Job, reference: ReducedModel, order: int) -> _Pilot:
        """TQB-IRKA on the reference, on this rank alone. Its outputs are the reference's linear ones."""
        arrays = {
            "E11": reference.E,
            "A11": reference.A,
            "B1": reference.B,
            "C1": reference.C,
            "H": reference.H,
        }
        arrays |= {
            "v0": reference.x0,
            **{f"N{k + 1}": N for k, N in enumerate(() if reference.N is None else reference.N)},
        }
        comm, watch = MPI.COMM_SELF, Stopwatch()
        with (
            DistributedSystem(rows_from_arrays(comm, arrays), comm) as system,
            Dynamics(system) as dynamics,
            Farm(dynamics.pencil, plan_farm(dynamics.pencil, order, 0), watch) as farm,
        ):
            quiet = {
                "watch": watch,
                "stop": StopRequest(watch, None),
                "tell": Messenger(comm),
                "checkpoint": None,
            }
            small = replace(job, dynamics=dynamics, order=order, farm=farm, **quiet)  # type: ignore[arg-type]
            rough = replace(self._iteration(), tol=_PILOT_TOLERANCE, max_iter=_PILOT_ITERATIONS, plain=False)
            outcome = rough.run(small)
            V, W = map(system.velocity.collect, outcome.bases)
            return _Pilot(_with_other_terms(outcome.rom, reference, V, W), (V, W))

    def _pilots(
        self, job: Job, reference: Reference, study: Study
    ) -> tuple[dict[int, _Pilot], dict[int, float]]:
        assert self.error is not None
        comm, model = job.dynamics.comm, reference.galerkin.model()
        pilots: dict[int, _Pilot] = {}
        errors: dict[int, float] = {}

        def error_of(order: int) -> float:
            best = min(errors.values(), default=np.inf)
            earlier = [error for tried, error in errors.items() if tried * _HOPELESS_AFTER <= order - 5]
            if order > 16 and pilots and not best < min(earlier, default=np.inf) / 2:
                raise _Hopeless
            with job.stop.time_limited(bool(pilots)):
                if pilots:
                    job.stop.check(comm)
            try:
                pilots[order] = on_root(comm, partial(self._pilot, job, model, order))
                errors[order] = study.error(pilots[order].model)
            except (SolverError, InputError):  # No model of this order: a v0 alone takes one state.
                errors[order] = np.inf
            return errors[order]

        with suppress(_Hopeless, Interrupted):
            least_order(error_of, self.error, min(job.order or model.order, model.order))
        if not pilots:
            raise SolverError(
                "TQB-IRKA failed on the reference model at every order. Try `method='balanced'`"
            )
        return pilots, errors

    def _build(self, job: Job, reference: Reference, study: Study) -> tuple[Outcome, float, list[Trial]]:
        assert self.error is not None
        with job.watch.phase("order_search"):
            pilots, errors = self._pilots(job, reference, study)
        trials = [Trial(order, error, "on the reference") for order, error in errors.items()]
        passing = [order for order in sorted(pilots) if errors[order] <= self.error]
        order = min(passing) if passing else min(pilots, key=lambda order: errors[order])
        most, found = min(job.order or np.inf, reference.galerkin.size), list[tuple[float, Outcome]]()
        for _ in range(_MOST_FULL_SIZE_RUNS):
            job.tell(f"order {order}, at full size")
            iteration = replace(self._iteration(), init=pilots[order].model if order in pilots else None)
            try:
                outcome = iteration.run(replace(job, order=order, checkpoint=None))
            except (Interrupted, SolverError) as failure:
                if found:
                    job.tell(f"order {order} gave no model: {failure}")
                elif isinstance(failure, Interrupted):
                    outcome = _lifted(replace(job, order=order), reference, pilots[order], failure.args[0])
                    found.append((study.error(outcome.rom), outcome))
                    trials.append(Trial(order, found[-1][0], "without a sweep"))
                else:
                    raise
                break
            found.append((study.error(outcome.rom), outcome))
            trials.append(Trial(order, found[-1][0], "at full size"))
            if found[-1][0] <= self.error or not passing or outcome.stopped_short_by or order >= most:
                break
            order = int(min(max(order + 1, 1.2 * order), most))
        error, outcome = min(found, key=lambda pair: pair[0])
        return outcome, error, trials


def _lifted(job: Job, reference: Reference, pilot: _Pilot, cause: str) -> Outcome:
    """The pilot's projection of the system itself, which takes no solve."""
    size = job.basis_size()
    V, W = (
        large @ small[:, :size] for large, small in zip(reference.galerkin.bases, pilot.bases, strict=True)
    )
    outcome = job.project((V, W))
    outcome.stopped_short_by = cause
    outcome.quality_warnings.append(
        f"not converged: stopped by {cause} before a full-size sweep, keeping the best model of the reference"
    )
    return outcome


def _with_other_terms(
    model: ReducedModel, reference: ReducedModel, V: np.ndarray, W: np.ndarray
) -> ReducedModel:
    """Add the projections of those terms of the reference that the iteration does not take as a system."""
    order, size = model.order, reference.order
    terms = {"y0": reference.y0, "D": reference.D, "Duu": reference.Duu, "Ddot": reference.Ddot}
    if reference.Buu is not None:
        terms["Buu"] = W.T @ reference.Buu
    if reference.CN is not None:
        terms["CN"] = reference.CN @ V
    if reference.CH is not None:
        terms["CH"] = (V.T @ reference.CH.reshape(-1, size, size) @ V).reshape(-1, order**2)
    return replace(model, **terms)  # type: ignore[arg-type]
