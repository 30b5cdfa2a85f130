"""A small linear model's error against the truth, in the H2 norm, or for unstable ones in the L2 norm."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import schur, solve_sylvester, solve_triangular

from parqb.checking.responses import Error
from parqb.checking.truth import Truth
from parqb.errors import InputError
from parqb.linearised.bases import Bases
from parqb.parallel.failure import on_root
from parqb.parallel.runtime import Comm
from parqb.rom import norms
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel

_PEAK_SAMPLES = 200


@dataclass(frozen=True)
class Linear:
    """x' = A x + B u and y = C x. An initial state counts as one more input, an impulse."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E = H = N = None

    @classmethod
    def of(cls, model: ReducedModel, discount: float) -> "Linear":
        inverse = inverse_mass(model.E)
        B = inverse @ model.B if model.x0 is None else np.column_stack([inverse @ model.B, model.x0])
        return cls(inverse @ model.A - discount * np.eye(model.order), B, model.C)

    def projected(self, V: np.ndarray, W: np.ndarray) -> "Linear":
        return Linear(W.T @ self.A @ V, W.T @ self.B, self.C @ V)

    def separated(self, chosen: Callable[[float, float], bool]) -> tuple[Bases, Bases]:
        """V and W of the poles that are `chosen` by their real and imaginary parts, and those of the rest."""
        T, U, count = schur(self.A, sort=chosen)
        V, rest = U[:, :count], U[:, count:]
        X = V.T @ rest
        if X.size:
            X = solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
        return (V, V - rest @ X.T), (rest + V @ X, rest)

    def halves(self) -> list["Linear"]:
        """The stable part, and the mirror image of the unstable one. On the axis, their squared norms add."""
        stable, unstable = (self.projected(*bases) for bases in self.separated(is_decaying))
        return [stable, replace(unstable, A=-unstable.A)]

    def squared_norms(self) -> np.ndarray:
        """Of each output, on the imaginary axis. A pole on it raises `InputError`."""
        halves = (norms.Realisation(half, True) for half in self.halves() if half.A.size)
        return np.zeros(len(self.C)) + sum(_inner_products(half, half) for half in halves)

    def gains(self, frequencies: np.ndarray) -> np.ndarray:
        """G(iω) for each ω."""
        T, U = schur(self.A, output="complex")
        B, C, identity = U.conj().T @ self.B, self.C @ U, np.eye(len(T))
        return np.array([C @ solve_triangular(1j * omega * identity - T, B) for omega in frequencies])


def is_decaying(real: float, imaginary: float) -> bool:
    return real < 0


def _inner_products(a: norms.Realisation | None, b: norms.Realisation | None) -> np.ndarray | float:
    if a is None or b is None:
        return 0.0
    return ((a.C @ norms.solve_sylvester(a, b, a.B @ b.B.T)) * b.C).sum(axis=1)


def relative_distance(model: Linear, other: Linear, weights: np.ndarray | None) -> Error:
    """In the L2 norm on the imaginary axis, which for stable systems is the H2 norm."""
    sizes, gaps = np.zeros((2, len(model.C)))
    try:
        for halves in zip(model.halves(), other.halves(), strict=True):
            a, b = (norms.Realisation(half, True) if half.A.size else None for half in halves)
            sizes += (size := _inner_products(a, a))
            gaps += np.maximum(size - 2 * _inner_products(a, b) + _inner_products(b, b), 0)
    except (InputError, np.linalg.LinAlgError):  # A pole is on the axis.
        return Error.infinite(len(model.C))
    if not sizes.sum() > 0:
        return Error.infinite(len(model.C))
    outputs = np.sqrt(gaps / np.maximum(sizes, 1e-24 * sizes.max()))
    score = np.sqrt(gaps.sum() / sizes.sum()) if weights is None else (weights * outputs).max()
    return Error(float(score), outputs)


def peak_distance(model: Linear, other: Linear) -> float:
    """The largest error on the imaginary axis over the largest gain, sampled at and between all poles."""
    poles = np.concatenate([np.linalg.eigvals(each.A) for each in (model, other)])
    between = np.geomspace(abs(poles).min() / 3, abs(poles).max(), _PEAK_SAMPLES)
    frequencies = np.unique(np.append(abs(poles.imag), between))
    gains = model.gains(frequencies)
    error, gain = np.linalg.norm([gains - other.gains(frequencies), gains], 2, axis=(2, 3)).max(axis=1)
    return float(error / gain)


def _growing(model: Linear) -> int:
    return int(np.count_nonzero(np.linalg.eigvals(model.A).real >= 0))


class H2Error:
    """The relative error in that norm of the linear system with A − discount · E. Collective."""

    blow_ups = 0
    margin = 1.0

    def __init__(self, comm: Comm, truth: Truth, discount: float, weights: np.ndarray | None) -> None:
        self._comm, self.truth, self._discount, self._weights = comm, truth, discount, weights
        self._whole: Linear | None = None

    @property
    def uncertainty(self) -> float:
        return self.truth.uncertainty

    def settle(self, aim: Callable[[], float]) -> bool:
        """Refine the truth until it can resolve the error `aim()`, and tell whether it then can."""
        self.truth.refine(aim)
        return self.truth.stopped_by is None

    def __call__(self, model: ReducedModel, tests: np.ndarray | None = None) -> Error:
        """With the truth's uncertainty added in squares. Without its unstable poles it is infinite."""
        if self._whole is None or len(self._whole.A) != self.truth.order:
            self._whole = Linear.of(self.truth.whole(), self._discount)
        whole, own = self._whole, Linear.of(model, self._discount)
        if not on_root(self._comm, lambda: _growing(own) == len(self.truth.unstable)):
            return Error.infinite(model.outputs)
        error = on_root(self._comm, lambda: relative_distance(whole, own, self._weights))
        doubt = self.uncertainty if np.isfinite(self.uncertainty) else 0.0
        shares = 1.0 if self._weights is None else self._weights
        return Error(float(np.hypot(error.score, doubt)), np.hypot(error.outputs, doubt / shares))
