"""Samples joined by straight lines as a signal."""

import numpy as np

from parqb.errors import InputError
from parqb.signals.outline import Outline


class Samples:
    """`values` has a row for each of the increasing `times`. Beyond the ends, the end values hold."""

    def __init__(self, times: np.ndarray, values: np.ndarray, origin: str) -> None:
        self._times = times
        self._values = values
        self._slopes = np.diff(values, axis=0) / np.diff(times)[:, None]
        self._origin = origin

    def _interval(self, t: float) -> int:
        return min(max(int(self._times.searchsorted(t, side="right")) - 1, 0), len(self._slopes) - 1)

    def value(self, t: float) -> np.ndarray:
        t = min(max(t, self._times[0]), self._times[-1])
        i = self._interval(t)
        return self._values[i] + (t - self._times[i]) * self._slopes[i]

    def slope(self, t: float) -> np.ndarray:
        return self._slopes[self._interval(t)]

    def check_covers(self, t_start: float, t_end: float) -> None:
        first, last = self._times[0], self._times[-1]
        # Times that were summed, or kept in single precision, miss the end by rounding.
        slack = 1e-7 * (last - first)
        if t_start < first - slack or t_end > last + slack:
            raise InputError(
                f"{self._origin} runs from t = {first:.9g} to {last:.9g}, but t = {t_start:.9g} to "
                f"{t_end:.9g} is needed. Add samples, or shorten the run"
            )

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """A sample is a break unless it lies on the chord of its neighbours, as in a finely sampled curve."""
        knots = self._times[(self._times > times[0]) & (self._times < times[-1])]
        knots = np.concatenate([times[:1], knots, times[-1:]])
        values = np.column_stack([np.interp(knots, self._times, column) for column in self._values.T])
        share = ((knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2]))[:, None]
        off_chord = abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]))
        return Outline(knots, values, knots[1:-1][(off_chord > tol / 2 * np.ptp(values, axis=0)).any(axis=1)])
