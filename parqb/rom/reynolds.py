"""Models that are affine in θ = Re₀/Re − 1.

E x' = (the terms at Re₀) + θ (A_visc x + B_visc u + f_visc)
   y = (the terms at Re₀) + θ (C_visc x + D_visc u + y_visc)
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from parqb.errors import SolverError
from parqb.rom.equations import Equations
from parqb.rom.steady import steady_state

Model = TypeVar("Model", bound=Equations)

_EQUATIONS = (
    ("A", "B", "f", "H", "N", "Buu", "A_visc", "B_visc", "f_visc"),
    ("C", "D", "y0", "CH", "CN", "Duu", "C_visc", "D_visc", "y_visc"),
)
"""The names of like terms in the state equation, and in the output equation."""


def with_last_input_as_parameter(model: Model, reynolds: float, limits: tuple[float, float]) -> Model:
    """The family of a model whose last input is θ."""
    inputs, arrays = model.inputs - 1, dict[str, Any](reynolds=np.array([reynolds, *limits]))
    for _, B, _, _, N, Buu, A_visc, B_visc, f_visc in _EQUATIONS:
        if (term := getattr(model, B)) is not None:
            arrays[B], arrays[f_visc] = term[:, :-1], term[:, -1]
        if (term := getattr(model, N)) is not None:
            arrays[N], arrays[A_visc] = term[:-1] if term[:-1].any() else None, term[-1]
        if (term := getattr(model, Buu)) is not None:
            products = term.reshape(len(term), inputs + 1, inputs + 1)
            arrays[Buu] = products[:, :-1, :-1].reshape(len(term), -1)
            arrays[B_visc] = products[:, -1, :-1] + products[:, :-1, -1]
    return replace(model, Ddot=None if model.Ddot is None else model.Ddot[:, :-1], **arrays)


def _expanded(
    model: Equations, names: tuple[str, ...], x: np.ndarray, theta: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One equation's value at x for u = 0, and its derivatives there by x and by u."""
    A, B, f, H, N, _, A_visc, B_visc, f_visc = (getattr(model, name) for name in names)

    def at_theta(term: Any, viscous: Any, *shape: int) -> np.ndarray:
        return np.zeros(shape) + (0 if term is None else term) + (0 if viscous is None else theta * viscous)

    rows = len(A)
    by_x, by_u = at_theta(A, A_visc, *A.shape), at_theta(B, B_visc, rows, model.inputs)
    value = at_theta(f, f_visc, rows) + by_x @ x
    if H is not None:
        tensor = H.reshape(rows, len(x), len(x))
        value, by_x = value + tensor @ x @ x, by_x + tensor @ x + x @ tensor
    return value, by_x, by_u if N is None else by_u + (N @ x).T


def at_reynolds(model: Model, reynolds: float) -> Model:
    """The ordinary model about the family's own steady state at this Reynolds number."""
    assert model.reynolds is not None
    theta = model.reynolds[0] / reynolds - 1
    x = steady_state(lambda x, value: _expanded(model, _EQUATIONS[0], x, value)[:2], model.order, theta)
    if x is None:
        raise SolverError(f"the model has no steady state at Re = {reynolds:g}. Stay nearer to its range")
    (_, A, B), (y0, C, D) = (_expanded(model, names, x, theta) for names in _EQUATIONS)
    arrays: dict[str, Any] = dict.fromkeys(["reynolds", "f", *_EQUATIONS[0][-3:], *_EQUATIONS[1][-3:]])
    arrays |= {"A": A, "B": B, "y0": y0, "C": C, "D": D if D.any() else None}
    if model.V is not None and model.v_steady is not None:
        arrays["v_steady"] = model.v_steady + model.V @ x
    return replace(model, **arrays, settings=model.settings | {"at_reynolds": float(reynolds)})
