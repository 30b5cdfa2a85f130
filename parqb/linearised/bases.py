"""Orthonormal bases that lie on their constraint."""

from collections.abc import Callable
from functools import partial

import numpy as np

from parqb.errors import SolverError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import qr

Bases = tuple[np.ndarray, np.ndarray]
"""This rank's rows of the trial basis V and of the test basis W."""

_PASSES = 5
_SINGULAR_CONDITION = 1e13
"""Beyond this condition number of Wᵀ E V, its inverse has at most three correct digits."""


def _cholesky_inverse(gram: np.ndarray) -> np.ndarray | None:
    """R⁻¹ for gram = Rᵀ R, where the columns are so near to orthonormal that this loses nothing."""
    if np.linalg.norm(gram - np.eye(len(gram))) > 0.5:
        return None
    return np.linalg.inv(np.linalg.cholesky(gram).T)


def trial_basis(dynamics: Dynamics, columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis V of `columns`, with A21 V = 0 to rounding."""
    return _orthonormalise(dynamics, columns, dynamics.constraints.project_trial)


def test_basis(dynamics: Dynamics, columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis W of `columns`, with A12ᵀ W = 0 to rounding."""
    return _orthonormalise(dynamics, columns, dynamics.constraints.project_test)


def dual_basis(dynamics: Dynamics, bases: Bases) -> np.ndarray | None:
    """The basis of W's span that makes Wᵀ E V the identity, or None if Wᵀ E V is singular."""
    V, W = bases
    mass = dynamics.velocity.inner(W, multiply(dynamics.E, V))

    def invert() -> np.ndarray | None:
        return np.linalg.inv(mass) if np.linalg.cond(mass, 1) < _SINGULAR_CONDITION else None

    inverse = on_root(dynamics.comm, invert)
    return None if inverse is None else W @ inverse.T


def _orthonormalise(
    dynamics: Dynamics, columns: np.ndarray, project: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Scale the columns, orthogonalise them by QR, and project them onto the constraint.

    Nearly dependent columns make QR magnify their tiny constraint errors, so the projection comes after it.
    """
    layout = dynamics.velocity
    for attempt in range(_PASSES):
        norms = layout.column_norms(columns)
        if not np.isfinite(norms).all():
            raise SolverError("the bases overflowed. Try a smaller `input_scale`, or another `seed`")
        columns = columns / np.where(norms > 0, norms, 1)
        # A column of zeros says that the order exceeds what the inputs reach. Any direction will do.
        if len(void := np.flatnonzero(norms <= (1e-8 if attempt else 0))):
            columns[:, void] = project(layout.probe(attempt, len(void)))
        columns = project(qr(layout, columns)[0])
        gram = layout.inner(columns, columns)
        if (correction := on_root(layout.comm, partial(_cholesky_inverse, gram))) is not None:
            return columns @ correction
    raise SolverError(f"no {columns.shape[1]} independent directions meet the constraint. Lower the order")
