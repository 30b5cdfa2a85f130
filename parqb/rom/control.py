"""Reduced models as python-control systems."""

import warnings
from typing import Any

import numpy as np

from parqb.errors import ParqbError, ParqbWarning
from parqb.rom.dynamics import StateEquation
from parqb.rom.equations import Equations


def _python_control(model: Equations) -> Any:
    try:
        import control
    except ImportError as error:
        raise ParqbError("this export needs python-control. Install it with `pip install control`") from error
    if not hasattr(control, "nlsys"):
        raise ParqbError(
            "this export needs python-control 0.10 or newer. Run `pip install --upgrade control`"
        )
    if model.Ddot is not None and model.Ddot.any():
        warnings.warn("python-control's systems have no term in u', so Ddot is left out", ParqbWarning, 4)
    return control


def to_state_space(model: Equations) -> Any:
    """The linear part (E⁻¹ A, E⁻¹ B, C, D), whose output is the deviation from y0."""
    equation = StateEquation(Equations(E=model.E, A=model.A, B=model.B, C=model.C))
    D = np.zeros((model.outputs, model.inputs)) if model.D is None else model.D
    return _python_control(model).ss(equation.A, equation.B, model.C, D, dt=0, remove_useless_states=False)


def to_nonlinear_system(model: Equations) -> Any:
    """The whole model, with its physical outputs."""
    equation = StateEquation(model)
    return _python_control(model).nlsys(
        lambda t, x, u, params: equation.derivative(np.asarray(x, float), np.asarray(u, float)),
        lambda t, x, u, params: model.output(x, u),
        states=model.order,
        inputs=model.inputs,
        outputs=model.outputs,
        dt=0,
    )
