"""K(σ) and its transpose, applied block by block from the pencil's own matrices."""

from typing import Any

import numpy as np

from parqb.parallel.layout import total
from parqb.parallel.matrices import to_rows
from parqb.parallel.runtime import COMPLEX, PETSc, destroy
from parqb.solvers import scalars
from parqb.solvers.fieldsplit.maps import Product
from parqb.solvers.pencil import Pencil


class Blocks:
    """Products with the pencil's matrices, and the size of a typical row of each."""

    def __init__(self, pencil: Pencil, large: bool) -> None:
        self.pencil = pencil
        self.E, self.A12, self.A21 = (
            Product(M, real_on=pencil.comm, large=large) for M in (pencil.E, pencil.A12, pencil.A21)
        )
        if pencil.A is not None:
            # The components of a node share a pattern, but PETSc's product for such rows is a third slower.
            pencil.A.setOption(PETSc.Mat.Option.USE_INODES, False)
        self.A = None if pencil.A is None else Product(pencil.A, real_on=pencil.comm)
        self._mass, self._stiffness = (
            0.0 if matrix is None else matrix.norm(PETSc.NormType.FROBENIUS) / pencil.velocity.size**0.5
            for matrix in (pencil.E, pencil.A)
        )
        sums = np.array([abs(to_rows(matrix).data).sum() for matrix in (pencil.A21, pencil.A12)])
        self._coupling = (total(pencil.comm, sums) / max(1, pencil.pressure.size)).tolist()

    def constraint_weight(self, shift: Any, transpose: bool) -> Any:
        """At a huge shift the velocity is tiny, and an unweighted residual would not see its divergence."""
        coupling = self._coupling[transpose]
        return np.maximum(1.0, (abs(shift) * self._mass + self._stiffness) / (coupling or np.inf))

    def destroy(self) -> None:
        destroy(self.E, self.A, self.A12, self.A21)


class Operator:
    """[F, ∓G; ±w D, 0]: K(σ) or its transpose, with the constraint weighted by w.

    Forwards F = σE − A, G = A12 and D = A21. Transposed they are Fᵀ, A21ᵀ and A12ᵀ, with the lower signs.
    With an array of shifts it acts on a complex block, which has a column for each.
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
        self.sign = -1.0 if transpose else 1.0
        self.split = blocks.pencil.velocity.local_size

    def momentum(self, v: np.ndarray) -> np.ndarray:
        result = self._blocks.E(v, self.transpose) if np.any(self.shift) else np.zeros_like(v)
        result *= self.shift
        if self._blocks.A is not None:
            result -= self._blocks.A(v, self.transpose)
        return result

    def gradient(self, p: np.ndarray) -> np.ndarray:
        return self._blocks.A21(p, True) if self.transpose else self._blocks.A12(p)

    def divergence(self, v: np.ndarray) -> np.ndarray:
        return self._blocks.A12(v, True) if self.transpose else self._blocks.A21(v)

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
