"""A small model as quadratic forms in z = (x, u, 1). Every evaluation of one goes through `QuadraticMap`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqb.rom.arrays import AXES, Model, ModelArrays, inverse_mass, with_arrays

STATE_TERMS = ("A", "B", "f", "H", "N", "Buu")
OUTPUT_TERMS = ("C", "D", "y0", "CH", "CN", "Duu", "Ddot")
"""The arrays that multiply x, u, 1, x ⊗ x, u ⊗ x, u ⊗ u and u', in each of the two equations."""

_ONE = np.ones(1)


def stacked(x: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """z = (x, inputs, 1), for one state or for one in each row."""
    return np.concatenate([x, *inputs, _ONE if x.ndim == 1 else np.ones((*x.shape[:-1], 1))], axis=-1)


class QuadraticMap:
    """q_i(z) = zᵀ T_i z, for symmetric matrices T_i and a vector z that starts with x and ends with 1.

    `columns[i]` is T_i. Without terms in x ⊗ x it may be only the columns after those of x, so that a
    bilinear model of high order takes no cubic storage. For a linear model it may be only the last column.
    Methods take z along the last axis.
    """

    def __init__(self, columns: np.ndarray, order: int) -> None:
        self.columns, self.order = columns, order
        self._omitted = columns.shape[1] - columns.shape[2]

    @classmethod
    def of(
        cls, model: ModelArrays, names: Sequence[str], *, square: bool = False, without: str = ""
    ) -> "QuadraticMap":
        """The sum of the named terms, in the order of `OUTPUT_TERMS`. With all seven, z = (x, u, u', 1)."""
        terms = [None if name == without else getattr(model, name) for name in names]
        order, inputs = model.order, model.inputs
        rest = inputs * (2 if "Ddot" in names else 1) + 1
        x, u, du, one = slice(order), slice(-rest, inputs - rest), slice(inputs - rest, -1), slice(-1, None)
        places = [(x, one), (u, one), (one, one), (x, x), (x, u), (u, u), (du, one)]
        width = order + rest if square or (len(terms) > 3 and terms[3] is not None) else rest
        if not square and all(term is None for term in terms[3:6]):
            width = 1
        rows = order if AXES[names[0]][0] == "r" else model.outputs
        columns = np.zeros((rows, order + rest, width))
        for term, (first, second) in zip(terms, places, strict=False):
            if term is not None:
                block = columns[:, first, second]
                block[:] = term.transpose(1, 2, 0) if term.ndim == 3 else term.reshape(block.shape)
        columns[:, -width:] += columns[:, -width:].transpose(0, 2, 1)
        columns /= 2
        return cls(columns, order)

    @classmethod
    def of_rates(cls, model: ModelArrays, *, square: bool = False) -> "QuadraticMap":
        """x' as a function of (x, u, 1), with E folded in."""
        forces = cls.of(model, STATE_TERMS, square=square).columns
        return cls(np.tensordot(inverse_mass(model.E), forces, 1), model.order)

    @classmethod
    def of_outputs(cls, model: ModelArrays) -> "QuadraticMap":
        """y as a function of (x, u, u', 1)."""
        return cls.of(model, OUTPUT_TERMS)

    @cached_property
    def monomials(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(j, k, c) with q(z) = c @ (z[j] * z[k]). Each product that has a term comes once, with j ≤ k."""
        first, column = np.nonzero(np.triu(self.columns.any(axis=0), -self._omitted))
        second = column + self._omitted
        coefficients = self.columns.reshape(len(self.columns), -1).take(
            first * self.columns.shape[2] + column, axis=1
        )
        coefficients *= np.where(first == second, 1, 2)
        return first.copy(), second, coefficients

    def __call__(self, z: np.ndarray) -> np.ndarray:
        # For one z the cost is that of reading the coefficients. For many, their products would not fit.
        if z.ndim == 1:
            first, second, coefficients = self.monomials
            return coefficients @ (z[first] * z[second])
        w, products = z[..., :-1], self.columns[:, :-1, :-1]
        values = w @ (2 * self.columns[:, :-1, -1].T) + self.columns[:, -1, -1]
        rows, kept = products.any(axis=(1, 2)).nonzero()[0], w[..., self._omitted :]
        if len(rows) and self._omitted:  # An entry whose mirror image is omitted counts twice.
            w = np.concatenate([2 * w[..., : self._omitted], kept], axis=-1)
        for row in rows:
            values[..., row] += np.einsum("...j,...j->...", w @ products[row], kept)
        return values

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """∂q/∂x."""
        rows, size, width = self.columns.shape
        halves = z[..., -width:] @ self.columns.reshape(-1, width).T
        return 2 * halves.reshape(*z.shape[:-1], rows, size)[..., : self.order]

    def input_jacobian(self, z: np.ndarray) -> np.ndarray:
        """The derivatives of q by the entries between x and 1."""
        if self.columns.shape[2] == 1:
            return 2 * z[..., -1, None, None] * self.columns[:, self.order : -1, 0]
        return 2 * np.tensordot(z, self.columns[:, :, self.order - self._omitted : -1], (-1, 1))


@dataclass(frozen=True)
class QuadraticForm:
    """A model to project and to fit: x'_i = zᵀ dynamics[i] z and y_i = y0_i + zᵀ outputs[i] z + (Ddot u')_i.

    The matrices are symmetric. y0 and Ddot are the same in every model of a system, and are left out.
    """

    dynamics: np.ndarray
    outputs: np.ndarray
    x0: np.ndarray

    @classmethod
    def of(cls, model: ModelArrays) -> "QuadraticForm":
        outputs = QuadraticMap.of(model, OUTPUT_TERMS[:-1], square=True).columns
        outputs[:, -1, -1] = 0
        x0 = np.zeros(model.order) if model.x0 is None else model.x0
        return cls(QuadraticMap.of_rates(model, square=True).columns, outputs, x0)

    @property
    def order(self) -> int:
        return len(self.dynamics)

    @property
    def A(self) -> np.ndarray:
        return 2 * self.dynamics[:, : self.order, -1]

    @property
    def C(self) -> np.ndarray:
        return 2 * self.outputs[:, : self.order, -1]

    def abscissa(self) -> float:
        return float(np.linalg.eigvals(self.A).real.max())

    def leading(self, order: int) -> "QuadraticForm":
        """The model of the first `order` states."""
        kept = np.r_[:order, self.order : self.dynamics.shape[1]]
        dynamics, outputs = (form[:, kept[:, None], kept] for form in (self.dynamics[:order], self.outputs))
        return QuadraticForm(dynamics, outputs, self.x0[:order])

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """x'."""
        return QuadraticMap(self.dynamics, self.order)(z)

    def jacobians(self, z: np.ndarray) -> np.ndarray:
        """∂x'/∂x."""
        return QuadraticMap(self.dynamics, self.order).jacobian(z)

    def output_changes(self, z: np.ndarray) -> np.ndarray:
        """y − y0."""
        return QuadraticMap(self.outputs, self.order)(z)

    def output_jacobians(self, z: np.ndarray) -> np.ndarray:
        """∂y/∂x."""
        return QuadraticMap(self.outputs, self.order).jacobian(z)

    def as_model(self, like: Model) -> Model:
        """The model with E = I that has the same kinds of term as `like`, and its y0 and Ddot."""
        x, u = slice(self.order), slice(self.order, -1)
        arrays = {"E": np.eye(self.order), "x0": self.x0}
        for form, names in ((self.dynamics, STATE_TERMS), (self.outputs, OUTPUT_TERMS)):
            blocks = (
                2 * form[:, x, -1],
                2 * form[:, u, -1],
                form[:, -1, -1],
                form[:, x, x].reshape(len(form), -1),
                2 * form[:, u, x].transpose(1, 0, 2),
                form[:, u, u].reshape(len(form), -1),
            )
            arrays |= dict(zip(names, blocks, strict=False))
        del arrays["y0"]
        return with_arrays(like, {name: a for name, a in arrays.items() if getattr(like, name) is not None})
