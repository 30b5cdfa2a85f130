"""A Python function of time as a signal."""

from collections.abc import Callable

import numpy as np

from parqb.errors import InputError
from parqb.signals.differences import one_sided_slope
from parqb.signals.outline import Outline, scan_times, time_resolution

_SCAN_POINTS = 8192


class Function:
    """Calls `function`, and checks that it gives one finite number, or `width` of them."""

    def __init__(self, function: Callable[[float], object], width: int) -> None:
        self._function = function
        self._width = width

    def value(self, t: float) -> np.ndarray:
        result = np.asarray(self._function(t))
        if result.dtype.kind not in "biuf":
            raise InputError(f"the input function gives {result} at t = {t:g}. Return real numbers")
        if result.size not in (1, self._width):
            wanted = "one" if self._width == 1 else f"one, or one for each of the {self._width} inputs"
            raise InputError(f"the input function gives {result.size} values at t = {t:g}. Return {wanted}")
        if not np.isfinite(result).all():
            raise InputError(f"the input function is not finite at t = {t:g}. Return finite numbers")
        return result.astype(np.float64).ravel()

    def slope(self, t: float) -> np.ndarray:
        return one_sided_slope(self.value, t)

    def check_covers(self, t_start: float, t_end: float) -> None:
        for t in np.linspace(t_start, t_end, 33):
            self.value(float(t))

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """A scan, which includes `times`. A pulse that falls between all of its points stays unseen."""
        scan = np.union1d(scan_times(times[0], times[-1], _SCAN_POINTS), times)
        values = np.empty((len(scan), self._width))
        for row, t in zip(values, scan.tolist(), strict=True):
            row[:] = self.value(t)
        ranges = np.ptp(values, axis=0)
        if any((abs(self.value(scan[i]) - values[i]) > tol * ranges).any() for i in (len(scan) // 3, -2)):
            raise InputError(
                "the input function gives two values for one time. Give noise as an array of samples"
            )
        weights = 1 / np.where(ranges > 0, ranges, np.inf)
        changes = (abs(np.diff(values, axis=0)) * weights).max(axis=1)
        rates = np.pad(changes / np.diff(scan), 1)
        suspects = np.flatnonzero((rates[1:-1] > 3 * np.minimum(rates[:-2], rates[2:])) & (changes > tol))
        resolution = time_resolution(times[0], times[-1])
        jumps = [self._jump(scan[i], scan[i + 1], weights, resolution) for i in suspects]
        return Outline(scan, values, np.array([t for t in jumps if t is not None]))

    def _jump(self, left: float, right: float, weights: np.ndarray, resolution: float) -> float | None:
        """Bisect towards the larger change. Only at a jump does it fail to shrink."""
        before, after = self.value(left), self.value(right)
        whole = (abs(after - before) * weights).max()
        while right - left > resolution / 4:
            middle = (left + right) / 2
            value = self.value(middle)
            first, second = (abs(value - before) * weights).max(), (abs(after - value) * weights).max()
            if max(first, second) < whole / 10:
                return None
            if first > second:
                right, after = middle, value
            else:
                left, before = middle, value
        return right
