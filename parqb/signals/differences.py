"""Slopes of functions that only give values."""

from collections.abc import Callable

import numpy as np

_FIRST_STEP = 2.0**-6
_HALVINGS = 24
_HIGHEST_ORDER = 6
_TOLERANCE = 1e-10


def one_sided_slope(function: Callable[[float], float | np.ndarray], t: float) -> np.ndarray:
    """The slope on the right of t, or on the left where the function ends at t."""
    here = np.asarray(function(t))
    try:
        return _extrapolate(function, t, here, direction=1.0)
    except (ValueError, ArithmeticError, IndexError):
        return _extrapolate(function, t, here, direction=-1.0)


def _extrapolate(
    function: Callable[[float], float | np.ndarray], t: float, here: np.ndarray, direction: float
) -> np.ndarray:
    """Richardson's table over halving steps, which finds the function's time scale by itself."""
    best, best_error = np.zeros_like(here), np.inf
    previous: list[np.ndarray] = []
    # An irrational first step keeps a periodic signal from looking constant on the first few.
    step = direction * max(_FIRST_STEP, abs(t) * 1e-8) / np.sqrt(2)
    for _ in range(_HALVINGS):
        row = [(function(t + step) - here) / ((t + step) - t)]
        for order, coarser in enumerate(previous[: _HIGHEST_ORDER - 1], start=1):
            row.append(row[-1] + (row[-1] - coarser) / (2**order - 1))
        size = np.abs(row[-1]).max()
        rounding = 16 * np.finfo(float).eps * (np.abs(here).max() + abs(t) * size) / abs(step)
        if len(row) > 3:
            error = np.abs(row[-1] - previous[-1]).max() + rounding
            if error < best_error:
                best, best_error = row[-1], error
            if best_error <= max(_TOLERANCE * size, 2 * rounding):
                break
        previous = row
        step /= 2
    return best
