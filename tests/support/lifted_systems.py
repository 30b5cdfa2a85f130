"""Standard nonlinear benchmarks in quadratic-bilinear form, with SciPy's solution of their own ODEs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq


class Benchmark(NamedTuple):
    arrays: dict
    rhs: object
    size: int
    observed: int
    band: int = 1

    def response(self, u, times):
        run = solve_ivp(
            lambda t, v: self.rhs(v, u(t)), times[[0, -1]], np.zeros(self.size), "LSODA", times,
            rtol=1e-8, atol=1e-11, lband=self.band, uband=self.band,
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
    """A block (i, j, k, M) adds x[j + n] · (M x[k:])[n] to each row i + n."""
    entries = [(i, j, k, sparse.coo_matrix(M)) for i, j, k, M in blocks]
    parts = zip(*((i + M.row, j + M.row, k + M.col, M.data) for i, j, k, M in entries), strict=True)
    return dict(zip(("H_i", "H_j", "H_k", "H_value"), map(np.concatenate, parts), strict=True), H_base=0)


def chafee_infante(size, damped=True):
    """v_t = v_xx + v − v³ on (0, 1), with v = u on the left. The output is v on the right.

    The states are v and z = v², so that z' = 2 v v'. If `damped`, the diagonal's share of that is written as
    linear in z, and z − v² decays. Otherwise it is conserved.
    """
    h, one = 1 / (size + 1), sparse.identity(size)
    L, feed = _diffusion(size, h) + one, _unit(size, 0) / h**2
    own = sparse.diags(L.diagonal() * damped)
    arrays = {"A": sparse.block_diag([L, 2 * own]), "B": np.r_[feed, 0 * feed]}
    arrays |= {"C": _unit(2 * size, size - 1), "N1": sparse.diags(2 * feed, -size, (2 * size, 2 * size))}
    arrays |= _triplets((0, 0, size, -one), (size, 0, 0, 2 * (L - own)), (size, size, size, -2 * one))
    return Benchmark(arrays, lambda v, u: L @ v - v**3 + feed * u, size, size - 1)


def fitzhugh_nagumo(size, length=1.0):
    """ε v_t = ε² v_xx + v (v − 0.1) (1 − v) − w + q and w_t = v/2 − 2 w + q, with v_x = −u on the left.

    The states are v, w and z = v². They start at zero, far from the unstable steady state. The output is v
    on the left.
    """
    epsilon, q, h, one = 0.015, 0.05, length / size, sparse.identity(size)
    L = _diffusion(size, h).tolil()
    L[0, 0] /= 2
    L, feed, fast = epsilon * L.tocsr() - 0.1 / epsilon * one, epsilon / h * _unit(size, 0), one / epsilon
    own, z = sparse.diags(L.diagonal()), 2 * size
    rest = brentq(lambda v: v * (v - 0.1) * (1 - v) - (v / 2 + q) / 2 + q, 0, 0.3)
    arrays = {
        "A": sparse.bmat([[L, -fast, 1.1 * fast], [one / 2, -2 * one, None], [2 * q * fast, None, 2 * own]]),
        "B": np.r_[feed, np.zeros(z)],
        "C": _unit(3 * size, 0),
        "N1": sparse.diags(2 * feed, -z, (3 * size, 3 * size)),
        "f": np.repeat([q / epsilon, q, 0], size),
        "v0": np.zeros(3 * size),
        "steady_guess": np.repeat([rest, (rest / 2 + q) / 2, rest**2], size),
    }
    squares = (z, 0, 0, 2 * (L - own)), (z, 0, size, -2 * fast), (z, 0, z, 2.2 * fast), (z, z, z, -2 * fast)

    def rhs(x, u):
        v, w = x[::2], x[1::2]
        return np.c_[L @ v + (1.1 * v**2 - v**3 - w + q) / epsilon + feed * u, v / 2 - 2 * w + q].ravel()

    return Benchmark(arrays | _triplets((0, 0, z, -fast), *squares), rhs, z, 0, band=2)
