"""A Python function of time as a signal."""

from collections.abc import Callable

import numpy as np

from parqb.errors import InputError
from parqb.signals.differences import one_sided_slope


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
