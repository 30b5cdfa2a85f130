"""A small model as one quadratic form in z = (x, u, 1), which is quick to evaluate for many runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel


def _symmetric_form(model: ReducedModel, rows: int, names: tuple[str, ...]) -> np.ndarray:
    order, inputs = model.order, model.inputs
    x, u = slice(order), slice(order, order + inputs)
    form = np.zeros((rows, order + inputs + 1, order + inputs + 1))
    places: list[Any] = [(x, -1), (u, -1), (x, x), (u, x), (u, u)]
    for name, (first, second) in zip(names, places, strict=True):
        if (term := getattr(model, name)) is not None:
            block = form[:, first, second]
            block[:] = term.transpose(1, 0, 2) if term.ndim == 3 else term.reshape(block.shape)
    return form


@dataclass(frozen=True)
class QuadraticForm:
    """x'_i = zᵀ dynamics[i] z and y_i = y0_i + zᵀ outputs[i] z + (Ddot u')_i, with symmetric matrices.

    The last term is the same in every model of a system, and is left out.
    """

    dynamics: np.ndarray
    outputs: np.ndarray
    x0: np.ndarray

    @classmethod
    def of(cls, model: ReducedModel) -> "QuadraticForm":
        dynamics = _symmetric_form(model, model.order, ("A", "B", "H", "N", "Buu"))
        dynamics = np.tensordot(inverse_mass(model.E), dynamics, 1)
        outputs = _symmetric_form(model, model.outputs, ("C", "D", "CH", "CN", "Duu"))
        x0 = np.zeros(model.order) if model.x0 is None else model.x0
        dynamics, outputs = ((form + form.transpose(0, 2, 1)) / 2 for form in (dynamics, outputs))
        return cls(dynamics, outputs, x0)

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

    def projected(self, V: np.ndarray, W: np.ndarray) -> "QuadraticForm":
        """The Petrov–Galerkin model for bases with Wᵀ V = I."""
        rest = self.dynamics.shape[1] - self.order
        lift = np.block([[V, np.zeros((len(V), rest))], [np.zeros((rest, V.shape[1])), np.eye(rest)]])
        tested = np.tensordot(W.T, self.dynamics, 1)
        return QuadraticForm(lift.T @ tested @ lift, lift.T @ self.outputs @ lift, W.T @ self.x0)

    def leading(self, order: int) -> "QuadraticForm":
        """The model of the first `order` states."""
        kept = np.r_[:order, self.order : self.dynamics.shape[1]]
        dynamics, outputs = (form[:, kept[:, None], kept] for form in (self.dynamics[:order], self.outputs))
        return QuadraticForm(dynamics, outputs, self.x0[:order])

    def jacobians(self, z: np.ndarray) -> np.ndarray:
        """∂x'/∂x for each row of z."""
        return 2 * _contracted(self.dynamics, z)[:, :, : self.order]

    def output_jacobians(self, z: np.ndarray) -> np.ndarray:
        """∂y/∂x for each row of z."""
        return 2 * _contracted(self.outputs, z)[:, :, : self.order]

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """x' for each row of z."""
        return np.einsum("nij,nj->ni", _contracted(self.dynamics, z), z)

    def output_changes(self, z: np.ndarray) -> np.ndarray:
        """y − y0 for z along the last axis."""
        y = z[..., :-1] @ (2 * self.outputs[:, :-1, -1].T)
        for index, form in enumerate(self.outputs[:, :-1, :-1]):
            if form.any():
                y[..., index] += (z[..., :-1] @ form * z[..., :-1]).sum(axis=-1)
        return y

    def as_model(self, like: ReducedModel) -> ReducedModel:
        """The `ReducedModel` with E = I that has the same kinds of term as `like`, and its y0 and Ddot."""
        order = self.order
        x, u = slice(order), slice(order, -1)
        arrays = {"E": np.eye(order), "x0": self.x0}
        for form, names in ((self.dynamics, "A B H N Buu"), (self.outputs, "C D CH CN Duu")):
            blocks = (
                2 * form[:, x, -1],
                2 * form[:, u, -1],
                form[:, x, x].reshape(len(form), -1),
                2 * form[:, u, x].transpose(1, 0, 2),
                form[:, u, u].reshape(len(form), -1),
            )
            arrays |= dict(zip(names.split(), blocks, strict=True))
        kept = {name: array for name, array in arrays.items() if getattr(like, name) is not None}
        return replace(like, **kept)  # type: ignore[arg-type]


def _contracted(forms: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (z @ forms.reshape(-1, forms.shape[2]).T).reshape(len(z), *forms.shape[:2])
