"""The arrays of a reduced model: their names, their shapes, and the checks on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack

from parqb.errors import InputError
from parqb.names import are_given, checked_names, numbered
from parqb.rom.poles import eigenvalues

REQUIRED = ("E", "A", "B", "C")
# r states, m inputs, p outputs, n_v velocity unknowns, d space dimensions.
# The first array that has a size fixes it.
AXES = {
    "A": ("r", "r"),
    "E": ("r", "r"),
    "B": ("r", "m"),
    "C": ("p", "r"),
    "H": ("r", "r²"),
    "N": ("m", "r", "r"),
    "Buu": ("r", "m²"),
    "f": ("r",),
    "x0": ("r",),
    "y0": ("p",),
    "CH": ("p", "r²"),
    "CN": ("m", "p", "r"),
    "D": ("p", "m"),
    "Duu": ("p", "m²"),
    "Ddot": ("p", "m"),
    "reynolds": ("3",),
    "A_visc": ("r", "r"),
    "B_visc": ("r", "m"),
    "f_visc": ("r",),
    "C_visc": ("p", "r"),
    "D_visc": ("p", "m"),
    "y_visc": ("p",),
    "V": ("n_v", "r"),
    "W": ("n_v", "r"),
    "v_steady": ("n_v",),
    "Omega": ("n_v", "m"),
    "coordinates": ("n_v", "d"),
    "components": ("n_v",),
}
NAMES = {"input_names": "u", "output_names": "y"}
"""The fields that hold text, and the letter with which they are numbered by default."""


@dataclass(kw_only=True, eq=False, repr=False)
class ModelArrays:
    """The data of a `ReducedModel`, which its time stepping, its files and its exports build on."""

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
    input_names: Sequence[str] = ()
    output_names: Sequence[str] = ()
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
        for (key, letter), count in zip(NAMES.items(), (self.inputs, self.outputs), strict=True):
            names = getattr(self, key)
            # Numbered names follow the sizes, so that a copy may have fewer inputs or outputs.
            is_numbered = names is None or (isinstance(names, tuple) and not are_given(names, letter))
            setattr(self, key, numbered(letter, count) if is_numbered else checked_names(key, names, count))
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

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
        >>> rom.poles()
        array([-2.+0.j])
        """
        poles = eigenvalues(inverse_mass(self.E) @ self.A)
        return np.sort(poles)[::-1].copy()


Model = TypeVar("Model", bound=ModelArrays)


def with_arrays(model: Model, arrays: Mapping[str, Any]) -> Model:
    """`dataclasses.replace`, for names that only the run can tell."""
    return replace(model, **arrays)


def _history_column(name: str, column: ArrayLike) -> np.ndarray:
    if not isinstance(name, str) or name in ("", ".") or "/" in name:
        raise InputError(f"history cannot have a column named {name!r}. Use a plain word")
    array = np.asarray(column)
    if array.ndim == 0 or array.dtype.kind not in "biufc":
        raise InputError(f"history[{name!r}] must be an array of numbers, one entry for each sweep")
    return array


def checked_shapes(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    """The shapes, refused unless they fit one model. A vector may come as a row or a column."""
    for name in REQUIRED:
        if name not in shapes:
            raise InputError(f"{name} is missing. A reduced model needs E, A, B and C")
    sizes = {"3": 3}
    checked = {}
    for name, axes in AXES.items():
        if name not in shapes:
            continue
        shape = shapes[name]
        if len(axes) == 1 and len(shape) == 2 and 1 in shape:
            shape = (shape[0] * shape[1],)
        if len(shape) == len(axes):
            for axis, size in zip(axes, shape, strict=True):
                sizes.setdefault(axis, size)
                sizes.setdefault(axis + "²", size**2)
        if shape != tuple(sizes.get(axis) for axis in axes):
            known = ", ".join(f"{axis} = {sizes[axis]}" for axis in dict.fromkeys(axes) if axis in sizes)
            raise InputError(
                f"{name} has shape {shapes[name]}, but must be {' × '.join(axes)}"
                + (f" with {known}" if known else "")
            )
        checked[name] = shape
    if sizes["r"] == 0:
        raise InputError("A is empty. A reduced model needs at least one state")
    return checked


def real_array(name: str, value: ArrayLike) -> np.ndarray:
    """`value` as a dense, finite float64 array, copied only if it must be."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)  # type: ignore[union-attr]
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        held = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise InputError(f"{name} holds {held}, but must hold real numbers")
    array = np.asarray(array, dtype=float, order="C")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def inverse_mass(E: np.ndarray) -> np.ndarray:
    """E⁻¹, refused where E is singular to working precision however its rows and columns are scaled."""
    rows, columns, _, _, _, zero_line = lapack.dgeequb(E)
    if not zero_line:
        scaled = rows[:, None] * E * columns
        factors, pivots, zero_pivot = lapack.dgetrf(scaled)
        if not zero_pivot and lapack.dgecon(factors, np.linalg.norm(scaled, 1))[0] > np.finfo(float).eps:
            return columns[:, None] * lapack.dgetri(factors, pivots)[0] * rows
    raise InputError("E is singular. A reduced model is an ODE, so its E must be invertible")
