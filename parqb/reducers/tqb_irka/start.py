"""The first reduced model: a random one on the system's own time scales, or the user's."""

import numpy as np
from scipy.linalg import block_diag

from parqb.errors import InputError
from parqb.parallel.matrices import multiply
from parqb.reducers.tqb_irka.target import Iterate, Target
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel
from parqb.solvers.farm import Farm

_EXACT, _LOOSE = 1e-6, 1e-2
_WIDEST_SPREAD = 1e-8
_NONLINEAR_SHARE = 0.1
"""The size of the random Ĥ and N̂ beside Â: enough to add directions, and too little to lead."""


def rates(target: Target, farm: Farm, tolerance: float = _EXACT) -> tuple[float, float, np.ndarray]:
    """The slowest and the fastest rate that matter, and the nearly steady response to the inputs."""
    dynamics, norm = target.dynamics, target.velocity.norm

    def rate(vector: np.ndarray) -> float:
        drift = dynamics.constraints.project_test(multiply(dynamics.A, vector))
        return norm(drift) / norm(multiply(dynamics.E, vector))

    fastest = rate(dynamics.constraints.project_trial(target.velocity.probe(0)[:, 0])) + target.discount
    fastest = fastest or 1.0
    sizes = target.velocity.column_norms(target.B)
    # Unequal weights keep opposed inputs from cancelling.
    push = target.B @ (np.sqrt(2 + np.arange(len(sizes))) / np.where(sizes > 0, sizes, 1)) * sizes.max()
    force = push if farm.plan.solver == "direct" else dynamics.constraints.project_test(push)
    response = farm.solve_near(
        target.discount + 1e-9 * fastest, 1e-6 * fastest, force[:, None], tolerance=tolerance
    )
    response = response[:, 0]
    if (
        not norm(response)
        > 1e-13 * norm(push) / norm(multiply(dynamics.E, target.velocity.probe(0))) / fastest
    ):
        raise InputError("the inputs do not move the flow: B1 and B2 are zero, or the pressure absorbs them")
    inner = target.velocity.inner
    rayleigh = abs(
        inner(response, multiply(dynamics.A, response)) / inner(response, multiply(dynamics.E, response))
    )
    slowest = float(np.clip(rayleigh + target.discount, _WIDEST_SPREAD * fastest, fastest / 4))
    return slowest, fastest, response


def random_start(
    target: Target,
    farm: Farm,
    order: int,
    seed: int,
    *,
    inexact_solves: bool = False,
    rightmost: complex | None = None,
) -> Iterate:
    """Poles spread geometrically between the system's rates, and random directions.

    Nothing depends on how the rows are distributed. Random quadratic and bilinear terms make the second
    stage add directions, without which the first bases of a large order would be rounding noise.

    `inexact_solves` suit a first sweep whose own Krylov solves are loose. The system's `rightmost`
    eigenvalue gives the slowest rate where a far faster state hides it.
    """
    dynamics = target.dynamics
    slowest, fastest, response = rates(target, farm, _LOOSE if inexact_solves else _EXACT)
    if rightmost is not None and 0 < abs(rightmost - target.discount) < _WIDEST_SPREAD * fastest:
        slowest = abs(rightmost - target.discount)
    random = np.random.default_rng(seed)
    pairs = order // 2
    highest = min(fastest, slowest * 3 * order)
    sizes = (
        slowest / 2 * (2 * highest / slowest) ** ((np.arange(pairs) + random.random(pairs)) / max(1, pairs))
    )
    poles = -sizes * np.exp(1j * random.uniform(0.3, 1.0, pairs))
    blocks = [[[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles]
    A = block_diag(*blocks, *[[[-slowest]]] * (order % 2))
    weights = np.sqrt(np.linalg.norm(A, axis=1) * slowest)
    amplitude = target.velocity.norm(response) / order**0.5
    B = amplitude * weights[:, None] * random.standard_normal((order, target.B.shape[1]))
    C = random.standard_normal((target.Ct.shape[1], order))
    H = N = None
    if dynamics.H is not None:
        H = random.standard_normal((order,) * 3)
        H = (H + H.transpose(0, 2, 1)) * (weights / amplitude / order)[:, None, None] * _NONLINEAR_SHARE
    if dynamics.N:
        N = (
            random.standard_normal((len(dynamics.N), order, order))
            * weights[:, None]
            * _NONLINEAR_SHARE
            / order**0.5
        )
    return Iterate(A, B, C, N, target.modes(A), lambda: H)


def given_start(target: Target, rom: ReducedModel, order: int) -> Iterate:
    """The user's model, with Ê = I and the target's scaling. A state that only carries v0 is left out."""
    dynamics, scale = target.dynamics, target.input_scale
    kept = slice(0, order)
    inverse = inverse_mass(rom.E[kept, kept])
    A = inverse @ rom.A[kept, kept] - target.discount * np.eye(order)
    inputs = [inverse @ rom.B[kept]]
    if dynamics.Buu is not None:
        inputs.append(
            np.zeros((order, rom.inputs**2)) if rom.Buu is None else scale * inverse @ rom.Buu[kept]
        )
    if dynamics.w0 is not None:
        inputs.append(np.zeros((order, 1)) if rom.x0 is None else rom.x0[kept, None] / scale)
    H = N = None
    if dynamics.H is not None and rom.H is not None:
        H = np.tensordot(scale * inverse, rom.H.reshape((rom.order,) * 3)[kept, kept, kept], 1)
        H = (H + H.transpose(0, 2, 1)) / 2
    if dynamics.N and rom.N is not None:
        N = scale * inverse @ rom.N[:, kept, kept]
    return Iterate(A, np.hstack(inputs), rom.C[:, kept], N, target.modes(A), lambda: H)
