"""A Python function of time as a signal, and the slope of a function that gives only values."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import copy

import numpy as np

from parqb.errors import InputError
from parqb.signals.outline import Outline, scan_times, time_resolution

_SCAN_POINTS = 8192

_FIRST_STEP = 2.0**-6
_HALVINGS = 24
_HIGHEST_ORDER = 6
_TOLERANCE = 1e-10

_PROBES = 8
_STENCIL = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12]) / 2
_DIFFERENCES = np.zeros((2, len(_STENCIL)))
"""The slope at 0 from the points up to 3, and from the whole numbers."""
_DIFFERENCES[1, [0, 2, 4, 6, 7, 8, 9]] = -49 / 20, 6, -15 / 2, 20 / 3, -15 / 4, 6 / 5, -1 / 6
_DIFFERENCES[0, :7] = 2 * _DIFFERENCES[1, _STENCIL % 1 == 0]


class Function:
    """Calls `function`, and checks that it gives one finite number, or `width` of them."""

    def __init__(self, function: Callable[[float], object], width: int) -> None:
        self._function = function
        self._width = width
        self._takes_arrays = True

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

    def values(self, t: np.ndarray) -> np.ndarray:
        """By one call if the function takes an array of times, and agrees with single calls at some."""
        if self._takes_arrays and len(t) > 4 * _PROBES:
            if (values := self._at_once(t)) is not None:
                return values
            self._takes_arrays = False
        return self._one_by_one(t)

    def _at_once(self, t: np.ndarray) -> np.ndarray | None:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error")
                result = np.asarray(self._function(t.copy()))  # type: ignore[arg-type]
        except Exception:  # It was written for one time. A true fault shows again there.
            return None
        if result.dtype.kind not in "biuf" or result.shape not in (
            t.shape,
            (1, len(t)),
            (self._width, len(t)),
        ):
            return None
        values = np.empty((self._width, len(t)))
        values[:] = result
        probes = np.arange(_PROBES) * (len(t) - 1) // (_PROBES - 1)
        probes[1:3] = values[0].argmax(), values[0].argmin()
        gaps = abs(self._one_by_one(t[probes]) - values.T[probes])
        return (
            values.T
            if np.isfinite(values).all() and (gaps <= 1e-13 * abs(values).max(axis=1)).all()
            else None
        )

    def _one_by_one(self, t: np.ndarray) -> np.ndarray:
        times = t.tolist()
        with suppress(ValueError):  # The results may differ in length.
            # A function may fill the same array or list in every call.
            results = np.array([y if isinstance(y, float) else copy(y) for y in map(self._function, times)])
            fits = results.dtype.kind in "biuf" and results.size in (len(t), len(t) * self._width)
            if fits and np.isfinite(results).all():
                return results.reshape(len(t), -1) + np.zeros(self._width)
        return np.array([self.value(time) + np.zeros(self._width) for time in times])

    def slopes(self, t: np.ndarray) -> np.ndarray:
        """Differences of sixth order on the right. `slope` decides where two step sizes disagree."""
        slopes, open_ = np.empty((len(t), self._width)), np.arange(len(t))
        step = max(_FIRST_STEP, abs(t).max() * 1e-6) / np.sqrt(2)
        for _ in range(3):
            # The function may end with the last time.
            if len(rows := open_[t[open_] + step * _STENCIL[-1] < t.max()]):
                near = self.values((t[rows, None] + step * _STENCIL).ravel()).reshape(
                    len(rows), len(_STENCIL), -1
                )
                fine, coarse = (_DIFFERENCES @ (near - near[:, :1])).transpose(1, 0, 2) / step
                agree = (abs(fine - coarse) <= 64 * _TOLERANCE * np.median(abs(fine), axis=0)).all(axis=1)
                slopes[rows[agree]], open_ = fine[agree], np.setdiff1d(open_, rows[agree])
            step /= 6
        for k in open_:
            slopes[k] = self.slope(float(t[k]))
        return slopes

    def check_covers(self, t_start: float, t_end: float) -> None:
        self._one_by_one(np.linspace(t_start, t_end, 33))

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """A scan, which includes `times`. A pulse that falls between all of its points stays unseen."""
        scan = np.union1d(scan_times(times[0], times[-1], _SCAN_POINTS), times)
        values = self.values(scan)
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
    """Richardson's table over halving steps, which finds the function's time scale by itself.

    The entry with the least estimated error counts, as in Ridders (Adv. Eng. Softw. 4, 1982).
    """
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
