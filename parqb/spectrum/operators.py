"""The pencils whose eigenvalues are sought: the linearised flow, alone or under a linear controller."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, svd

from parqb.analysis.frequency import feed_through
from parqb.analysis.provenance import check_steady_state
from parqb.errors import InputError
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.names import name_list, numbered
from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply, to_rows
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel
from parqb.solvers.shifted import TIGHT, ShiftedSolver


def first_shift(dynamics: Dynamics) -> float:
    """A shift among the system's frequencies, in its own unit of time, found without a solve.

    The skew part of A bounds the frequencies. Without one, the stiffest decay rate has to give the scale.
    """
    velocity, A = dynamics.velocity, dynamics.A
    weights = (
        np.asarray(abs(to_rows(dynamics.E)).max(axis=1).todense()).ravel() ** -0.5
        if velocity.local_size
        else 1.0
    )

    def radius(apply: Callable[[np.ndarray], np.ndarray]) -> float:
        x, size = velocity.probe(0)[:, 0], 1.0
        for _ in range(8):
            x = weights * apply(weights * x / size)
            if not (size := velocity.norm(x)):
                break
        return size

    frequency = radius(lambda x: (multiply(A, x) - multiply(A, x, transpose=True)) / 2)
    stiffness = radius(lambda x: multiply(A, x))
    if (usual := dynamics.without_outliers(stiffness)) < stiffness:
        frequency, stiffness = min(frequency, usual), usual
    # Odd factors keep the shift off the round numbers that made-up systems have as eigenvalues.
    return max(frequency / 13.7, stiffness / 970) or 1.0


class Operator:
    """The pencil (A, E) on the constraint, acting on this rank's rows. All methods are collective.

    A subclass may put `own_states` further rows, which have no constraint, below this rank's velocities.
    """

    def __init__(self, dynamics: Dynamics, own_states: int = 0) -> None:
        self.dynamics = dynamics
        self.layout = Layout(dynamics.comm, dynamics.velocity.local_size + own_states)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return multiply(self.dynamics.E, x)

    def force(self, x: np.ndarray) -> np.ndarray:
        return multiply(self.dynamics.A, x)

    def solve(self, solver: ShiftedSolver, shift: complex, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """(σ E − A)⁻¹ rhs on the constraint, given a solver of the flow's own pencil."""
        return solver.solve(shift, rhs, tolerance=tolerance).velocity

    def project_trial(self, x: np.ndarray, violation_allowed: float = 0.0) -> np.ndarray:
        return self.dynamics.constraints.project_trial(x, violation_allowed)

    def probe(self, seed: int) -> np.ndarray:
        """A random vector that is the same on any number of ranks."""
        return self.dynamics.velocity.probe(seed)[:, 0]

    def null_spaces(self) -> Bases:
        """Dense orthonormal bases for the null spaces of A21 and of A12ᵀ."""
        system, velocity = self.dynamics.system, self.dynamics.velocity

        def null_space(rows: np.ndarray) -> np.ndarray:
            # The constraint is known to have full rank, so no threshold has to guess it.
            basis = on_root(
                system.comm, lambda: svd(rows)[2][system.n_p :].T if system.n_p else np.eye(system.n_v)
            )
            return basis[velocity.start : velocity.stop]

        A21 = system.pressure.gather(to_rows(system.A21).toarray())
        A12 = velocity.gather(to_rows(system.A12).toarray())
        return null_space(A21), null_space(A12.T)


class Controller(NamedTuple):
    """ξ' = A ξ + B y, u = C ξ + D y."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class Feedback(NamedTuple):
    """A controller, and its measurement y = Mᵀ w + D u. M holds this rank's rows."""

    controller: Controller
    M: np.ndarray
    D: np.ndarray


def _rate_dependence(dynamics: Dynamics) -> np.ndarray:
    """For each output and input, whether Ddot = ±Zᵀ E Ω is more than the error of the solves behind it."""
    system, norms = dynamics.system, dynamics.velocity.column_norms
    if dynamics.Z is None or dynamics.Omega is None or dynamics.Ddot is None:
        return np.zeros((system.outputs, system.inputs), bool)
    sizes = np.outer(norms(dynamics.Z), norms(multiply(dynamics.E, dynamics.Omega)))
    return dynamics.comm.bcast(abs(dynamics.Ddot) > 100 * TIGHT * sizes)


def output_feedback(dynamics: Dynamics, controller: Controller) -> Feedback:
    """Measure the linear part of the system's outputs."""
    is_read = controller.B.any(axis=0) | controller.D.any(axis=0)
    is_driven = controller.C.any(axis=1) | controller.D.any(axis=1)
    if len(refused := np.flatnonzero(is_read & _rate_dependence(dynamics)[:, is_driven].any(axis=1))):
        names = dynamics.system.output_names or numbered("y", len(is_read))
        raise InputError(
            f"the output(s) {name_list([names[k] for k in refused])} depend on u', and cannot be fed back "
            "through a state-space controller. Give them no gain, or feed back the state of a `rom`"
        )
    return Feedback(controller, dynamics.Ct, feed_through(dynamics))


def state_feedback(dynamics: Dynamics, controller: Controller, rom: ReducedModel) -> Feedback:
    """Measure the state x = E⁻¹ Wᵀ E11 w of rank 0's model, as `model_state` defines it."""
    comm, velocity = dynamics.comm, dynamics.velocity
    check_steady_state(dynamics, rom)
    tests = dynamics.system.distribute(rom.W if comm.rank == 0 else None, test=True)
    M = multiply(dynamics.E, tests, transpose=True) @ on_root(comm, lambda: inverse_mass(rom.E)).T
    if not velocity.norm(tests[:, -1]):
        V = dynamics.system.distribute(rom.V if comm.rank == 0 else None)
        M[:, -1] = V[:, -1] - M @ velocity.inner(V, V[:, -1])
    return Feedback(controller, M, np.zeros((M.shape[1], dynamics.system.inputs)))


def _loop_inverse(gain: np.ndarray) -> np.ndarray:
    loop = np.eye(len(gain)) - gain
    if np.linalg.svd(loop, compute_uv=False)[-1] <= 1e-12 * (1 + np.linalg.norm(gain, 2)):
        raise InputError(
            "the loop does not determine u: the controller's D times the system's feed-through has the "
            "eigenvalue 1. Change the controller's D"
        )
    return np.linalg.inv(loop)


class ClosedLoop(Operator):
    """The flow under feedback from the controller (A_k, B_k, C_k, D_k). The state z = (w, ξ) obeys

        diag(E, I) z' = (diag(A, A_k) + L Rᵀ) z,        L = diag(B, B_k),        Rᵀ z = (u, y),

    on the constraint. L Rᵀ has low rank, so Woodbury's formula gives the shifted solves from those of the
    open loop (Hager, SIAM Review 31, 1989). The last rank holds ξ, below its rows of w.
    """

    def __init__(self, dynamics: Dynamics, feedback: Feedback) -> None:
        (A, B, C, D), comm = feedback.controller, dynamics.comm
        own = len(A) if comm.rank == comm.size - 1 else 0
        super().__init__(dynamics, own)
        self._split, self._A, self._identity = (
            dynamics.velocity.local_size,
            A[:own, :own],
            np.eye(own, len(A)),
        )
        to_u = (
            np.vstack([feedback.M @ D.T, C.T[:own]]) @ on_root(comm, lambda: _loop_inverse(D @ feedback.D)).T
        )
        to_y = np.vstack([feedback.M, np.zeros((own, B.shape[1]))]) + to_u @ feedback.D.T
        self._L, self._R = block_diag(dynamics.B, B[:own]), np.hstack([to_u, to_y])
        self._shift, self._resolvent, self._update = complex(np.nan), np.zeros(0), np.zeros(0)

    def _blockwise(
        self, apply: Callable[[np.ndarray], np.ndarray], z: np.ndarray, matrix: np.ndarray | None = None
    ) -> np.ndarray:
        """diag(`apply`, `matrix`) z, where no matrix is the identity."""
        w, xi = z[: self._split], z[self._split :]
        return np.concatenate([apply(w), xi if matrix is None else matrix @ xi])

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._blockwise(super().mass, x)

    def force(self, x: np.ndarray) -> np.ndarray:
        return self._blockwise(super().force, x, self._A) + self._L @ self.layout.inner(self._R, x)

    def solve(self, solver: ShiftedSolver, shift: complex, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        def open_loop(rhs: np.ndarray, tolerance: float) -> np.ndarray:
            return self._blockwise(
                lambda w: solver.solve(shift, w, tolerance=tolerance).velocity, rhs, self._resolvent
            )

        if shift != self._shift:
            # A pseudo-inverse, because an error that one rank alone raised would leave the others waiting.
            shifted = shift * np.eye(len(self._A)) - self._A
            self._resolvent = np.linalg.pinv(shifted, 0.0) if len(shifted) else shifted
            response = open_loop(self._L, TIGHT)
            capacitance = np.eye(response.shape[1]) - self.layout.inner(self._R, response)
            inverse = on_root(self.layout.comm, lambda: np.linalg.pinv(capacitance, 0.0))
            self._shift, self._update = shift, response @ inverse
        z = open_loop(rhs, tolerance)
        return z + self._update @ self.layout.inner(self._R, z)

    def project_trial(self, x: np.ndarray, violation_allowed: float = 0.0) -> np.ndarray:
        return self._blockwise(partial(super().project_trial, violation_allowed=violation_allowed), x)

    def probe(self, seed: int) -> np.ndarray:
        return np.append(super().probe(seed), np.random.default_rng([seed, 1]).standard_normal(len(self._A)))

    def null_spaces(self) -> Bases:
        V, W = super().null_spaces()
        return block_diag(V, self._identity), block_diag(W, self._identity)
