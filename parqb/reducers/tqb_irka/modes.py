"""The eigendecomposition Â = Y Λ X, with one member of each conjugate pair."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from parqb.errors import SolverError


@dataclass(frozen=True)
class Modes:
    """The columns of `Y` and the rows of `X` are the right and left eigenvectors of the kept modes."""

    poles: np.ndarray
    """All r eigenvalues."""
    shifts: np.ndarray
    """−λ for each kept mode, after reflecting an unstable λ into the left half-plane."""
    X: np.ndarray
    Y: np.ndarray

    @property
    def stable(self) -> bool:
        return bool(self.poles.real.max() < 0)

    def real_sum(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The product of complex factors with one column and one row a mode, conjugate modes included."""
        weighted = np.where(self.shifts.imag == 0, 1, 2)[:, None] * rows
        return self.real_columns(columns) @ np.vstack([weighted.real, -weighted.imag[self.shifts.imag != 0]])

    def real_columns(self, columns: np.ndarray) -> np.ndarray:
        """r real columns that span the complex ones and their conjugates."""
        return np.hstack([columns.real, columns.imag[:, self.shifts.imag != 0]])


def diagonalise(A: np.ndarray) -> Modes:
    """The modes of a real matrix, slowest first. Of a conjugate pair the upper one is kept."""
    try:
        poles, Y = np.linalg.eig(A)
        poles, Y = poles.astype(complex), Y.astype(complex)
        X = np.linalg.inv(Y)
    except np.linalg.LinAlgError as error:
        raise SolverError(f"the reduced matrix has no eigenbasis ({error}). Try another `seed`") from error
    kept = np.flatnonzero(poles.imag >= 0)
    kept = kept[np.argsort(abs(poles[kept]), kind="stable")]
    return Modes(poles, abs(poles[kept].real) - 1j * poles[kept].imag, X[kept], Y[:, kept])


def pole_change(old: np.ndarray, new: np.ndarray, least_size: float = 0.0) -> float:
    """The largest change of a pole, relative to its size or to `least_size`, whichever is larger.

    Poles are matched, since sorting swaps near neighbours.
    """
    sizes = np.maximum(np.maximum(abs(old[:, None]), abs(new)), max(least_size, np.finfo(float).tiny))
    changes = abs(old[:, None] - new) / sizes
    return float(changes[linear_sum_assignment(changes)].max())
