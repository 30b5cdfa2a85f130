"""The reference model as the stand-in for the full system in a comparison."""

import numpy as np

from parqb.api.saving import write_model
from parqb.errors import InputError
from parqb.files import PathLike
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.messenger import Messenger
from parqb.parallel.stopping import StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.reference import storage
from parqb.reference.estimate import Estimate, estimate_response
from parqb.reference.galerkin import GalerkinModel
from parqb.reference.growth import SHIFTS, Reference, largest_order, may_be_rough
from parqb.signals.input import InputSignal
from parqb.solvers.choice import matrix_bytes
from parqb.solvers.farm import Farm
from parqb.solvers.plan import plan_farm


def estimated_response(
    dynamics: Dynamics,
    signal: InputSignal,
    times: np.ndarray,
    reduced: np.ndarray,
    tolerance: float | None,
    path: PathLike | None,
    tell: Messenger,
) -> tuple[Estimate, np.ndarray]:
    """The estimate, and this rank's rows of the basis that its states belong to. Collective."""
    watch = Stopwatch()
    plan = plan_farm(dynamics.pencil, SHIFTS, 2 * matrix_bytes(dynamics.pencil), solver=dynamics.solver)
    most = largest_order(dynamics, plan.usable_bytes_per_rank - plan.expected_bytes_per_rank)
    galerkin = GalerkinModel(dynamics, watch, rough=may_be_rough(dynamics, tolerance or 1.0))
    with Farm(dynamics.pencil, plan, watch) as farm:
        reference = Reference(galerkin, farm, StopRequest(watch, None), tell, most)
        if path is not None and storage.holds_reference(dynamics.comm, path):
            storage.load(path, reference)
        estimate = estimate_response(reference, signal, times, reduced, tolerance)
    if path is not None:
        try:
            write_model(path, storage.as_model(reference), dynamics, galerkin.bases)
        except InputError as error:
            tell.warn(f"the reference was not saved, but the estimate stands: {error}")
    if not estimate.settled:
        tell.warn(
            f"the error could not be checked: the reference model of order {galerkin.size} did not settle "
            f"(stopped by {reference.stopped_by}). Leave `estimate` out, to simulate the full system"
        )
    return estimate, galerkin.basis
