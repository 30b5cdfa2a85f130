"""The paper's Algorithm 3 in serial SciPy, written with care, as the yardstick for parqb.

One `splu` for each conjugate pair serves all four solves. The contractions are real GEMMs over blocks of
rows, on as many threads as BLAS likes.
"""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

BLOCK_ROWS = 128


class Tensor:
    """Yields G(X ⊗ Y) in blocks of rows."""

    def __init__(self, n, i, j, k, value):
        pairs, pair_of_entry = np.unique(i * n + j, return_inverse=True)
        by_pair = sparse.csr_matrix((value, (pair_of_entry, k)), shape=(len(pairs) + 1, n))
        widths = np.bincount(pairs // n, minlength=n)
        first, support = np.cumsum(widths) - widths, np.append(pairs % n, 0)
        self.blocks = []
        for rows in np.array_split(np.argsort(widths, kind="stable"), -(-n // BLOCK_ROWS)):
            slots = np.arange(widths[rows].max())
            padded = np.where(slots < widths[rows, None], first[rows, None] + slots, len(pairs))
            self.blocks.append((rows, support[padded], by_pair[padded.ravel()]))

    def __call__(self, X, Y):
        for rows, support, entries in self.blocks:
            right = (entries @ Y).reshape(*support.shape, -1)
            yield rows, (X[support].transpose(0, 2, 1) @ right).reshape(len(rows), -1)

    def times(self, X, Y, factor):
        result = np.empty((len(X), factor.shape[1]))
        for rows, block in self(X, Y):
            result[rows] = block @ factor
        return result


class Baseline:
    """For a system about its steady state, with symmetric H, A21 = A12ᵀ and no N."""

    def __init__(self, system):
        self.system, n = system, system.E.shape[0]
        H = system.H
        self.H, self.H2 = Tensor(n, H.i, H.j, H.k, H.value), Tensor(n, H.j, H.i, H.k, H.value)
        self.gram = splu((system.A21 @ system.A21.T).tocsc())

    def _basis(self, columns, pairs):
        columns = np.hstack([columns.real, columns.imag[:, pairs]])
        Q = scipy.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="economic")[0]
        return Q - self.system.A21.T @ self.gram.solve(self.system.A21 @ Q)

    def sweep(self, model):
        s, order = self.system, len(model.A)
        poles, Y = np.linalg.eig(model.A)
        X, kept = np.linalg.inv(Y), poles.imag >= 0
        poles, X, Y = poles[kept], X[kept], Y[:, kept]
        pairs = poles.imag > 0
        shifts = [abs(pole.real) - 1j * pole.imag if pole.imag else abs(pole.real) for pole in poles]
        factors = [splu(s.mass * shift + s.stiffness) for shift in shifts]

        def solve(rhs, trans):
            padded = np.vstack([rhs, np.zeros((s.A21.shape[0], len(shifts)))])
            columns = (column if pair else column.real for column, pair in zip(padded.T, pairs, strict=True))
            found = [factor.solve(column, trans) for factor, column in zip(factors, columns, strict=True)]
            return np.column_stack(found)[: len(rhs)]

        V1, W1 = solve(s.B @ (X @ model.B).T, "N"), solve(s.C.T @ (model.C @ Y), "T")
        V1_real, W1_real = ((V1 * (1 + pairs)) @ Y.T).real.copy(), ((W1 * (1 + pairs)) @ X).real.copy()
        mode_two = model.H.reshape(order**2, order)
        V2 = solve(self.H.times(V1_real, V1_real, model.H.T) @ X.T, "N")
        W2 = solve(2 * self.H2.times(W1_real, V1_real, mode_two) @ Y, "T")
        V, W = self._basis(V1 + V2, pairs), self._basis(W1 + W2, pairs)
        W = np.linalg.solve(W.T @ (s.E @ V), W.T).T
        H = np.zeros((order, order**2))
        for rows, block in self.H(V, V):
            H += W[rows].T @ block
        return SimpleNamespace(A=W.T @ (s.A @ V), B=W.T @ s.B, C=s.C @ V, H=H)
