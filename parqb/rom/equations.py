"""A reduced model's arrays, and what follows from them without time stepping."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError
from parqb.rom.arrays import AXES, checked_shapes, inverse_mass, real_array


@dataclass(kw_only=True, eq=False, repr=False)
class Equations:
    """The part of `ReducedModel` that its time stepping and its exports build on."""

    E: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    H: np.ndarray | None = None
    N: np.ndarray | None = None
    Buu: np.ndarray | None = None
    f: np.ndarray | None = None
    x0: np.ndarray | None = None
    y0: np.ndarray | None = None
    CH: np.ndarray | None = None
    CN: np.ndarray | None = None
    D: np.ndarray | None = None
    Duu: np.ndarray | None = None
    Ddot: np.ndarray | None = None
    reynolds: np.ndarray | None = None
    A_visc: np.ndarray | None = None
    B_visc: np.ndarray | None = None
    f_visc: np.ndarray | None = None
    C_visc: np.ndarray | None = None
    D_visc: np.ndarray | None = None
    y_visc: np.ndarray | None = None
    V: np.ndarray | None = None
    W: np.ndarray | None = None
    v_steady: np.ndarray | None = None
    Omega: np.ndarray | None = None
    coordinates: np.ndarray | None = None
    components: np.ndarray | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in AXES}
        arrays = {name: real_array(name, value) for name, value in given.items() if value is not None}
        for name, shape in checked_shapes({name: array.shape for name, array in arrays.items()}).items():
            setattr(self, name, arrays[name].reshape(shape))
        if self.reynolds is None and any(name.endswith("_visc") for name in arrays):
            raise InputError("viscous terms need the array reynolds: Re₀, and the least and greatest Re")
        if self.reynolds is not None and not 0 < self.reynolds[1] <= self.reynolds[0] <= self.reynolds[2]:
            raise InputError("reynolds must hold Re₀, and then the positive ends of a range around it")
        if self.components is not None:
            if (self.components != np.clip(self.components.round(), 0, 2**31)).any():
                raise InputError("components must hold whole numbers from 0: the direction of each unknown")
            self.components = self.components.astype(np.int64)
        self.history = {name: _history_column(name, column) for name, column in self.history.items()}

    def __repr__(self) -> str:
        return f"ReducedModel(order={self.order}, inputs={self.inputs}, outputs={self.outputs})"

    @property
    def order(self) -> int:
        """The number r of states."""
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        """The number m of inputs."""
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        """The number p of outputs."""
        return self.C.shape[0]

    def poles(self) -> np.ndarray:
        """The eigenvalues of (A, E).

        Returns
        -------
        ndarray of shape (r,)
            Complex, the rightmost first.
        """
        poles = np.linalg.eigvals(inverse_mass(self.E) @ self.A).astype(complex)
        return np.sort(poles)[::-1].copy()

    def is_stable(self) -> bool:
        """Whether the linear part is stable.

        Returns
        -------
        bool
            True if every pole has a negative real part. A strong input may still make the model blow up.
        """
        return bool(self.poles()[0].real < 0)

    def transfer_function(self, s: ArrayLike) -> np.ndarray:
        """The transfer function of the linear part, C (s E − A)⁻¹ B + D + s Ddot.

        Parameters
        ----------
        s : complex or array
            The points, such as ``1j * frequencies``. A pole raises `InputError`.

        Returns
        -------
        ndarray of shape s.shape + (p, m)
            The complex values.
        """
        points = np.asarray(s, dtype=complex)
        values = np.empty((*points.shape, self.outputs, self.inputs), dtype=complex)
        for index, point in np.ndenumerate(points):
            try:
                values[index] = self.C @ np.linalg.solve(point * self.E - self.A, self.B)
            except np.linalg.LinAlgError as error:
                raise InputError(f"s = {point} is a pole, where the transfer function is infinite") from error
        if self.D is not None:
            values += self.D
        if self.Ddot is not None:
            values += points[..., None, None] * self.Ddot
        return values

    def output(self, x: ArrayLike, u: ArrayLike | None = None, du: ArrayLike | None = None) -> np.ndarray:
        """The physical outputs for given states and inputs.

        Parameters
        ----------
        x : array of shape (r,) or (k, r)
            One state, or one in each row.
        u, du : array of shape (m,) or (k, m), optional
            The input and its derivative; zero if left out.

        Returns
        -------
        ndarray of shape (p,) or (k, p)
            y, with every term.
        """
        x = _rows("x", x, self.order)
        u, du = _rows("u", u, self.inputs, beside=x), _rows("du", du, self.inputs, beside=x)
        y = x @ self.C.T
        if self.y0 is not None:
            y += self.y0
        if self.CH is not None:
            y += _bilinear(self.CH.reshape(self.outputs, self.order, self.order), x, x)
        if self.CN is not None:
            y += _bilinear(self.CN.transpose(1, 0, 2), u, x)
        if self.D is not None:
            y += u @ self.D.T
        if self.Duu is not None:
            y += _bilinear(self.Duu.reshape(self.outputs, self.inputs, self.inputs), u, u)
        if self.Ddot is not None:
            y += du @ self.Ddot.T
        return y

    def velocity(self, x: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """The velocity that a state stands for: v_steady + V x + Omega u.

        Parameters
        ----------
        x : array of shape (r,) or (k, r)
            One state, or one in each row.
        u : array of shape (m,) or (k, m), optional
            The input, which matters only if B2 ≠ 0.

        Returns
        -------
        ndarray of shape (n_v,) or (k, n_v)
            The physical velocity, in the order of the user's matrices.
        """
        if self.V is None:
            raise InputError("this model has no basis V, so it cannot rebuild the velocity")
        x = _rows("x", x, self.order)
        u = _rows("u", u, self.inputs, beside=x)
        velocity = x @ self.V.T
        if self.v_steady is not None:
            velocity += self.v_steady
        if self.Omega is not None:
            velocity += u @ self.Omega.T
        return velocity


def _history_column(name: str, column: ArrayLike) -> np.ndarray:
    if not isinstance(name, str) or name in ("", ".") or "/" in name:
        raise InputError(f"history cannot have a column named {name!r}. Use a plain word")
    array = np.asarray(column)
    if array.ndim == 0 or array.dtype.kind not in "biufc":
        raise InputError(f"history[{name!r}] must be an array of numbers, one entry for each sweep")
    return array


def _rows(name: str, values: ArrayLike | None, width: int, beside: np.ndarray | None = None) -> np.ndarray:
    """A vector of `width` entries or rows of them, and as many rows as `beside` has."""
    array = np.zeros(width) if values is None else np.atleast_1d(real_array(name, values))
    if width == 1 and beside is not None and array.shape == beside.shape[:-1]:
        array = array[..., None]
    leading = array.shape[:-1] if beside is None else beside.shape[:-1]
    if array.shape not in ((width,), (*leading, width)):
        raise InputError(f"{name} has shape {array.shape}, but must have shape {(*leading, width)}")
    return np.broadcast_to(array, (*leading, width))


def _bilinear(forms: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ forms[i] right, for each form i and each row of `left` and `right`."""
    return np.stack([((left @ form) * right).sum(axis=-1) for form in forms], axis=-1)
