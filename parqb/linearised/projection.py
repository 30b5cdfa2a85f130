"""The reduced model that a pair of bases gives, with every output term."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError, SolverError
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.rom.arrays import inverse_mass, real_array
from parqb.rom.model import ReducedModel


def carries_initial_state(dynamics: Dynamics, order: int) -> bool:
    """Whether one of the `order` states is set aside for v0. At full order the bases hold it anyway."""
    return dynamics.w0 is not None and order < dynamics.system.n_v - dynamics.system.n_p


def _coordinates(dynamics: Dynamics, bases: Bases, w: np.ndarray) -> np.ndarray:
    V, W = bases
    inner = dynamics.velocity.inner
    try:
        return np.linalg.solve(inner(W, multiply(dynamics.E, V)), inner(W, multiply(dynamics.E, w)))
    except np.linalg.LinAlgError as error:
        raise SolverError("Wᵀ E11 V is singular. Try another `seed` or order") from error


def _with_remainder(dynamics: Dynamics, bases: Bases, w0: np.ndarray) -> tuple[Bases, np.ndarray, float]:
    """The bases with one more state, for the part of w0 that V misses; x0; and that state's decay rate.

    The state only decays and drives the others. So the model starts exactly at v0, keeps the exact steady
    state, and has the poles that the iteration found plus one that is stable.
    """
    V, W = bases
    norm = dynamics.velocity.norm
    x0 = _coordinates(dynamics, bases, w0)
    remainder = dynamics.constraints.project_trial(w0 - V @ x0)
    size = norm(remainder)
    direction = (
        remainder / size if size else dynamics.constraints.project_trial(dynamics.velocity.probe(0)[:, 0])
    )
    drift = dynamics.constraints.project_test(multiply(dynamics.A, direction))
    rate = norm(drift) / norm(multiply(dynamics.E, direction)) or 1.0
    return (np.column_stack([V, direction]), np.column_stack([W, 0 * direction])), np.append(x0, size), rate


def petrov_galerkin(dynamics: Dynamics, bases: Bases) -> ReducedModel:
    """The model of these bases on every rank, without its full-size arrays. x0 is the projection of w0.

    The pressure's share of the output is −Zᵀ F, so Z joins W as further test vectors.
    """
    (V, W), inner = bases, dynamics.velocity.inner
    tests = W if dynamics.Z is None else np.hstack([W, -dynamics.Z])
    terms = {"B": inner(tests, dynamics.B)}
    if dynamics.H is not None:
        terms["H"] = dynamics.H.project(tests, V).reshape(-1, V.shape[1] ** 2)
    if dynamics.N:
        terms["N"] = np.array([inner(tests, multiply(matrix, V)) for matrix in dynamics.N])
    if dynamics.Buu is not None:
        terms["Buu"] = inner(tests, dynamics.Buu)
    E, A = (inner(W, multiply(matrix, V)) for matrix in (dynamics.E, dynamics.A))
    x0 = None if dynamics.w0 is None else _coordinates(dynamics, bases, dynamics.w0)
    return model_from_terms(dynamics, E, A, inner(dynamics.Ct, V), terms, x0)


def project_model(dynamics: Dynamics, bases: Bases, order: int) -> tuple[ReducedModel, Bases]:
    """The model of this order, which starts exactly at v0, and the bases that belong to it."""
    if dynamics.w0 is None or not carries_initial_state(dynamics, order):
        return petrov_galerkin(dynamics, bases), bases
    bases, x0, rate = _with_remainder(dynamics, bases, dynamics.w0)
    at_rest = copy.copy(dynamics)
    at_rest.w0 = None
    model = petrov_galerkin(at_rest, bases)
    E, A = model.E.copy(), model.A.copy()
    E[-1, -1] = np.linalg.norm(E) / order**0.5
    A[-1, -1] = -rate * E[-1, -1]
    return replace(model, E=E, A=A, x0=x0), bases


def model_from_terms(
    dynamics: Dynamics,
    E: np.ndarray,
    A: np.ndarray,
    C: np.ndarray,
    terms: dict[str, np.ndarray],
    x0: np.ndarray | None,
) -> ReducedModel:
    """The model whose B, H, N and Buu are `terms`, tested with W and then with −Z."""
    order = len(A)
    arrays: dict[str, Any] = {name: term[..., :order, :] for name, term in terms.items()}
    if dynamics.Z is not None:
        output_names = {"B": "D", "H": "CH", "N": "CN", "Buu": "Duu"}
        arrays |= {output_names[name]: term[..., order:, :] for name, term in terms.items()}
    if dynamics.Omega is not None:
        arrays["D"] = arrays.get("D", 0) + dynamics.velocity.inner(dynamics.system.C1.T, dynamics.Omega)
    if dynamics.system.D is not None:
        arrays["D"] = arrays.get("D", 0) + dynamics.system.D
    Ddot = None if dynamics.Z is None else dynamics.Ddot
    return ReducedModel(E=E, A=A, C=C, x0=x0, y0=dynamics.y0, Ddot=Ddot, **arrays)


def model_state(dynamics: Dynamics, rom: ReducedModel, v: ArrayLike, u: ArrayLike | None) -> np.ndarray:
    """x = E⁻¹ Wᵀ E11 (v − v_steady − Ω u), for rank 0's model and velocities, in the user's order."""
    system, velocity, deviation = dynamics.system, dynamics.velocity, np.zeros(0)

    def check() -> None:
        nonlocal deviation
        if not isinstance(rom, ReducedModel) or rom.W is None or len(rom.W) != system.n_v:
            raise InputError(f"`rom` must be a reduced model of this system, with bases of {system.n_v} rows")
        given = real_array("v", v)
        if given.ndim not in (1, 2) or given.shape[-1] != system.n_v:
            raise InputError(
                f"v has shape {given.shape}, but must be {system.n_v} velocities, or rows of them"
            )
        deviation = given - rom.velocity(np.zeros((*given.shape[:-1], rom.order)), u)

    def solve() -> np.ndarray:
        assert rom.V is not None and rom.W is not None
        x = weighted.T @ rom.W @ inverse_mass(rom.E).T
        if not rom.W[:, -1].any():
            # The state that carries v0 has no test vector. It takes what the others leave in its direction.
            x[..., -1] = (deviation - x @ rom.V.T) @ (rom.V[:, -1] / sizes**2)
        return x

    on_root(dynamics.comm, check)
    force = multiply(dynamics.E, system.distribute(deviation.T))
    weighted = velocity.collect(system.units.from_user(force, test=True))
    sizes = system.collect(np.ones(velocity.local_size))
    return on_root(dynamics.comm, solve)
