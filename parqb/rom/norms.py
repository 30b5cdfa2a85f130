"""Gramians and H2 norms of small, stable quadratic-bilinear systems.

They follow Benner, Goyal and Gugercin (SIAM J. Matrix Anal. Appl. 39, 2018).
With H symmetrised, the truncated Gramians solve

    A P Eᵀ + E P Aᵀ + B Bᵀ + H (P₁ ⊗ P₁) Hᵀ + Σ N_k P₁ N_kᵀ = 0
    Aᵀ Q E + Eᵀ Q A + Cᵀ C + H⁽²⁾ (P₁ ⊗ Q₁) H⁽²⁾ᵀ + Σ N_kᵀ Q₁ N_k = 0

where P₁ and Q₁ are the Gramians of the linear part, and the squared norm is trace(C P Cᵀ) = trace(Bᵀ Q B).
The columns of Buu count as further columns of B. The output is C x alone: its other terms, f and x0 are
left out. `assume_symmetric=True` promises H (a ⊗ b) = H (b ⊗ a), and skips the symmetrisation.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, matrix_balance, rsf2csf, schur, solve_triangular
from scipy.sparse import csr_matrix

from parqb.errors import InputError, SolverError
from parqb.rom.arrays import checked_shapes, inverse_mass, real_array
from parqb.rom.equilibration import LOPSIDED, Tensor, WholeSystem, equilibrate
from parqb.rom.poles import POLE_ROUNDING, fastest_first, with_rounding

__all__ = [
    "Gramians",
    "QuadraticBilinear",
    "h2_norm",
    "truncated_gramians",
    "truncated_h2_distance",
    "truncated_h2_norm",
]

# Directions of a Gramian this far below its largest are rounding error.
RANK_TOLERANCE = 1e-15
MAX_ITERATIONS = 2000
MAX_GROWING_ITERATIONS = 50


class QuadraticBilinear(Protocol):
    """E x' = A x + H (x ⊗ x) + Σ N[k] x u_k + B u, y = C x.

    E may be None for the identity, H and N for zero. The columns of an attribute `Buu`, if there is one,
    count as further inputs.
    """

    @property
    def E(self) -> ArrayLike | None: ...
    @property
    def A(self) -> ArrayLike: ...
    @property
    def B(self) -> ArrayLike: ...
    @property
    def C(self) -> ArrayLike: ...
    @property
    def H(self) -> ArrayLike | None: ...
    @property
    def N(self) -> ArrayLike | None: ...


class Realisation:
    """The system multiplied by E⁻¹, with the real Schur form E⁻¹ A = U T Uᵀ.

    H stays as it came: E⁻¹ and the symmetrisation cost less after a contraction has shrunk it.
    With `any_units`, badly scaled states are replaced by x / `units`.
    """

    def __init__(self, model: QuadraticBilinear, assume_symmetric: bool, *, any_units: bool = False) -> None:
        arrays = _checked_arrays(model)
        self.units = self.equation_factors = np.ones(len(arrays["A"]))
        if any_units and (scales := _scales(arrays)) is not None:
            self.equation_factors, self.units = scales
            arrays = _rescaled(arrays, *scales)
        self.inverse_E = inverse_mass(arrays["E"])
        self.order, self.inputs = arrays["B"].shape
        Buu = arrays.get("Buu", np.zeros((self.order, 0)))
        self.B = self.inverse_E @ np.hstack([arrays["B"], Buu])
        self.C = arrays["C"]
        self.N = self.inverse_E @ arrays["N"] if "N" in arrays else None
        self.H = arrays["H"].reshape((self.order,) * 3) if "H" in arrays else None
        self.assume_symmetric = assume_symmetric
        A = self.inverse_E @ arrays["A"]
        order = fastest_first(A)
        self.T, U = schur(A[np.ix_(order, order)])
        self.U = U[np.argsort(order)]
        # A 2 × 2 block of the Schur form has the real part of its pair on the diagonal.
        abscissa = self.T.diagonal().max()
        frequencies = np.sqrt(abs(self.T.diagonal(1))) * np.sqrt(abs(self.T.diagonal(-1)))
        is_doubtful = abscissa >= -POLE_ROUNDING * frequencies.max(initial=abs(self.T.diagonal()).max())
        if abscissa >= 0 or (is_doubtful and not _is_stable(A, abscissa)):
            rounding = ", which is zero to rounding" * bool(abscissa < 0)
            raise InputError(
                f"the model is unstable (a pole has real part {abscissa:.3g}{rounding}), so it has no "
                "Gramians or H2 norm. Replace A by A − α E, with α above that, for a discounted norm"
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


class Gramians(NamedTuple):
    """The controllability Gramian P and the observability Gramian Q."""

    P: np.ndarray
    Q: np.ndarray


def truncated_gramians(model: QuadraticBilinear, *, assume_symmetric: bool = False) -> Gramians:
    """The truncated controllability and observability Gramians.

    Parameters
    ----------
    model : ReducedModel, or any object with the attributes E, A, B, C, H and N
        A stable model; an unstable one raises `InputError`.
    assume_symmetric : bool
        Promise that H (a ⊗ b) = H (b ⊗ a), which skips the symmetrisation.

    Returns
    -------
    Gramians
        The pair (P, Q) that solves this module's two equations, each of shape (r, r).

    Examples
    --------
    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
    >>> parqb.truncated_gramians(rom)
    Gramians(P=array([[0.25]]), Q=array([[4.]]))
    """
    system = Realisation(model, assume_symmetric, any_units=True)
    input_source, output_source = system.B @ system.B.T, system.C.T @ system.C
    P1 = solve_sylvester(system, system, input_source)
    Q1 = solve_sylvester(system, system, output_source, adjoint=True)
    P = solve_sylvester(system, system, input_source + _nonlinear_source(system, system, P1))
    Q = solve_sylvester(system, system, output_source + _adjoint_source(system, P1, Q1), adjoint=True)
    Q = system.inverse_E.T @ Q @ system.inverse_E
    P, Q = P * np.outer(*[system.units] * 2), Q * np.outer(*[system.equation_factors] * 2)
    return Gramians((P + P.T) / 2, (Q + Q.T) / 2)


def truncated_h2_norm(model: QuadraticBilinear, *, assume_symmetric: bool = False) -> float:
    """The H2 norm of the three leading Volterra kernels.

    Parameters
    ----------
    model : ReducedModel, or any object with the attributes E, A, B, C, H and N
        A stable model; an unstable one raises `InputError`.
    assume_symmetric : bool
        Promise that H (a ⊗ b) = H (b ⊗ a), which skips the symmetrisation.

    Returns
    -------
    float
        √trace(C P Cᵀ), for the truncated Gramian P.

    Examples
    --------
    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
    >>> round(parqb.truncated_h2_norm(rom), 3)
    2.062
    """
    system = Realisation(model, assume_symmetric, any_units=True)
    return _root(_inner_product(system, system))


def truncated_h2_distance(
    a: QuadraticBilinear, b: QuadraticBilinear, *, assume_symmetric: bool = False
) -> float:
    """The truncated H2 norm of the error system between two models of any orders.

    It is √(‖a‖² − 2 ⟨a, b⟩ + ‖b‖²), so rounding hides distances below about 1e-7 of the norms.

    Parameters
    ----------
    a, b : ReducedModel, or any object with the attributes E, A, B, C, H and N
        Stable models with the same inputs and outputs.
    assume_symmetric : bool
        Promise that H (a ⊗ b) = H (b ⊗ a), which skips the symmetrisation.

    Returns
    -------
    float
        The distance.

    Examples
    --------
    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
    >>> linear = parqb.ReducedModel(E=rom.E, A=rom.A, B=rom.B, C=rom.C)
    >>> round(parqb.truncated_h2_distance(rom, linear), 3)
    0.5
    """
    first, second = (Realisation(model, assume_symmetric, any_units=True) for model in (a, b))
    if (first.inputs, len(first.C)) != (second.inputs, len(second.C)):
        raise InputError(
            f"one model has {first.inputs} inputs and {len(first.C)} outputs, the other {second.inputs} "
            f"and {len(second.C)}. A distance needs the same inputs and outputs"
        )
    return _root(
        _inner_product(first, first) - 2 * _inner_product(first, second) + _inner_product(second, second)
    )


def h2_norm(model: QuadraticBilinear, *, assume_symmetric: bool = False) -> float:
    """The H2 norm of all Volterra kernels, or `SolverError` where their sum diverges.

    The fixed-point iteration for A P Eᵀ + E P Aᵀ + B Bᵀ + H (P ⊗ P) Hᵀ + Σ N_k P N_kᵀ = 0 rises
    monotonically from the linear Gramian, to the least solution if there is one.

    Parameters
    ----------
    model : ReducedModel, or any object with the attributes E, A, B, C, H and N
        A stable model; an unstable one raises `InputError`.
    assume_symmetric : bool
        Promise that H (a ⊗ b) = H (b ⊗ a), which skips the symmetrisation.

    Returns
    -------
    float
        √trace(C P Cᵀ), for that solution P.

    Examples
    --------
    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
    >>> round(parqb.h2_norm(rom), 3)
    2.071
    """
    system = Realisation(model, assume_symmetric, any_units=True)
    linear = P = solve_sylvester(system, system, system.B @ system.B.T)
    last_rise, growing = np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            previous, P = P, linear + solve_sylvester(system, system, _nonlinear_source(system, system, P))
            rise = np.trace(P - previous)
            growing = growing + 1 if rise >= last_rise else 0
            if not np.isfinite(P).all() or growing == MAX_GROWING_ITERATIONS:
                verdict = "does not exist: its Volterra series diverges"
                break
            if rise <= 1e-14 * np.trace(P):
                return _root(np.vdot(system.C @ P, system.C))
            last_rise = rise
        else:
            verdict = f"may not exist: its Volterra series has not settled in {MAX_ITERATIONS} iterations"
    raise SolverError(f"the H2 norm {verdict}. Use the truncated H2 norm, or scale H and N down")


def _root(square: float) -> float:
    return float(np.sqrt(max(square, 0.0)))


def _inner_product(a: Realisation, b: Realisation) -> float:
    """trace(C_a X C_bᵀ), where X is the off-diagonal block of the truncated Gramian of a and b together."""
    shared = min(a.B.shape[1], b.B.shape[1])  # An absent Buu is zero.
    X = solve_sylvester(a, b, a.B[:, :shared] @ b.B[:, :shared].T)
    X = X + solve_sylvester(a, b, _nonlinear_source(a, b, X))
    return float(np.vdot(a.C @ X, b.C))


def _nonlinear_source(a: Realisation, b: Realisation, X: np.ndarray) -> np.ndarray:
    """H_a (X ⊗ X) H_bᵀ + Σ N_a,k X N_b,kᵀ, through low-rank factors of X."""
    source = np.zeros_like(X)
    if a.N is not None and b.N is not None:
        source += (a.N @ X @ b.N.transpose(0, 2, 1)).sum(axis=0)
    if a.H is None or b.H is None:
        return source
    if a is b:
        image = a.quadratic_image(_square_root(X))
        return source + image @ image.T
    left, values, right = np.linalg.svd(X, full_matrices=False)
    kept = values > RANK_TOLERANCE * values[0]
    roots = np.sqrt(values[kept])
    return source + a.quadratic_image(left[:, kept] * roots) @ b.quadratic_image(right[kept].T * roots).T


def _adjoint_source(system: Realisation, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """H⁽²⁾ (P ⊗ Q) H⁽²⁾ᵀ + Σ N_kᵀ Q N_k."""
    source = np.zeros_like(Q)
    if system.N is not None:
        source += (system.N.transpose(0, 2, 1) @ Q @ system.N).sum(axis=0)
    if system.H is not None:
        image = system.adjoint_quadratic_image(_square_root(P), _square_root(Q))
        source += image @ image.T
    return source


def _square_root(gramian: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = gramian, and as many columns as its numerical rank."""
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    kept = values > RANK_TOLERANCE * abs(values[-1])
    return vectors[:, kept] * np.sqrt(values[kept])


def solve_sylvester(a: Realisation, b: Realisation, source: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """X with A_a X + X A_bᵀ + source = 0, or with A_aᵀ X + X A_b + source = 0 if `adjoint`.

    By the method of Bartels and Stewart (Comm. ACM 15, 1972).
    """
    left, right = ("T", "N") if adjoint else ("N", "T")
    X, scale, perturbed = lapack.dtrsyl(a.T, b.T, a.U.T @ source @ b.U, trana=left, tranb=right)
    if perturbed:  # LAPACK has moved slow poles that lie within the rounding of the fastest.
        return _by_columns(a, b, source, adjoint)
    return a.U @ (X / -scale) @ b.U.T


def _by_columns(a: Realisation, b: Realisation, source: np.ndarray, adjoint: bool) -> np.ndarray:
    (S, U), (T, V) = rsf2csf(a.T, a.U), rsf2csf(b.T, b.U)
    if adjoint:  # The reverse order makes the conjugate transposes upper triangular again.
        S, T, U, V = S.conj().T[::-1, ::-1], T.conj().T[::-1, ::-1], U[:, ::-1], V[:, ::-1]
    X = -U.conj().T @ source @ V
    for j in reversed(range(len(T))):
        known = X[:, j + 1 :] @ T[j, j + 1 :].conj()
        X[:, j] = solve_triangular(S + T[j, j].conj() * np.eye(len(S)), X[:, j] - known, check_finite=False)
    return (U @ X @ V.conj().T).real


def _is_stable(A: np.ndarray, abscissa: float) -> bool:
    """Whether no pole is on the axis to its own rounding, and the Schur form has found the rightmost."""
    poles, noise = with_rounding(A)
    return bool((poles.real < -noise).all() and np.isclose(poles.real.max(), abscissa, 1e-3, 0))


def _scales(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """Factors for the equations and units for the states, if they are badly scaled."""
    A, H, order = inverse_mass(arrays["E"]) @ arrays["A"], None, len(arrays["A"])
    balancing = matrix_balance(A, permute=False, separate=True)[1][0]
    sizes = abs(A) * balancing / balancing[:, None]
    # Where every state acts on every other, A alone shows their units.
    if sizes.min() > 1e-12 * sizes.max() and balancing.max() <= LOPSIDED * balancing.min():
        return None
    if "H" in arrays:
        tensor = arrays["H"].reshape((order,) * 3)
        i, j, k = tensor.nonzero()
        H = Tensor(i, j, k, tensor[i, j, k])
    E11, A11, *N = map(csr_matrix, (arrays["E"], arrays["A"], *arrays.get("N", ())))
    A12, forces = csr_matrix((order, 0)), list(arrays["Buu"].T) if "Buu" in arrays else []
    return equilibrate(WholeSystem(E11, A11, A12, A12.T.tocsr(), arrays["B"], arrays["C"], H, N, forces))


def _rescaled(arrays: dict[str, np.ndarray], factors: np.ndarray, units: np.ndarray) -> dict[str, np.ndarray]:
    columns = {"B": 1.0, "Buu": 1.0, "H": np.kron(units, units)}
    return {
        name: array * columns.get(name, units) * (1.0 if name == "C" else factors[:, None])
        for name, array in arrays.items()
    }


def _checked_arrays(model: QuadraticBilinear) -> dict[str, np.ndarray]:
    given = {name: getattr(model, name, None) for name in ("E", "A", "B", "C", "H", "N", "Buu")}
    if given["N"] is not None:
        given["N"] = [real_array("N", N_k) for N_k in given["N"]] or None
    arrays = {name: real_array(name, value) for name, value in given.items() if value is not None}
    if "E" not in arrays and "A" in arrays:
        arrays["E"] = np.eye(len(np.atleast_1d(arrays["A"])))
    checked_shapes({name: array.shape for name, array in arrays.items()})
    return arrays
