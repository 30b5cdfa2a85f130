"""The rightmost eigenvalues of the linearised flow under a linear controller.

With the measurement y = Mᵀ w + D u and the controller ξ' = A_k ξ + B_k y, u = C_k ξ + D_k y, the state
z = (w, ξ) obeys

    diag(E, I) z' = (diag(A, A_k) + L Rᵀ) z,        L = diag(B, B_k),        Rᵀ z = (u, y),

on the constraint. L Rᵀ has low rank, so Woodbury's formula gives the shifted solves from those of the open
loop. The last rank holds ξ, below its rows of w.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from parqb.analysis import eigenvalues
from parqb.analysis.arnoldi import Arnoldi
from parqb.analysis.dense import constraint_bases
from parqb.analysis.provenance import check_steady_state
from parqb.errors import InputError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import qr
from parqb.rom.arrays import inverse_mass
from parqb.system.numbering import Numbering


class Controller(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class Measurement(NamedTuple):
    M: np.ndarray
    """This rank's rows."""
    D: np.ndarray


def output_measurement(dynamics: Dynamics) -> Measurement:
    """The linear part of the system's outputs."""
    system, inner = dynamics.system, dynamics.velocity.inner
    if dynamics.Z is not None and dynamics.Ddot is not None and dynamics.comm.bcast(dynamics.Ddot.any()):
        raise InputError(
            "with both B2 and C2, the outputs depend on u', and cannot be fed back through a state-space "
            "controller. Measure velocities, or feed back the state of a `rom`"
        )
    D = np.zeros((system.outputs, system.inputs)) if system.D is None else system.D
    if dynamics.Omega is not None:
        D = D + inner(system.C1.T, dynamics.Omega)
    if dynamics.Z is not None:
        D = D - inner(dynamics.Z, dynamics.B)
    return Measurement(dynamics.Ct, D)


def state_measurement(dynamics: Dynamics, rom: Any) -> Measurement:
    """The state x = E⁻¹ Wᵀ E11 w of rank 0's model, as `model_state` defines it."""
    comm, velocity = dynamics.comm, dynamics.velocity
    check_steady_state(dynamics, rom)
    tests = velocity.distribute(rom.W if comm.rank == 0 else None)
    M = multiply(dynamics.E, tests, transpose=True) @ on_root(comm, lambda: inverse_mass(rom.E)).T
    if not velocity.norm(tests[:, -1]):
        V = velocity.distribute(rom.V if comm.rank == 0 else None)
        M[:, -1] = V[:, -1] - M @ velocity.inner(V, V[:, -1])
    return Measurement(M, np.zeros((M.shape[1], dynamics.system.inputs)))


class _ExtendedLayout(Layout):
    def __init__(self, velocity: Numbering, own_states: int) -> None:
        super().__init__(velocity.comm, velocity.local_size + own_states)
        self._velocity, self._own_states = velocity, own_states

    def probe(self, seed: int) -> np.ndarray:
        states = np.random.default_rng([seed, 1]).standard_normal((self._own_states, 1))
        return np.vstack([self._velocity.probe(seed), states])


class _Loop:
    """The closed loop's matrices, on blocks of this rank's rows of z."""

    def __init__(self, dynamics: Dynamics, controller: Controller, measurement: Measurement) -> None:
        (A, B, C, D), comm = controller, dynamics.comm
        own = len(A) if comm.rank == comm.size - 1 else 0
        self.dynamics, self.split = dynamics, dynamics.velocity.local_size
        self.layout, self.own_A = _ExtendedLayout(dynamics.velocity, own), A[:own, :own]
        to_u = np.vstack([measurement.M @ D.T, C.T[:own]])
        to_u = to_u @ on_root(comm, lambda: _loop_inverse(D @ measurement.D)).T
        to_y = np.vstack([measurement.M, np.zeros((own, B.shape[1]))]) + to_u @ measurement.D.T
        self.L, self.R = block_diag(dynamics.B, B[:own]), np.hstack([to_u, to_y])

    def mass(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([multiply(self.dynamics.E, z[: self.split]), z[self.split :]])

    def force(self, z: np.ndarray) -> np.ndarray:
        open_loop = np.concatenate([multiply(self.dynamics.A, z[: self.split]), self.own_A @ z[self.split :]])
        return open_loop + self.L @ self.layout.inner(self.R, z)

    def projected_eigenvalues(self, V: np.ndarray, W: np.ndarray) -> np.ndarray:
        E, A = self.layout.inner(W, self.mass(V)), self.layout.inner(W, self.force(V))
        values = on_root(self.layout.comm, lambda: np.linalg.eigvals(np.linalg.solve(E, A)))
        return np.sort(values.astype(complex))[::-1]


def _loop_inverse(gain: np.ndarray) -> np.ndarray:
    loop = np.eye(len(gain)) - gain
    if np.linalg.svd(loop, compute_uv=False)[-1] <= 1e-12 * (1 + np.linalg.norm(gain, 2)):
        raise InputError(
            "the loop does not determine u: the controller's D times the system's feed-through has the "
            "eigenvalue 1. Change the controller's D"
        )
    return np.linalg.inv(loop)


class _LoopArnoldi(Arnoldi):
    def __init__(self, loop: _Loop) -> None:
        super().__init__(loop.dynamics)
        self._loop, self._velocity = loop, loop.layout  # type: ignore[assignment]
        self.locked = np.zeros((loop.layout.local_size, 0))
        self._shift, self._update = np.nan, np.zeros(0)

    def _projected(self, x: np.ndarray) -> np.ndarray:
        split = self._loop.split
        x = np.concatenate([self._dynamics.constraints.project_trial(x[:split]), x[split:]])
        return x - self.locked @ self._velocity.inner(self.locked, x) if self.locked.shape[1] else x

    def _open_inverse(self, shift: float, rhs: np.ndarray, **accuracy: float) -> np.ndarray:
        loop = self._loop
        w = self.solver.solve(shift, rhs[: loop.split], **accuracy).velocity  # type: ignore[arg-type]
        return np.concatenate([w, self._controller_inverse @ rhs[loop.split :]])

    def _inverse(self, shift: float, x: np.ndarray, tolerance: float) -> np.ndarray:
        loop, inner = self._loop, self._velocity.inner
        if shift != self._shift:
            # Pseudo-inverses, because an error that one rank alone raised would leave the others waiting.
            shifted = shift * np.eye(len(loop.own_A)) - loop.own_A
            self._controller_inverse = np.linalg.pinv(shifted, 0.0) if len(shifted) else shifted
            response = self._open_inverse(shift, loop.L)
            capacitance = np.eye(response.shape[1]) - inner(loop.R, response)
            self._shift, self._update = shift, response @ np.linalg.pinv(capacitance, 0.0)
        z = self._open_inverse(shift, loop.mass(x), tolerance=tolerance)
        return z + self._update @ inner(loop.R, z)

    def locked_eigenvalues(self) -> np.ndarray:
        mass, split = self._loop.mass(self.locked), self._loop.split
        tests = np.vstack([self._dynamics.constraints.project_test(mass[:split]), mass[split:]])
        return self._loop.projected_eigenvalues(self.locked, qr(self._velocity, tests)[0])


def loop_eigenvalues(
    dynamics: Dynamics, controller: Controller, measurement: Measurement, count: int
) -> np.ndarray:
    """The `count` rightmost, or all if there are fewer. Collective."""
    loop, system = _Loop(dynamics, controller, measurement), dynamics.system
    if not count:
        return np.zeros(0, complex)
    if system.n_v <= eigenvalues.DENSE_SIZE or system.n_v - system.n_p <= 4 * count + 50:
        identity = np.eye(len(controller.A))[: len(loop.own_A)]
        values = loop.projected_eigenvalues(
            *(block_diag(basis, identity) for basis in constraint_bases(dynamics))
        )
        return eigenvalues.tidied(values, count, 1e-14 * abs(values).max())
    with _LoopArnoldi(loop) as arnoldi:
        return eigenvalues.search_rightmost(arnoldi, eigenvalues.first_shift(dynamics), count)
