"""Proper orthogonal decomposition, in the energy inner product."""

import numpy as np

from parqb.linearised.bases import Bases, test_basis, trial_basis
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import qr


def pod_modes(dynamics: Dynamics, snapshots: np.ndarray, count: int) -> np.ndarray:
    """Columns that span the leading `count` modes.

    The inner product is that of E11's symmetric part, or the Euclidean one where that part is not positive.
    """
    layout = dynamics.velocity
    Q, R = qr(layout, snapshots)
    mass = layout.inner(Q, multiply(dynamics.E, Q))

    def combinations() -> np.ndarray:
        try:
            root = np.linalg.cholesky((mass + mass.T) / 2).T
        except np.linalg.LinAlgError:
            root = np.eye(len(mass))
        return np.linalg.solve(root, np.linalg.svd(root @ R)[0][:, :count])

    return Q @ on_root(layout.comm, combinations)


def galerkin_bases(dynamics: Dynamics, snapshots: np.ndarray, order: int) -> Bases:
    """W = V, as far as W's own constraint allows: without it the pressure would not drop out."""
    V = trial_basis(dynamics, pod_modes(dynamics, snapshots, order))
    return V, V if dynamics.constraints.symmetric else test_basis(dynamics, V)
