"""The reference model of a linear system, grown in the frequency domain and judged in the H2 norm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import schur, solve_sylvester

from parqb.errors import InputError
from parqb.parallel.failure import on_root
from parqb.parallel.qr import triangular_factor
from parqb.parallel.runtime import Comm
from parqb.reference.galerkin import GalerkinModel
from parqb.reference.growth import Corrections, Reference
from parqb.reference.study import TOLERANCE_SHARE
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel
from parqb.rom.norms import truncated_h2_distance, truncated_h2_norm

_RESOLUTION = 1e-7
"""Rounding hides smaller relative distances in the H2 norm."""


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

    def stable_bases(self) -> tuple[np.ndarray, np.ndarray, float]:
        """V and W of the stable part, and the norm on the imaginary axis of what they leave out.

        A Galerkin model of a stable system may have unstable poles, whose residues vanish as it grows.
        """
        T, U, stable = schur(self.A, sort="lhp")
        V, rest = U[:, :stable], U[:, stable:]
        if not rest.size:
            return V, V, 0.0
        X = (
            solve_sylvester(T[:stable, :stable], -T[stable:, stable:], -T[:stable, stable:])
            if stable
            else V.T @ rest
        )
        unstable = self.projected(rest + V @ X, rest)
        try:
            return V, V - rest @ X.T, truncated_h2_norm(replace(unstable, A=-unstable.A))
        except InputError:  # A pole is on the axis.
            return V, V - rest @ X.T, np.inf


def _relative_distance(model: Linear, other: Linear) -> float:
    (V, W, left_out), (other_V, other_W, other_left_out) = model.stable_bases(), other.stable_bases()
    if not (V.size and other_V.size):
        return np.inf
    stable = model.projected(V, W)
    try:
        distance, norm = (
            truncated_h2_distance(stable, other.projected(other_V, other_W)),
            truncated_h2_norm(stable),
        )
    except InputError:
        return np.inf
    return float(np.linalg.norm([distance, left_out, other_left_out]) / norm) if norm else np.inf


def _worst_interpolated(model: Linear, R: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mirrored poles s, and the (x, u) with s x = A x + B u, whose residuals are largest.

    R is the triangular factor of the residuals of the unit vectors (x, u).
    """
    poles, vectors = np.linalg.eig(model.A)
    poles = poles.astype(complex)
    shifts = abs(poles.real) + 1j * poles.imag + 1e-9 * abs(poles).max()
    modal_inputs, modal_outputs = np.linalg.lstsq(vectors, model.B, rcond=None)[0], model.C @ vectors
    inputs = R.shape[1] - len(poles)
    found = []
    for shift in shifts[poles.imag >= 0] * 1.037:
        gaps = shift - poles
        response = np.vstack([vectors @ (modal_inputs / gaps[:, None]), np.eye(inputs, model.B.shape[1])])
        _, values, directions = np.linalg.svd(R @ response, full_matrices=False)
        # An error's share of the H2 norm is its height, times the root of the width of its peak.
        weight = np.linalg.norm(modal_outputs / gaps) * np.sqrt(shift.real)
        found += [
            (weight * value, shift, response @ row.conj() / value)
            for value, row in zip(values, directions, strict=True)
            if value
        ]
    chosen: list[tuple[complex, np.ndarray]] = []
    for _, shift, combination in sorted(found, key=lambda candidate: -candidate[0]):
        if sum(2 if taken.imag else 1 for taken, _ in chosen) < 1.5 * count:
            chosen.append((shift, combination))
    return np.array([shift for shift, _ in chosen], complex), np.array([column for _, column in chosen]).T


class LinearStudy:
    """A `Study`, and its own `Probe`. The norm is that of the system with A − discount · E."""

    def __init__(self, comm: Comm, discount: float) -> None:
        self._comm, self.discount, self.uncertainty = comm, discount, np.inf

    def change(self, galerkin: GalerkinModel, sizes: list[int]) -> float:
        """The larger of the last round's change, and half that of the last two."""
        self.reference, *earlier = (Linear.of(galerkin.model(size), self.discount) for size in sizes[:-4:-1])
        if len(earlier) < 2:
            return np.inf
        return on_root(
            self._comm,
            lambda: max(
                _relative_distance(self.reference, model) / (1 + age) for age, model in enumerate(earlier)
            ),
        )

    def corrections(self, galerkin: GalerkinModel, count: int) -> Corrections:
        model, order = galerkin.model(), galerkin.size
        units = np.eye(order + model.inputs)
        slopes = inverse_mass(model.E) @ np.hstack([model.A, model.B])
        residuals = galerkin.residuals(units[:order], slopes, units[order:], linear=True)
        R = triangular_factor(
            galerkin.dynamics.velocity,
            residuals * galerkin.residual_weights(self.discount + 1e-12 * abs(slopes).max()),
        )
        shifts, combinations = on_root(self._comm, partial(_worst_interpolated, self.reference, R, count))
        if not len(shifts):
            return Corrections(residuals[:, :0], shifts)
        return Corrections(residuals @ combinations, shifts + self.discount)

    def settle(self, reference: Reference, error: Callable[[], float], save: Callable[[], None]) -> bool:
        grown = reference.grow(
            self, lambda change: change <= max(TOLERANCE_SHARE * error(), _RESOLUTION), after_round=save
        )
        change = 0.0 if reference.record.exact else reference.record.changes[-1]
        self.uncertainty = max(change, _RESOLUTION)
        return grown

    def error(self, model: ReducedModel) -> float:
        distance = on_root(
            self._comm, lambda: _relative_distance(self.reference, Linear.of(model, self.discount))
        )
        return float(np.hypot(distance, self.uncertainty if np.isfinite(self.uncertainty) else 0.0))

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass
