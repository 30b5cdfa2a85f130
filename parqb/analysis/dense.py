"""Small systems as dense ODEs on the null space of their constraint."""

import numpy as np
from scipy.linalg import eigvals, svd

from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.projection import project_model
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply, to_rows
from parqb.rom.model import ReducedModel


def constraint_bases(dynamics: Dynamics) -> Bases:
    """This rank's rows of orthonormal bases for the null spaces of A21 and of A12ᵀ."""
    system, velocity = dynamics.system, dynamics.velocity

    def null_space(rows: np.ndarray) -> np.ndarray:
        # The constraint is known to have full rank, so no threshold has to guess it.
        basis = on_root(
            dynamics.comm, lambda: svd(rows)[2][system.n_p :].T if system.n_p else np.eye(system.n_v)
        )
        return basis[velocity.start : velocity.stop]

    A21, A12 = (
        system.pressure.gather(to_rows(system.A21).toarray()),
        velocity.gather(to_rows(system.A12).toarray()),
    )
    return null_space(A21), null_space(A12.T)


def all_eigenvalues(dynamics: Dynamics) -> np.ndarray:
    """The n_v − n_p finite eigenvalues, in no order."""
    V, W = constraint_bases(dynamics)
    A, E = (dynamics.velocity.inner(W, multiply(matrix, V)) for matrix in (dynamics.A, dynamics.E))
    return on_root(dynamics.comm, lambda: eigvals(np.linalg.solve(E, A)))


def equivalent_ode(dynamics: Dynamics) -> tuple[ReducedModel, Bases]:
    """The model of full order n_v − n_p, which has the system's own response, and its bases."""
    system = dynamics.system
    return project_model(dynamics, constraint_bases(dynamics), system.n_v - system.n_p)
