"""The duration and the bandwidth that suit a system, where the user gives none."""

import numpy as np

from parqb.rom.model import ReducedModel

_ROLL_OFF = 0.1
_TIME_CONSTANTS = 10.0
"""A rough model misses the very slowest mode, so this is nearer five of the true ones."""
_RADIANS = (4 * np.pi, 20 * np.pi)
"""A run has at least two periods of the bandwidth, and need not have more than ten."""


def _rounded(value: float) -> float:
    """Few digits make it the same number on any number of ranks."""
    return float(f"{value:.2g}")


def _slowest_rate(model: ReducedModel) -> float:
    return max(float(np.abs(model.poles().real).min()), 1e-300)


def default_bandwidth(model: ReducedModel, duration: float | None) -> float:
    """The frequency beyond which the gain stays below a tenth of its peak, unless a run would then have
    too many periods. A lightly damped peak is always within it."""
    sizes = abs(model.poles())
    lowest = max(sizes.min() / 10, 1e-6 * sizes.max()) if duration is None else 1 / duration
    frequencies = np.geomspace(lowest or 1.0, 30 * max(sizes.max(), lowest or 1.0), 200)
    resolvents = (lowest + 1j * frequencies[:, None, None]) * model.E - model.A
    gains = np.linalg.norm(model.C @ np.linalg.solve(resolvents, model.B[None]), axis=(1, 2))
    roll_off = frequencies[np.flatnonzero(gains >= _ROLL_OFF * gains.max())[-1]]
    affordable = _RADIANS[1] / (duration or _TIME_CONSTANTS / 2 / _slowest_rate(model))
    return _rounded(min(roll_off, max(affordable, 2 * frequencies[gains.argmax()], roll_off / 30)))


def default_duration(model: ReducedModel, bandwidth: float) -> float:
    """Long enough for the slowest mode to settle, or just a few periods if that is out of reach."""
    settling, (least, most) = _TIME_CONSTANTS / _slowest_rate(model), np.divide(_RADIANS, bandwidth)
    return _rounded(np.clip(settling, least, most) if settling < 3 * most else 2 * least)
