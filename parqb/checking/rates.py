"""The frequencies and the times that matter in a flow, from which a range takes its defaults."""

from typing import NamedTuple

import numpy as np

from parqb.linearised.dynamics import Dynamics
from parqb.parallel.matrices import multiply
from parqb.rom.model import ReducedModel
from parqb.solvers.farm import Farm

_ROLL_OFF = 0.1
_TIME_CONSTANTS = 10.0
"""A coarse model misses the very slowest mode, so this is nearer five of the true ones."""
_RADIANS = (4 * np.pi, 20 * np.pi)
"""A run has at least two periods of the bandwidth, and need not have more than ten."""

_FREQUENCY_RATIO, _MOST_FREQUENCIES, _MOST_INPUTS = 1.8, 20, 3
_PEAK = 1.3
"""A gain that rises by this factor above its slowest value has a peak."""
_TRANSITS, _GROWTH, _PERIODS = 4.0, 1e3, 4.0
"""A run lasts so many transits; or until a disturbance has grown by this factor, and these periods more."""
_WALL_BANDWIDTH = 3.0
"""A wall's boundary layer answers at any frequency, so there the band ends at this multiple of the peak's."""
_MOST_RADIANS = 2000.0
"""Of the bandwidth in a run. Near a bifurcation, the growth and the delay have no bound."""
_LOOSE = 1e-2


class Rates(NamedTuple):
    """Of the linearised flow."""

    resonance: float
    """The frequency of an unstable pair, or else that of the gain's peak. Zero if there is neither."""
    roll_off: float
    """The last frequency at which the gain is a tenth of its peak."""
    transit: float
    """The group delay at the peak: how long a disturbance takes to reach the outputs."""
    growth: float
    """The real part of an unstable eigenvalue, or zero."""
    is_open: bool
    """Whether it amplifies or carries disturbances, where a closed flow would only damp them."""


def oscillates(rightmost: complex | None) -> bool:
    """Whether a flow with this rightmost eigenvalue leaves its steady state for an oscillation."""
    return rightmost is not None and rightmost.real > 1e-6 * abs(rightmost.imag) > 0


class _Gain:
    """‖G(iω)‖ from solves at full size. Forces on a moving wall grow with ω, so there it is ‖w‖."""

    def __init__(self, dynamics: Dynamics, farm: Farm) -> None:
        self._dynamics, self._farm, B = dynamics, farm, dynamics.B
        if B.shape[1] > _MOST_INPUTS:
            B = B @ np.random.default_rng(0).standard_normal((B.shape[1], _MOST_INPUTS))
        self._B, self.known = B, dict[float, float]()
        self._at_peak = B

    def _solve(self, frequency: float | np.ndarray, block: np.ndarray) -> np.ndarray:
        # The small real part keeps the shifts off poles on the axis.
        return self._farm.solve_block((1e-3 + 1j) * frequency, block, tolerance=_LOOSE)

    def _size(self, X: np.ndarray) -> float:
        dynamics, parts = self._dynamics, np.hstack([X.real, X.imag])
        if dynamics.Ddot is None:
            return float(np.linalg.norm(dynamics.velocity.inner(dynamics.Ct, parts)))
        return float(np.sqrt(abs(np.trace(dynamics.velocity.inner(parts, multiply(dynamics.E, parts))))))

    def sample(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All frequencies so far, in order, and their gains."""
        X = self._solve(frequencies.repeat(self._B.shape[1]), np.tile(self._B, len(frequencies)))
        gains = self._dynamics.comm.bcast([self._size(x) for x in np.hsplit(X, len(frequencies))])
        if max(gains) > max(self.known.values(), default=-1.0):
            self._at_peak = np.hsplit(X, len(frequencies))[np.argmax(gains)].copy()
        self.known |= dict(zip(frequencies, gains, strict=True))
        return tuple(np.array(sorted(self.known.items())).T)

    def delay(self) -> float:
        """‖G'‖ / ‖G‖ where the gain is highest so far."""
        frequency, X = max(self.known, key=self.known.__getitem__), self._at_peak
        masses = multiply(self._dynamics.E, X.real) + 1j * multiply(self._dynamics.E, X.imag)
        return self._dynamics.comm.bcast(self._size(self._solve(frequency, masses)) / (self._size(X) or 1.0))


def _last_above(frequencies: np.ndarray, gains: np.ndarray, share: float) -> float:
    level = share * gains.max()
    pair = np.flatnonzero(gains >= level)[-1] + np.array([1, 0])
    if pair[0] == len(gains):
        return float(frequencies[-1])
    return float(np.exp(np.interp(np.log(level), np.log(gains[pair] + 1e-300), np.log(frequencies[pair]))))


def flow_rates(dynamics: Dynamics, farm: Farm, low: float, high: float, rightmost: complex | None) -> Rates:
    """From the gain between the frequencies `low` and `high`, and at that of `rightmost`. Collective."""
    gain, own = _Gain(dynamics, farm), 0.0 if rightmost is None else abs(rightmost.imag)
    high = max(high, 2 * own, 4 * low)
    count = min(int(np.log(high / low) / np.log(_FREQUENCY_RATIO)) + 2, _MOST_FREQUENCIES)
    frequencies, gains = gain.sample(np.r_[np.geomspace(low, high, count), [own][: int(own > low)]])
    growth = 0.0 if rightmost is None else max(rightmost.real, 0.0)
    if not gains.any():
        return Rates(own * oscillates(rightmost), high, 0.0, growth, False)
    if peaked := gains.max() > _PEAK * gains[0]:
        near = np.outer(
            [frequencies[gains.argmax()], _last_above(frequencies, gains, _ROLL_OFF)], [0.85, 1.2]
        )
        frequencies, gains = gain.sample(near.ravel())
    peak = float(frequencies[gains.argmax()])
    transit, roll_off = gain.delay(), _last_above(frequencies, gains, _ROLL_OFF)
    if dynamics.Ddot is not None and peaked:
        roll_off = min(roll_off, _WALL_BANDWIDTH * peak)
    carries = transit * _last_above(frequencies, gains, 0.5) > np.pi
    resonance = _rounded(own, 3) if oscillates(rightmost) else _rounded(peak * peaked)
    return Rates(resonance, roll_off, transit, growth, peaked or carries or oscillates(rightmost))


def _rounded(value: float, digits: int = 2) -> float:
    """Few digits make it the same number on any number of ranks."""
    return float(f"{value:.{digits}g}")


def _slowest_rate(model: ReducedModel) -> float:
    return max(float(np.abs(model.poles().real).min()), 1e-300)


def _closed_bandwidth(model: ReducedModel, duration: float | None) -> float:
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


def _closed_duration(model: ReducedModel, bandwidth: float) -> float:
    """Long enough for the slowest mode to settle, or just a few periods if that is out of reach."""
    settling, (least, most) = _TIME_CONSTANTS / _slowest_rate(model), np.divide(_RADIANS, bandwidth)
    return _rounded(np.clip(settling, least, most) if settling < 3 * most else 2 * least)


def never_settles(model: ReducedModel, rightmost: complex | None) -> bool:
    """Whether the system has a pole at zero, and the coarse `model`, which the inputs made, has it too."""
    sizes = abs(model.poles())
    return bool(sizes.min() <= 1e-5 * sizes.max() and abs(rightmost or sizes.min()) <= 1e-9 * sizes.max())


def searched_band(model: ReducedModel, duration: float | None) -> tuple[float, float]:
    """Where to look for a flow's rates, by a coarse model of it."""
    sizes = abs(model.poles())
    high = 3 * sizes.max() or 1.0
    return _rounded(max(min(float(sizes.min()), 1 / (duration or 1e-300)) / 3, 1e-5 * high)), _rounded(high)


def default_range(
    model: ReducedModel, rates: Rates, bandwidth: float | None, duration: float | None
) -> tuple[float, float]:
    """The bandwidth and the duration, where they are not given. The coarse `model` suits a closed flow."""
    if not rates.is_open:
        bandwidth = bandwidth or _closed_bandwidth(model, duration)
        return bandwidth, duration or _closed_duration(model, bandwidth)
    bandwidth = bandwidth or _rounded(rates.roll_off)
    periods = _PERIODS * 2 * np.pi / (rates.resonance or bandwidth)
    needed = max(_TRANSITS * rates.transit, _closed_duration(model, bandwidth))
    if rates.growth and rates.resonance:
        needed = np.log(_GROWTH) / rates.growth + periods
    return bandwidth, duration or _rounded(min(max(needed, periods), _MOST_RADIANS / bandwidth))
