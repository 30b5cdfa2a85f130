"""How far the errors of the single steps have grown by the outputs of a whole run.

That error is about proportional to the tolerance, until it is as large as the motion itself. So a second run
at a looser tolerance, which takes far fewer steps, shows it magnified (Hairer, Nørsett and Wanner, Solving
Ordinary Differential Equations I, section II.12).
"""

from collections.abc import Callable

import numpy as np

from parqb.stepping.adaptive import TOLERANCES
from parqb.stepping.esdirk import BlowUp

HARMLESS = 1e-2
"""Relative to the outputs' motion."""

_MAGNIFICATIONS = (100.0, 10.0)
_LOOSEST, _PROPORTIONAL_UP_TO = 3e-2, 0.05
"""Long steps damp an oscillation, so a larger gap may be all that there was to lose."""
_ROUNDING, _CANCELLED = 1e-9, 1e-13


def global_error(y: np.ndarray, outputs_at: Callable[[float], np.ndarray], tol: float, gross: float) -> float:
    """An estimate of max |y − exact| / max |y − y(0)|, where `outputs_at` runs at a given tolerance.

    Where the looser runs are too far off to tell, a finer one decides. `gross` is the size that the outputs
    would have if nothing in them cancelled. Far below it they are rounding noise, and have no error to tell.
    """
    if not (motion := abs(y - y[0]).max()) > max(_ROUNDING * abs(y).max(), _CANCELLED * gross):
        return 0.0

    def gap(other: float) -> float:
        try:
            return float(abs(outputs_at(other) - y).max() / motion)
        except BlowUp:
            return np.inf

    for looser in sorted({min(tol * factor, _LOOSEST) for factor in _MAGNIFICATIONS}, reverse=True):
        if looser >= 3 * tol and (found := gap(looser)) <= _PROPORTIONAL_UP_TO:
            return found * tol / looser
    return gap(tol / 10)


def global_error_warning(error: float, tol: float) -> str | None:
    """None if that error is harmless, or no more than `tol` leads one to expect."""
    if error <= max(HARMLESS, 10 * tol):
        return None
    effect = f"the outputs may be {error:.0%} off" if error < 0.5 else "they may decide the outputs"
    return (
        f"the errors of the time steps grow along this run, and {effect}. Repeat it with a lower `tol`, such "
        f"as {max(tol / 1e3, TOLERANCES[0]):.0e}. In a chaotic run no tolerance helps for long"
    )
