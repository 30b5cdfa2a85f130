"""The linearised system's spectrum and frequency response, and the facts that `parqb info` prints."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.dense import equivalent_ode
from parqb.analysis.eigenvalues import check_count, estimate_rightmost, rightmost_eigenvalues
from parqb.analysis.frequency import transfer_function
from parqb.analysis.summary import distance_facts, norm_facts, spectrum_facts
from parqb.api.keywords import Solver
from parqb.api.result import with_fields
from parqb.api.system import LinearisedSystem, QBSystem, distributed, prepared
from parqb.errors import InputError
from parqb.parallel.failure import on_root
from parqb.parallel.machine import BlasThreads
from parqb.parallel.matrices import multiply, nonzeros
from parqb.parallel.messenger import Messenger
from parqb.rom.arrays import real_array
from parqb.rom.model import ReducedModel
from parqb.system.distributed import DistributedSystem
from parqb.system.quadratic.sparse import SparseQuadratic

DEFAULT_EIGENVALUES = 5

# The most states n_v − n_p, with H and without: where memory ends, and where norms take seconds.
_DENSE_LIMITS = (300, 3000)
_QUICK_LIMITS = (100, 500)


def eigenvalues(
    system: QBSystem | LinearisedSystem, count: int = DEFAULT_EIGENVALUES, *, solver: Solver = "auto"
) -> np.ndarray:
    """The rightmost finite eigenvalues of the system, linearised about its steady state.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        All of its ranks make the call.
    count : int
        How many to find.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.

    Returns
    -------
    ndarray
        Complex, the rightmost first.
    """
    check_count(count)
    with prepared(system, solver) as dynamics, BlasThreads(system.comm).limited():
        return rightmost_eigenvalues(dynamics, count)


def frequency_response(
    system: QBSystem | LinearisedSystem, frequencies: ArrayLike, *, solver: Solver = "auto"
) -> np.ndarray:
    """The transfer function G(iω) of the system, linearised about its steady state.

    With A the Jacobian there and B the input matrix, G(s) = C1 v + C2 p + D for the solution of ::

        (s E11 − A) v − A12 p = B,        A21 v + B2 = 0.

    Each frequency costs one set-up of the solver.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        All of its ranks make the call.
    frequencies : array
        The values of ω, in radians per unit time.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.

    Returns
    -------
    ndarray of shape frequencies.shape + (outputs, inputs)
        Complex, on every rank. Where a solve fails, as at a pole, it is NaN and there is a `ParqbWarning`.
    """
    comm = distributed(system).comm
    omega = on_root(comm, lambda: real_array("`frequencies`", frequencies))
    with prepared(system, solver) as dynamics, BlasThreads(comm).limited():
        response = transfer_function(dynamics, omega.ravel())
    failed = omega.ravel()[np.isnan(response).any(axis=(1, 2))]
    if len(failed):
        message = f"the solve failed at ω = {failed.tolist()}, which may be poles. The response there is NaN"
        Messenger(comm).warn(message)
    return response.reshape(omega.shape + response.shape[1:])


def _fits(system: DistributedSystem, limits: tuple[int, int]) -> bool:
    return system.n_v - system.n_p <= limits[system.H is None] and system.n_v <= 2 * _DENSE_LIMITS[1]


def _require_small(system: DistributedSystem) -> None:
    if not _fits(system, _DENSE_LIMITS):
        raise InputError(
            f"the system has {system.n_v - system.n_p} states, too many to hold densely: the limit is "
            f"{_DENSE_LIMITS[0]} with H and {_DENSE_LIMITS[1]} without. Reduce it, and use the reduced model"
        )


def dense_model(system: QBSystem | LinearisedSystem) -> ReducedModel:
    """A small system as a dense model, for norms and Gramians.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        With at most 300 states, or 3000 without H. All of its ranks make the call.

    Returns
    -------
    ReducedModel
        Of full order n_v − n_p, with the system's own response.
    """
    _require_small(distributed(system))
    with prepared(system) as dynamics:
        model, bases = equivalent_ode(dynamics)
        return with_fields(model, dynamics, bases)


def _structure_facts(system: DistributedSystem) -> dict[str, Any]:
    velocity, pressure, H = system.velocity, system.pressure, system.H
    present = {
        "H": H is not None,
        "N": bool(system.N),
        "B2": pressure.norm(system.B2),
        "C2": pressure.norm(system.C2),
        "D": system.D is not None,
        "f": velocity.norm(system.f),
        "g": pressure.norm(system.g),
        "v0": system.v0 is not None,
        "A_visc": system.viscous is not None,
    }
    probe = velocity.probe(0)
    divergence = multiply(system.A21, probe)
    asymmetry = pressure.norm(divergence - multiply(system.A12, probe, transpose=True))
    counts = {name: nonzeros(getattr(system, name)) for name in ("E11", "A11", "A12", "A21")}
    if isinstance(H, SparseQuadratic):
        counts["H"] = int(H.nonzeros)
    return {
        "kind": "system",
        "n_v": system.n_v,
        "n_p": system.n_p,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "terms": [name for name, there in present.items() if there],
        "H_form": None if H is None else "sparse" if isinstance(H, SparseQuadratic) else "element",
        "A21_is_A12_transposed": asymmetry <= 1e-13 * pressure.norm(divergence) if system.n_p else None,
        "pressure_fixed": bool(system.pressure_fixed),
        "nonzeros": counts,
        "coordinates": system.coordinates is not None,
    }


def system_facts(
    whole: QBSystem, count: int | None, other: ReducedModel | None, solver: str
) -> dict[str, Any]:
    """With no `count`, a system whose solves are costly gets an estimate of its rightmost eigenvalue only."""
    system = distributed(whole)
    if other is not None:
        _require_small(system)
    facts = _structure_facts(system) | {"reynolds_range": whole.reynolds_range and list(whole.reynolds_range)}
    with prepared(whole, solver, whole_range=True) as dynamics:
        facts["steady_outputs"] = dynamics.y0.tolist()
        estimated = count is None and dynamics.solver != "direct"
        if estimated:
            values = estimate_rightmost(dynamics)[:1]
        else:
            values = rightmost_eigenvalues(dynamics, DEFAULT_EIGENVALUES if count is None else count)
        facts |= spectrum_facts(values) | {"eigenvalues_estimated": estimated}
        if other is not None or _fits(system, _QUICK_LIMITS):
            model = equivalent_ode(dynamics)[0]
            facts |= on_root(system.comm, lambda: distance_facts(model, other) | norm_facts(model))
    return facts
