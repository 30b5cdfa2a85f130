"""K(σ) and its transpose, applied block by block from the pencil's own matrices."""

import copy
from typing import Any

import numpy as np

from parqb.parallel.layout import total
from parqb.parallel.matrices import to_rows
from parqb.parallel.runtime import COMPLEX, PETSc, destroy
from parqb.solvers import scalars
from parqb.solvers.fieldsplit.maps import Map, Product
from parqb.solvers.pencil import Pencil


def _masked(product: Map, rows: np.ndarray, columns: np.ndarray) -> Map:
    """The product with zeros in these rows, and its transpose with zeros in these columns."""
    zeroed = np.flatnonzero(rows), np.flatnonzero(columns)

    def masked(x: np.ndarray, transpose: bool) -> np.ndarray:
        result = product(x, transpose)
        result[zeroed[transpose]] = 0
        return result

    return masked


class Blocks:
    """Products with the pencil's matrices, and the size of a typical row of each."""

    def __init__(self, pencil: Pencil, large: bool) -> None:
        self.pencil = pencil
        self._products = [
            Product(M, real_on=pencil.comm, large=large) for M in (pencil.E, pencil.A12, pencil.A21)
        ]
        self.E: Map = self._products[0]
        self.A12: Map = self._products[1]
        self.A21: Map = self._products[2]
        self.A: Map | None = None
        if pencil.A is not None:
            # The components of a node share a pattern, but PETSc's product for such rows is a third slower.
            pencil.A.setOption(PETSc.Mat.Option.USE_INODES, False)
            self._products.append(Product(pencil.A, real_on=pencil.comm, large=large))
            self.A = self._products[-1]
        self._mass, self._stiffness = (
            0.0 if matrix is None else matrix.norm(PETSc.NormType.FROBENIUS) / pencil.velocity.size**0.5
            for matrix in (pencil.E, pencil.A)
        )
        sums = np.array([abs(to_rows(matrix).data).sum() for matrix in (pencil.A21, pencil.A12)])
        self._coupling = (total(pencil.comm, sums) / max(1, pencil.pressure.size)).tolist()

    def without(self, velocities: np.ndarray, constraints: np.ndarray) -> "Blocks":
        """A view whose products are zero in the marked rows."""
        view = copy.copy(self)
        view.E = _masked(self.E, velocities, velocities)
        view.A = None if self.A is None else _masked(self.A, velocities, velocities)
        view.A12 = _masked(self.A12, velocities, constraints)
        view.A21 = _masked(self.A21, constraints, velocities)
        return view

    def constraint_weight(self, shift: complex | np.ndarray, transpose: bool) -> np.ndarray:
        """At a huge shift the velocity is tiny, and an unweighted residual would not see its divergence."""
        coupling = self._coupling[transpose]
        return np.maximum(1.0, (np.abs(shift) * self._mass + self._stiffness) / (coupling or np.inf))

    def destroy(self) -> None:
        destroy(*self._products)


class Operator:
    """[F, ∓G; ±w D, 0]: K(σ) or its transpose, with the constraint weighted by w.

    Forwards F = σE − A, G = A12 and D = A21. Transposed they are Fᵀ, A21ᵀ and A12ᵀ, with the lower signs.
    With an array of shifts it acts on a complex block, which has a column for each, and their precision.
    """

    def __init__(self, blocks: Blocks, shift: complex | np.ndarray, transpose: bool) -> None:
        self._blocks, self.transpose, self.width = blocks, transpose, 1
        self.shift: Any = shift
        if not isinstance(shift, np.ndarray):
            self.width = scalars.width(shift)
            if self.width == 2 and transpose:
                shift = shift.conjugate()
            self.shift = shift if COMPLEX or shift.imag else shift.real
        self.weight = blocks.constraint_weight(shift, transpose)
        if isinstance(shift, np.ndarray):
            self.weight = self.weight.astype(shift.real.dtype)
        self.sign = -1.0 if transpose else 1.0
        self.split = blocks.pencil.velocity.local_size

    def momentum(self, v: np.ndarray) -> np.ndarray:
        result = self._blocks.E(v, self.transpose) if np.any(self.shift) else np.zeros_like(v)
        result *= self.shift
        if self._blocks.A is not None:
            result -= self._blocks.A(v, self.transpose)
        return result

    def gradient(self, p: np.ndarray) -> np.ndarray:
        return self._blocks.A21(p, True) if self.transpose else self._blocks.A12(p, False)

    def divergence(self, v: np.ndarray) -> np.ndarray:
        return self._blocks.A12(v, True) if self.transpose else self._blocks.A21(v, False)

    def gradient_transposed(self, v: np.ndarray) -> np.ndarray:
        return self._blocks.A21(v, False) if self.transpose else self._blocks.A12(v, True)

    def divergence_transposed(self, p: np.ndarray) -> np.ndarray:
        return self._blocks.A12(p, False) if self.transpose else self._blocks.A21(p, True)

    def upper(self, p: np.ndarray) -> np.ndarray:
        return self.gradient(-self.sign * p)

    def lower(self, v: np.ndarray) -> np.ndarray:
        return self.sign * self.weight * self.divergence(v)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        v, p = x[: self.split], x[self.split :]
        top = self.momentum(v)
        if not self._blocks.pencil.pressure.size:
            return top
        top += self.upper(p)
        return np.concatenate([top, self.lower(v)])
