"""What a formula may compute: each operation with its value and its slope in time.

At a kink or a jump both are those on the right, where time is heading.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Operation:
    """`value` takes the arguments; `slope` takes the arguments and then their slopes.

    `branch` numbers the smooth pieces of a switch. `phase` changes where a smooth operation may do something
    that is easily overlooked: at a zero of an argument, or at each quarter of a period.
    """

    arity: int
    value: Callable[..., Any]
    slope: Callable[..., Any]
    branch: Callable[..., Any] | None = None
    phase: Callable[..., Any] | None = None


def _signs(x: Any, y: Any = 0.0) -> Any:
    return (x >= 0) + 2.0 * (y >= 0)


def _quadrant(x: Any) -> Any:
    return np.floor(x / (np.pi / 2))


def _smooth(
    value: Callable[..., Any], derivative: Callable[..., Any], phase: Callable[..., Any] = _signs
) -> Operation:
    return Operation(1, value, lambda x, dx: derivative(x) * dx, phase=phase)


def _stepwise(value: Callable[..., Any]) -> Operation:
    return Operation(1, value, lambda x, dx: 0.0, branch=value)


def _power_slope(x: Any, y: Any, dx: Any, dy: Any) -> Any:
    # Terms that vanish are left out, or (t-1)^2 would take the logarithm of a negative number.
    through_base = np.where(y != 0, y * np.power(x, y - 1) * dx, 0.0)
    through_exponent = np.where(dy != 0, np.power(x, y) * np.log(x) * dy, 0.0)
    return through_base + through_exponent


def _slope_of_least(x: Any, y: Any, dx: Any, dy: Any) -> Any:
    return np.where(x == y, np.minimum(dx, dy), np.where(x < y, dx, dy))


CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}

NEGATE = Operation(1, np.negative, lambda x, dx: -dx)

OPERATORS = {
    "+": Operation(2, np.add, lambda x, y, dx, dy: dx + dy),
    "-": Operation(2, np.subtract, lambda x, y, dx, dy: dx - dy),
    "*": Operation(2, np.multiply, lambda x, y, dx, dy: dx * y + x * dy, phase=_signs),
    "/": Operation(2, np.divide, lambda x, y, dx, dy: (dx - x / y * dy) / y),
    "^": Operation(2, np.power, _power_slope, phase=_signs),
}

FUNCTIONS = {
    "sin": _smooth(np.sin, np.cos, _quadrant),
    "cos": _smooth(np.cos, lambda x: -np.sin(x), _quadrant),
    "tan": _smooth(np.tan, lambda x: np.cos(x) ** -2),
    "asin": _smooth(np.arcsin, lambda x: (1 - x * x) ** -0.5),
    "acos": _smooth(np.arccos, lambda x: -((1 - x * x) ** -0.5)),
    "atan": _smooth(np.arctan, lambda x: 1 / (1 + x * x)),
    "atan2": Operation(
        2,
        np.arctan2,
        lambda y, x, dy, dx: (x * dy - y * dx) / (x * x + y * y),
        branch=lambda y, x: (x < 0) * np.copysign(1.0, y),
        phase=_signs,
    ),
    "sinh": _smooth(np.sinh, np.cosh),
    "cosh": _smooth(np.cosh, np.sinh),
    "tanh": _smooth(np.tanh, lambda x: np.cosh(x) ** -2),
    "exp": _smooth(np.exp, np.exp),
    "log": _smooth(np.log, lambda x: 1 / x),
    "log2": _smooth(np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": _smooth(np.log10, lambda x: 1 / (x * np.log(10))),
    "sqrt": _smooth(np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": Operation(1, np.abs, lambda x, dx: np.where(x == 0, abs(dx), np.sign(x) * dx), branch=_signs),
    "sign": _stepwise(np.sign),
    "floor": _stepwise(np.floor),
    "ceil": _stepwise(np.ceil),
    "step": _stepwise(lambda x: np.heaviside(x, 1.0)),
    "min": Operation(2, np.minimum, _slope_of_least, branch=np.less),
    "max": Operation(
        2, np.maximum, lambda *parts: -_slope_of_least(*map(np.negative, parts)), branch=np.less
    ),
    "mod": Operation(2, np.mod, lambda x, y, dx, dy: dx - np.floor(x / y) * dy, branch=np.floor_divide),
    "pow": OPERATORS["^"],
}
_SYNONYMS = {
    "ln": "log",
    "heaviside": "step",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
}
FUNCTIONS |= {synonym: FUNCTIONS[name] for synonym, name in _SYNONYMS.items()}
