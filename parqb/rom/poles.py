"""The eigenvalues of a dense matrix whose rates may lie decades apart, and their rounding errors."""

import numpy as np
from scipy.linalg import eig, matrix_balance

POLE_ROUNDING = 1e-14
"""A real part that is this far below the terms that make up its pole is zero, to rounding."""
_GRADED = 1e6


def fastest_first(A: np.ndarray) -> np.ndarray:
    """The order of states in which the QR algorithm keeps slow poles accurate beside very fast ones."""
    rates = abs(A.diagonal())
    if rates.max(initial=0.0) <= _GRADED * rates.min(initial=np.inf):
        return np.arange(len(A))
    return np.argsort(-rates, kind="stable")


def eigenvalues(A: np.ndarray) -> np.ndarray:
    order = fastest_first(A)
    return np.linalg.eigvals(A[np.ix_(order, order)]).astype(complex)


def with_rounding(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and for each the size below which a part of it means nothing.

    That is a share of the largest eigenvalue. If a real part falls below this, each eigenvalue λ is judged
    by its own right and left vectors instead, in a way that no scaling of the states changes:

        (ε |y|ᵀ |A| |x| + 4 |yᴴ (A x − λ x)|) / |yᴴ x|.
    """
    values = eigenvalues(A)
    noise = np.full(len(values), POLE_ROUNDING * abs(values).max())
    if (abs(values.real) > noise).all():
        return values, noise
    order = fastest_first(A)
    A = matrix_balance(A[np.ix_(order, order)], permute=False)[0]
    values, left, right = eig(A, left=True)
    terms = (abs(left) * (abs(A) @ abs(right))).sum(axis=0)
    residuals = abs((left.conj() * (A @ right - right * values)).sum(axis=0))
    with np.errstate(all="ignore"):
        own = (POLE_ROUNDING * terms + 4 * residuals) / abs((left.conj() * right).sum(axis=0))
    return values, np.fmin(noise, own)
