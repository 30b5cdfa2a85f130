"""What a comparison measures the model against: a full simulation, or the reference model."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from parqb.analysis.simulation import Sample, samples
from parqb.analysis.stage_solves import FullProblem
from parqb.api.reduce.saving import write_model
from parqb.api.simulate import watching
from parqb.checking.reference import storage
from parqb.checking.reference.estimate import estimate_response
from parqb.checking.reference.galerkin import GalerkinModel
from parqb.checking.reference.growth import Reference, largest_order, six_digits_will_do
from parqb.checking.truth import Kept
from parqb.errors import InputError
from parqb.files import PathLike
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.messenger import Messenger
from parqb.parallel.stopping import StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.signals.input import InputSignal
from parqb.solvers.choice import matrix_bytes
from parqb.solvers.farm import Farm
from parqb.solvers.grouping import REFERENCE_SHIFTS
from parqb.solvers.plan import plan_farm
from parqb.stepping.forcing import Forcing


@dataclass(frozen=True)
class Baseline:
    """What the model is measured against."""

    label: str
    """Its name in the plots."""
    steps: Generator[Sample, None, None]
    """Every rank reads it to its end."""
    uncertainty: float | None = None
    """Of an estimate's outputs, relative to their motion."""
    settled: bool = True


def full_simulation(
    dynamics: Dynamics,
    forcing: Forcing,
    w0: np.ndarray,
    times: np.ndarray,
    tol: float | None,
    tell: Messenger,
) -> Baseline:
    def steps() -> Generator[Sample, None, None]:
        tell(f"simulating the full system to t = {times[-1]:g}")
        with (
            watching(dynamics.comm, times[-1], tell.progress) as watch,
            FullProblem(dynamics, forcing, reuse=tol is not None) as problem,
        ):
            yield from samples(problem, w0, times, tol, watch)

    return Baseline("full", steps())


def reference_run(
    dynamics: Dynamics,
    signal: InputSignal,
    times: np.ndarray,
    reduced: np.ndarray,
    tolerance: float | None,
    path: PathLike | None,
    tell: Messenger,
    with_states: bool,
) -> Baseline:
    """The response of a reference that is grown to resolve the error of the outputs `reduced`. Collective."""
    watch = Stopwatch()
    plan = plan_farm(
        dynamics.pencil,
        REFERENCE_SHIFTS,
        2 * matrix_bytes(dynamics.pencil),
        solver=dynamics.solver,
        transposes=False,
    )
    most = largest_order(dynamics, plan.usable_bytes_per_rank - plan.expected_bytes_per_rank)
    single = six_digits_will_do(dynamics.solver, tolerance or 1.0)
    galerkin = GalerkinModel(dynamics, watch, most[0], single_precision=single)
    with Farm(dynamics.pencil, plan, watch) as farm:
        reference = Reference(galerkin, farm, StopRequest(watch, None), tell, most)
        if path is not None and storage.holds_reference(dynamics.comm, path):
            storage.load(path, reference)
        estimate = estimate_response(reference, signal, times, reduced, tolerance)
    if path is not None:
        try:
            write_model(path, dynamics, Kept(storage.as_model(reference), galerkin.bases))
        except InputError as error:
            tell.warn(f"the reference was not saved, but the estimate stands: {error}")
    if not estimate.settled:
        tell.warn(
            f"the error could not be checked: the reference model of order {galerkin.size} did not settle "
            f"(stopped by {reference.stopped_by}). Leave `estimate` out, to simulate the full system"
        )
    rows = zip(
        estimate.outputs, estimate.x, on_root(dynamics.comm, lambda: [*map(signal, times)]), strict=True
    )
    steps = (Sample(y, galerkin.basis @ x if with_states else x[:0], u, u) for y, x, u in rows)
    return Baseline("reference", steps, estimate.uncertainty, estimate.settled)
