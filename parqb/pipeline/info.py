"""`parqb.eigenvalues`, `parqb.dense_model`, and the facts about a system that `parqb info` prints."""

from typing import Any

import numpy as np

from parqb.analysis.dense import equivalent_ode
from parqb.analysis.eigenvalues import check_count, estimate_rightmost, rightmost_eigenvalues
from parqb.analysis.summary import distance_facts, norm_facts, spectrum_facts
from parqb.errors import InputError
from parqb.parallel.failure import on_root
from parqb.parallel.machine import BlasThreads
from parqb.parallel.matrices import multiply, nonzeros
from parqb.pipeline.result import with_fields
from parqb.preparation.dynamics import Dynamics
from parqb.rom.model import ReducedModel
from parqb.system.qb_system import QBSystem
from parqb.system.sparse_quadratic import SparseQuadratic

DEFAULT_EIGENVALUES = 5

# The most states n_v − n_p, with H and without: where memory ends, and where norms take seconds.
_DENSE_LIMITS = (300, 3000)
_QUICK_LIMITS = (100, 500)


def eigenvalues(system: QBSystem, count: int = DEFAULT_EIGENVALUES, *, solver: str = "auto") -> np.ndarray:
    """The `count` rightmost finite eigenvalues about the steady state, in that order. All ranks call this."""
    check_count(count)
    with BlasThreads(system.comm).limited(), Dynamics(system, solver) as dynamics:
        return rightmost_eigenvalues(dynamics, count)


def _fits(system: QBSystem, limits: tuple[int, int]) -> bool:
    return system.n_v - system.n_p <= limits[system.H is None] and system.n_v <= 2 * _DENSE_LIMITS[1]


def _require_small(system: QBSystem) -> None:
    if not _fits(system, _DENSE_LIMITS):
        raise InputError(
            f"the system has {system.n_v - system.n_p} states, too many to hold densely: the limit is "
            f"{_DENSE_LIMITS[0]} with H and {_DENSE_LIMITS[1]} without. Reduce it, and use the reduced model"
        )


def dense_model(system: QBSystem) -> ReducedModel:
    """A small system as a model of full order n_v − n_p, for norms and Gramians. All ranks call this."""
    _require_small(system)
    with Dynamics(system) as dynamics:
        model, bases = equivalent_ode(dynamics)
        return with_fields(model, dynamics, bases)


def _structure_facts(system: QBSystem) -> dict[str, Any]:
    velocity, pressure, H = system.velocity, system.pressure, system.H
    present = {
        "H": H is not None,
        "N": bool(system.N),
        "B2": pressure.norm(system.B2),
        "C2": pressure.norm(system.C2),
        "f": velocity.norm(system.f),
        "g": pressure.norm(system.g),
        "v0": system.v0 is not None,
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
    system: QBSystem, count: int | None, other: ReducedModel | None, solver: str
) -> dict[str, Any]:
    """With no `count`, a system whose solves are costly gets an estimate of its rightmost eigenvalue only."""
    if other is not None:
        _require_small(system)
    facts = _structure_facts(system)
    with Dynamics(system, solver) as dynamics:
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
