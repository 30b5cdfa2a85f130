"""Reduced models as CasADi functions."""

import numpy as np

from parqb.errors import ParqbError
from parqb.rom.arrays import ModelArrays
from parqb.rom.quadratic_form import QuadraticMap

try:
    import casadi
except ImportError as error:
    raise ParqbError("this export needs CasADi. Install it with `pip install casadi`") from error


def _constant(matrix: np.ndarray) -> casadi.DM:
    """Dense, unless so few entries are left that a solver gains from their pattern."""
    dense = casadi.DM(matrix)
    return casadi.sparsify(dense) if 2 * np.count_nonzero(matrix) < matrix.size else dense


def _values(q: QuadraticMap, z: casadi.MX) -> casadi.MX:
    first, second, coefficients = q.monomials
    if not len(first):
        return casadi.MX.zeros(len(coefficients))
    return casadi.densify(_constant(coefficients) @ (z[first.tolist()] * z[second.tolist()]))


def to_function(model: ModelArrays) -> casadi.Function:
    """(x, u, u') ↦ (x', y)."""
    x, u, du = (
        casadi.MX.sym(name, size)
        for name, size in (("x", model.order), ("u", model.inputs), ("du", model.inputs))
    )
    rates = _values(QuadraticMap.of_rates(model), casadi.vertcat(x, u, 1))
    outputs = _values(QuadraticMap.of_outputs(model), casadi.vertcat(x, u, du, 1))
    function = casadi.Function("rom", [x, u, du], [rates, outputs], ["x", "u", "du"], ["dx", "y"])
    function.input_names, function.output_names = model.input_names, model.output_names
    return function
