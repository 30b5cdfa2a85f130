"""The reduced model that a pair of bases gives, with every output term."""

import numpy as np

from parqb.errors import SolverError
from parqb.parallel.matrices import multiply
from parqb.preparation.dynamics import Dynamics
from parqb.reduction.iterate import Bases
from parqb.rom.model import ReducedModel


def carries_initial_state(dynamics: Dynamics, order: int) -> bool:
    """Whether one of the `order` states is set aside for v0. At full order the bases hold it anyway."""
    return dynamics.w0 is not None and order < dynamics.system.n_v - dynamics.system.n_p


def _coordinates(dynamics: Dynamics, bases: Bases, w: np.ndarray) -> np.ndarray:
    V, W = bases
    inner = dynamics.velocity.inner
    return np.linalg.solve(inner(W, multiply(dynamics.E, V)), inner(W, multiply(dynamics.E, w)))


def _with_remainder(dynamics: Dynamics, bases: Bases, w0: np.ndarray) -> tuple[Bases, np.ndarray, float]:
    """The bases with one more state, for the part of w0 that V misses; x0; and that state's decay rate.

    The state only decays and drives the others. So the model starts exactly at v0, keeps the exact steady
    state, and has the poles that the iteration found plus one that is stable.
    """
    V, W = bases
    norm = dynamics.velocity.norm
    x0 = _coordinates(dynamics, bases, w0)
    remainder = dynamics.constraints.project(w0 - V @ x0, side=0)
    size = norm(remainder)
    direction = (
        remainder / size if size else dynamics.constraints.project(dynamics.velocity.probe(0)[:, 0], 0)
    )
    drift = dynamics.constraints.project(multiply(dynamics.A, direction), side=1)
    rate = norm(drift) / norm(multiply(dynamics.E, direction)) or 1.0
    return (np.column_stack([V, direction]), np.column_stack([W, 0 * direction])), np.append(x0, size), rate


def project_model(dynamics: Dynamics, bases: Bases, order: int) -> tuple[ReducedModel, Bases]:
    """The model of this order on every rank, without its full-size arrays, and the bases that belong to it.

    The pressure's share of the output is −Zᵀ F, so Z joins W as further test vectors.
    """
    system, inner, rate, x0 = dynamics.system, dynamics.velocity.inner, None, None
    try:
        if dynamics.w0 is not None and carries_initial_state(dynamics, order):
            bases, x0, rate = _with_remainder(dynamics, bases, dynamics.w0)
        elif dynamics.w0 is not None:
            x0 = _coordinates(dynamics, bases, dynamics.w0)
    except np.linalg.LinAlgError as error:
        raise SolverError("Wᵀ E11 V is singular. Try another --seed or order") from error
    V, W = bases
    tests = W if dynamics.Z is None else np.hstack([W, -dynamics.Z])
    terms = {"B": inner(tests, dynamics.B)}
    if dynamics.H is not None:
        terms["H"] = dynamics.H.project(tests, V).reshape(-1, order**2)
    if dynamics.N:
        terms["N"] = np.array([inner(tests, multiply(matrix, V)) for matrix in dynamics.N])
    if dynamics.Buu is not None:
        terms["Buu"] = inner(tests, dynamics.Buu)

    arrays = {name: term[..., :order, :] for name, term in terms.items()}
    if dynamics.Z is not None:
        output_names = {"B": "D", "H": "CH", "N": "CN", "Buu": "Duu"}
        arrays |= {output_names[name]: term[..., order:, :] for name, term in terms.items()}
    if dynamics.Omega is not None:
        arrays["D"] = arrays.get("D", 0) + inner(system.C1.T, dynamics.Omega)
    E, A = (inner(W, multiply(matrix, V)) for matrix in (dynamics.E, dynamics.A))
    if rate is not None:
        E[-1, -1] = np.linalg.norm(E) / order**0.5
        A[-1, -1] = -rate * E[-1, -1]
    Ddot = None if dynamics.Z is None else dynamics.Ddot
    C = inner(dynamics.Ct, V)
    return ReducedModel(E=E, A=A, C=C, x0=x0, y0=dynamics.y0, Ddot=Ddot, **arrays), bases  # type: ignore[arg-type]
