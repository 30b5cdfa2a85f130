"""A formula in t as a signal."""

import math
from typing import Any, NoReturn

import numpy as np

from parqb.errors import InputError
from parqb.signals.function import one_sided_slope
from parqb.signals.operations import Operation
from parqb.signals.outline import Outline, scan_times, time_resolution
from parqb.signals.parser import evaluate, parse, quoted

_SCAN_POINTS = 2048
_MOST_POINTS = 4 * 10**6
# Bisection follows a smooth feature down to this share of the time span.
_NARROWEST_PULSE = 1e-9


class Formula:
    """Evaluated in floating point throughout: 9^9^9 overflows at once, and 1/(1 + exp(1000)) is 0."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.program = parse(text)

    def value(self, t: float) -> float:
        result = float(self._run(np.float64(t)))
        if not math.isfinite(result):
            self._refuse(t)
        return result

    def values(self, t: np.ndarray) -> np.ndarray:
        result = np.empty((len(t), 1))
        result[:, 0] = self._run(t)
        if not (finite := np.isfinite(result)).all():
            self._refuse(t[finite.argmin()])
        return result

    def slope(self, t: float) -> float:
        return float(self.slopes(np.array([t], float))[0, 0])

    def slopes(self, t: np.ndarray) -> np.ndarray:
        """The chain rule, carried along with the values. None is the slope of a number."""
        values: list[Any] = []
        slopes: list[Any] = []
        with np.errstate(all="ignore"):
            for instruction in self.program:
                if isinstance(instruction, Operation):
                    top, slope = slice(-instruction.arity, None), None
                    if any(part is not None for part in slopes[top]):
                        parts = [0.0 if part is None else part for part in slopes[top]]
                        moving = (parts[0] != 0) | (parts[-1] != 0)
                        slope = np.where(moving, instruction.slope(*values[top], *parts), 0.0)
                    slopes[top], values[top] = [slope], [instruction.value(*values[top])]
                else:
                    is_time = isinstance(instruction, str)
                    values.append(t if is_time else instruction)
                    slopes.append(1.0 if is_time else None)
        result = np.zeros(len(t)) + (0.0 if slopes[0] is None else slopes[0])
        # The chain rule meets 0 · ∞ in formulas such as t*sqrt(t) at 0, whose slope exists.
        for k in np.flatnonzero(~(np.isfinite(values[0]) & np.isfinite(result))):
            result[k] = one_sided_slope(self.value, t[k])
        return result[:, None]

    def check_covers(self, t_start: float, t_end: float) -> None:
        """Sample the span, then close in on the largest value: at a pole it never stops growing."""
        peaks = []
        for count in (4001, 201, 201, 201, 201, 201):
            times = np.linspace(t_start, t_end, count)
            sizes = np.broadcast_to(np.abs(self._run(times)), count)
            if not np.isfinite(sizes).all():
                self._refuse(times[np.argmin(np.isfinite(sizes))])
            top = int(np.argmax(sizes))
            peaks.append(float(sizes[top]))
            t_start, t_end = times[max(top - 1, 0)], times[min(top + 1, count - 1)]
        if peaks[-1] > 100 * peaks[-4]:
            self._refuse(t_start)

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """Bisect wherever an operation changes its branch or its phase.

        That finds each switch to rounding, and leaves samples ever closer to the centre of each pulse.
        """
        scan = scan_times(times[0], times[-1], _SCAN_POINTS)
        resolution, narrowest = time_resolution(times[0], times[-1]), _NARROWEST_PULSE * np.ptp(times)
        points = self._survey(scan)
        left, right = points[:, :-1], points[:, 1:]
        samples, breaks, count = [points[:2]], [np.zeros(0)], 0
        while left.size:
            widths, switches = right[0] - left[0], left[2] != right[2]
            located = widths <= resolution / 4
            breaks.append(right[0, switches & located])
            split = ~located & (switches | ((left[3] != right[3]) & (widths > narrowest)))
            if (count := count + int(split.sum())) > _MOST_POINTS:
                raise InputError(
                    f"the formula {quoted(self.text)} switches or oscillates too often to be followed up to "
                    f"t = {times[-1]:g}. Shorten the run, slow the signal, or use `fixed_steps=True`"
                )
            left, right = left[:, split], right[:, split]
            middle = self._survey((left[0] + right[0]) / 2)
            samples.append(middle[:2].copy())
            left, right = np.hstack([left, middle]), np.hstack([middle, right])
        t, values = np.hstack(samples)
        # Bisection may hit a removable singularity, such as that of sin(t-1)/(t-1).
        order = np.flatnonzero(np.isfinite(values))
        order = order[np.argsort(t[order])]
        return Outline(t[order], values[order, None], np.concatenate(breaks))

    def _survey(self, t: np.ndarray) -> np.ndarray:
        """Four rows: t, the values, and checksums of all operations' branches and of their phases."""
        rows = np.zeros((4, len(t)))
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for place, instruction in enumerate(self.program):
                if isinstance(instruction, Operation):
                    top = slice(-instruction.arity, None)
                    for row, label in ((2, instruction.branch), (3, instruction.phase)):
                        if label is not None and any(np.ndim(argument) for argument in stack[top]):
                            rows[row] += label(*stack[top]) / (place + np.pi)
                    stack[top] = [instruction.value(*stack[top])]
                else:
                    stack.append(t if isinstance(instruction, str) else instruction)
        rows[0], rows[1], rows[2:] = t, stack[0], np.nan_to_num(rows[2:])
        return rows

    def _run(self, t: np.float64 | np.ndarray) -> Any:
        return evaluate(self.program, {"t": t})

    def _refuse(self, t: float) -> NoReturn:
        raise InputError(
            f"the formula {quoted(self.text)} is not finite at t = {t:g}. "
            "Look for a division by zero, an overflow, or a root or logarithm of a negative number"
        )
