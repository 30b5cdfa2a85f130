"""Two standard nonlinear benchmarks in quadratic-bilinear form, with SciPy's solution of their own ODEs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp


class Benchmark(NamedTuple):
    arrays: dict
    rhs: object
    size: int
    observed: int

    def response(self, u, times):
        run = solve_ivp(
            lambda t, v: self.rhs(v, u(t)), times[[0, -1]], np.zeros(self.size), "LSODA", times,
            rtol=1e-8, atol=1e-11, lband=1, uband=1,
        )  # fmt: skip
        return run.y[[self.observed]].T


def _unit(size, index):
    return np.eye(1, size, index).ravel()


def _times_own_state(matrix):
    """The triplets of x[i] · (matrix x)[i] in row i."""
    entries = sparse.coo_matrix(matrix)
    return {"H_i": entries.row, "H_j": entries.row, "H_k": entries.col, "H_value": entries.data, "H_base": 0}


def _diffusion(size, h):
    """Second differences, with a given value on the left and no flux on the right."""
    matrix = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)).tolil()
    matrix[-1, -1] = -1
    return matrix.tocsr() / h**2


def burgers(size, viscosity=0.02):
    """v_t + v v_x = ν v_xx on (0, 1), with v = u on the left. The output is v on the right."""
    h, first = 1 / (size + 1), _unit(size, 0)
    gradient = sparse.diags([-1.0, 1.0], [-1, 1], (size, size)).tolil()
    gradient[-1, -1] = 1
    A, gradient = viscosity * _diffusion(size, h), gradient.tocsr() / (2 * h)
    arrays = {
        "A": A,
        "B": viscosity / h**2 * first,
        "C": _unit(size, size - 1),
        "N1": sparse.diags(first / (2 * h)),
    }

    def rhs(v, u):
        return A @ v + arrays["B"] * u - v * (gradient @ v - first * u / (2 * h))

    return Benchmark(arrays | _times_own_state(-gradient), rhs, size, size - 1)


def diode_ladder(size):
    """Capacitors joined by resistors and diodes, g(d) = d + exp(40 d) − 1, with a current fed into the first.

    The states are the voltage drops d and z = exp(40 d) − 1, so that z' = 40 (1 + z) d'.
    """
    drops = sparse.vstack([_unit(size, 0), sparse.diags([1.0, -1.0], [0, 1], (size - 1, size))]).tocsr()
    coupling, feed = -drops @ drops.T, drops @ _unit(size, 0)
    rate, nothing = sparse.hstack([coupling, coupling]), sparse.csr_matrix((size, 2 * size))
    arrays = {"A": sparse.vstack([rate, 40 * rate]), "B": np.r_[feed, 40 * feed], "C": _unit(2 * size, 0)}
    arrays["N1"] = sparse.diags(np.r_[0 * feed, 40 * feed])

    def rhs(v, u):
        return _unit(size, 0) * u - drops.T @ (drops @ v + np.expm1(40 * (drops @ v)))

    return Benchmark(arrays | _times_own_state(sparse.vstack([nothing, 40 * rate])), rhs, size, 0)


def _triplets(*blocks):
    """Each block (rows, factors, columns, matrix) adds x[factors + i] · (matrix x[columns:])[i] to row rows + i."""
    parts = [(rows, factors, columns, sparse.coo_matrix(M)) for rows, factors, columns, M in blocks]
    indices = [
        (rows + M.row, factors + M.row, columns + M.col, M.data) for rows, factors, columns, M in parts
    ]
    return dict(
        zip(("H_i", "H_j", "H_k", "H_value"), map(np.concatenate, zip(*indices, strict=True)), strict=True)
    ) | {"H_base": 0}


def chafee_infante(size, shifted=True):
    """v_t = v_xx + v − v³ on (0, 1), with v = u on the left. The output is v on the right.

    The states are v and w = v², so that w' = 2 v v'. If `shifted`, the diagonal's share of that is linear in w.
    """
    h, one = 1 / (size + 1), sparse.identity(size)
    L, feed = _diffusion(size, h) + one, _unit(size, 0) / h**2
    own = sparse.diags(L.diagonal() * shifted)
    arrays = {
        "A": sparse.block_diag([L, 2 * own]),
        "B": np.r_[feed, 0 * feed],
        "C": _unit(2 * size, size - 1),
    }
    arrays["N1"] = sparse.diags(2 * feed, -size, (2 * size, 2 * size))
    arrays |= _triplets((0, 0, size, -one), (size, 0, 0, 2 * (L - own)), (size, size, size, -2 * one))
    return Benchmark(arrays, lambda v, u: L @ v - v**3 + feed * u, size, size - 1)
