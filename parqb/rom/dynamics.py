"""A reduced model's state equation under a given input, solved for x'."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from parqb.rom.arrays import inverse_mass
from parqb.rom.equations import Equations


class StateEquation:
    """x' = E⁻¹ (A x + H (x ⊗ x) + Σ N[k] x u_k + B u + Buu (u ⊗ u) + f)."""

    def __init__(self, model: Equations) -> None:
        inverse = inverse_mass(model.E)
        self.A, self.B = inverse @ model.A, inverse @ model.B
        self.N, self.Buu, self.f = (
            None if term is None else inverse @ term for term in (model.N, model.Buu, model.f)
        )
        # Reading H is the cost of an evaluation, so keep one column for each product x_j x_k with j ≤ k.
        self.first, self.second = np.triu_indices(model.order)
        self.packed_H = None
        if model.H is not None:
            H = model.H.reshape((model.order,) * 3)
            packed = H[:, self.first, self.second] + H[:, self.second, self.first]
            packed[:, self.first == self.second] /= 2
            self.packed_H = inverse @ packed

    def derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        derivative = self.A @ x + self.B @ u
        if self.packed_H is not None:
            derivative += self.packed_H @ (x[self.first] * x[self.second])
        if self.N is not None:
            derivative += u @ (self.N @ x)
        if self.Buu is not None:
            derivative += self.Buu @ np.outer(u, u).ravel()
        if self.f is not None:
            derivative += self.f
        return derivative

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        jacobian = self.A.copy()
        if self.packed_H is not None:
            products = np.arange(len(self.first))
            entries = np.concatenate([x[self.second], x[self.first]])
            places = np.concatenate([self.first, self.second]), np.tile(products, 2)
            product_gradients = sparse.csc_matrix((entries, places), shape=(len(x), len(products)))
            jacobian += (product_gradients @ self.packed_H.T).T
        if self.N is not None:
            jacobian += np.tensordot(u, self.N, axes=1)
        return jacobian


class DenseProblem:
    """A small x' = rhs(t, x), in the form that the time stepper takes."""

    def __init__(
        self,
        rhs: Callable[[float, np.ndarray], np.ndarray],
        jacobian: Callable[[float, np.ndarray], np.ndarray],
        t0: float,
        x0: np.ndarray,
    ) -> None:
        self.rhs = rhs
        self.jacobian = jacobian
        with np.errstate(all="ignore"):
            self.linearise(t0, x0)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return x

    def linearise(self, t: float, x: np.ndarray) -> None:
        self.J = self.jacobian(t, x)
        self.factored_shift: float | None = None

    def solve(self, shift: float, residual: np.ndarray, accuracy: float) -> np.ndarray:
        # LAPACK directly: a singular matrix must give infinities, which halve the step, and no warning.
        if shift != self.factored_shift:
            self.factors, self.pivots, _ = lapack.dgetrf(shift * np.eye(len(self.J)) - self.J)
            self.factored_shift = shift
        return lapack.dgetrs(self.factors, self.pivots, residual)[0]

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(x @ x))
