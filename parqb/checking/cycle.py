"""The oscillation that a flow, or a model, keeps up without an input."""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

_HARMONICS = 3
_PERIODS = 3
"""A cycle is measured on the last periods of a run."""
_SETTLED = 0.01
"""The most that a settled cycle's amplitude changes from one period to the next."""


def _fourier(y: np.ndarray, interval: float, frequency: float) -> tuple[np.ndarray, float]:
    """The mean square of each output's oscillation, by a short Fourier series; and what that leaves."""
    angles = np.outer(frequency * interval * np.arange(len(y)), np.arange(1, _HARMONICS + 1))
    waves = np.column_stack([np.ones(len(y)), np.cos(angles), np.sin(angles)])
    coefficients = np.linalg.lstsq(waves, y, rcond=None)[0]
    return (coefficients[1:] ** 2).sum(axis=0) / 2, float(np.linalg.norm(y - waves @ coefficients))


def cycle_of(y: np.ndarray, interval: float, guess: float) -> dict[str, Any] | None:
    """The frequency near `guess` at the end of the outputs y [time, output], and each one's amplitude.

    An amplitude is √2 times the root mean square about the mean. None if there is no such oscillation.
    """
    period = int(np.ceil(2 * np.pi / (guess * interval)))
    length = max(_PERIODS * period, 6 * _HARMONICS)
    if len(y) < length + period or not np.isfinite(y).all():
        return None
    last, candidates = y[-length:], guess * np.geomspace(0.7, 1.4, 41)
    best = int(np.argmin([_fourier(last, interval, frequency)[1] for frequency in candidates]))
    bounds = candidates[[max(best - 1, 0), min(best + 1, len(candidates) - 1)]]
    frequency = minimize_scalar(
        lambda value: _fourier(last, interval, value)[1], bounds=bounds, options={"xatol": 1e-7 * guess}
    ).x
    squares, rest = _fourier(last, interval, frequency)
    if not rest < 0.3 * np.linalg.norm(last - last.mean(axis=0)):
        return None
    earlier = _fourier(y[-length - period : -period], interval, frequency)[0]
    settled = bool(abs(np.sqrt(earlier.sum() / squares.sum()) - 1) < _SETTLED)
    return {"frequency": float(frequency), "amplitudes": np.sqrt(2 * squares).tolist(), "settled": settled}
