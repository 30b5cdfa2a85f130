"""A stable quadratic-bilinear system, prepared for the matrix equations behind its norms."""

from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack, schur

from parqb.errors import InputError
from parqb.rom.arrays import checked_shapes, inverse_mass, real_array


class QuadraticBilinear(Protocol):
    """E x' = A x + H (x ⊗ x) + Σ N[k] x u_k + B u, y = C x.

    E may be None for the identity, H and N for zero. The columns of an attribute `Buu`, if there is one,
    count as further inputs.
    """

    @property
    def E(self) -> Any: ...
    @property
    def A(self) -> Any: ...
    @property
    def B(self) -> Any: ...
    @property
    def C(self) -> Any: ...
    @property
    def H(self) -> Any: ...
    @property
    def N(self) -> Any: ...


class Realisation:
    """The system multiplied by E⁻¹, with the real Schur form E⁻¹ A = U T Uᵀ.

    H stays as it came: E⁻¹ and the symmetrisation cost less after a contraction has shrunk it.
    """

    def __init__(self, model: QuadraticBilinear, assume_symmetric: bool) -> None:
        arrays = _checked_arrays(model)
        self.inverse_E = inverse_mass(arrays["E"])
        self.order, self.inputs = arrays["B"].shape
        Buu = arrays.get("Buu", np.zeros((self.order, self.inputs**2)))
        self.B = self.inverse_E @ np.hstack([arrays["B"], Buu])
        self.C = arrays["C"]
        self.N = self.inverse_E @ arrays["N"] if "N" in arrays else None
        self.H = arrays["H"].reshape((self.order,) * 3) if "H" in arrays else None
        self.assume_symmetric = assume_symmetric
        self.T, self.U = schur(self.inverse_E @ arrays["A"])
        # A 2 × 2 block of the Schur form has the real part of its pair on the diagonal.
        abscissa = self.T.diagonal().max()
        if abscissa >= 0:
            raise InputError(
                f"the model is unstable (a pole has real part {abscissa:.3g}), so it has no Gramians or "
                "H2 norm. Replace A by A − α E, with α above that, for a discounted norm"
            )

    def quadratic_image(self, L: np.ndarray) -> np.ndarray:
        """E⁻¹ H (L ⊗ L) for the symmetrised H, each pair of equal columns merged into one √2 times as long.

        Merging leaves the products image · imageᵀ as they were.
        """
        assert self.H is not None
        order, rank = L.shape
        image = L.T @ (self.H.reshape(order**2, order) @ L).reshape(order, order, rank)
        first, second = np.triu_indices(rank)
        packed = image[:, first, second]
        if not self.assume_symmetric:
            packed = (packed + image[:, second, first]) / 2
        return self.inverse_E @ (packed * np.where(first == second, 1, np.sqrt(2)))

    def adjoint_quadratic_image(self, L: np.ndarray, M: np.ndarray) -> np.ndarray:
        """H⁽²⁾ (L ⊗ M) for the symmetrised E⁻¹ H, up to the order of its columns."""
        assert self.H is not None
        tested = np.tensordot(self.inverse_E.T @ M, self.H, axes=(0, 0))
        if not self.assume_symmetric:
            tested = (tested + tested.transpose(0, 2, 1)) / 2
        return (tested @ L).transpose(1, 0, 2).reshape(self.order, M.shape[1] * L.shape[1])


def solve_sylvester(a: Realisation, b: Realisation, source: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """X with A_a X + X A_bᵀ + source = 0, or with A_aᵀ X + X A_b + source = 0 if `adjoint`."""
    left, right = ("T", "N") if adjoint else ("N", "T")
    X, scale, perturbed = lapack.dtrsyl(a.T, b.T, a.U.T @ source @ b.U, trana=left, tranb=right)
    if perturbed:
        raise InputError("the model is unstable to working precision: a pole lies on the imaginary axis")
    return a.U @ (X / -scale) @ b.U.T


def _checked_arrays(model: QuadraticBilinear) -> dict[str, np.ndarray]:
    given = {name: getattr(model, name, None) for name in ("E", "A", "B", "C", "H", "N", "Buu")}
    if given["N"] is not None:
        given["N"] = [real_array("N", N_k) for N_k in given["N"]] or None
    arrays = {name: real_array(name, value) for name, value in given.items() if value is not None}
    if "E" not in arrays and "A" in arrays:
        arrays["E"] = np.eye(len(np.atleast_1d(arrays["A"])))
    checked_shapes({name: array.shape for name, array in arrays.items()})
    return arrays
