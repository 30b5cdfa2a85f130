"""Orthonormal bases that lie on their constraint."""

from functools import partial

import numpy as np

from parqb.errors import SolverError
from parqb.parallel.failure import on_root
from parqb.parallel.qr import qr
from parqb.preparation.dynamics import Dynamics

_PASSES = 5


def _cholesky_inverse(gram: np.ndarray) -> np.ndarray | None:
    """R⁻¹ for gram = Rᵀ R, where the columns are so near to orthonormal that this loses nothing."""
    if np.linalg.norm(gram - np.eye(len(gram))) > 0.5:
        return None
    return np.linalg.inv(np.linalg.cholesky(gram).T)


def orthonormalise(dynamics: Dynamics, columns: np.ndarray, side: int) -> np.ndarray:
    """An orthonormal basis of `columns` with A21 V = 0 (side 0) or A12ᵀ W = 0 (side 1) to rounding.

    Nearly dependent columns make QR magnify their tiny constraint errors, so the projection comes after it.
    """
    layout = dynamics.velocity
    for attempt in range(_PASSES):
        norms = layout.column_norms(columns)
        if not np.isfinite(norms).all():
            raise SolverError("the bases overflowed. Try a smaller --input-scale, or another --seed")
        columns = columns / np.where(norms > 0, norms, 1)
        # A column of zeros says that the order exceeds what the inputs reach. Any direction will do.
        if len(void := np.flatnonzero(norms <= (1e-8 if attempt else 0))):
            columns[:, void] = dynamics.constraints.project(layout.probe(attempt, len(void)), side)
        columns = dynamics.constraints.project(qr(layout, columns)[0], side)
        gram = layout.inner(columns, columns)
        if (correction := on_root(layout.comm, partial(_cholesky_inverse, gram))) is not None:
            return columns @ correction
    raise SolverError(f"no {columns.shape[1]} independent directions meet the constraint. Lower the order")
