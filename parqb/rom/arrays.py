"""The arrays of a reduced model: their names, their shapes, and the checks on them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack

from parqb.errors import InputError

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
