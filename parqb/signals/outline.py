"""What every kind of signal tells a time stepper: its values, where it breaks, and where it does anything."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Outline(NamedTuple):
    """Samples that show every feature of a signal, and the times at which a step has to end."""

    times: np.ndarray
    values: np.ndarray
    """One row for each of the increasing `times`."""
    breaks: np.ndarray


def time_resolution(t_start: float, t_end: float) -> float:
    """Times closer than this differ only by rounding."""
    return 16 * float(np.finfo(float).eps) * max(abs(t_start), abs(t_end))


@lru_cache(maxsize=8)
def scan_times(t_start: float, t_end: float, count: int) -> np.ndarray:
    """About `count` times, spaced unevenly so that no frequency can hide, and closer after the start."""
    cells = np.arange(count)
    shares = (cells + 0.5 * (cells**2 * _GOLDEN_RATIO % 1)) / count
    shares = np.concatenate([shares, 0.5 ** np.arange(1, 20) / count])
    times = np.unique(np.append(t_start + (t_end - t_start) * shares, t_end))
    times.flags.writeable = False
    return times


class Source(Protocol):
    """A signal for one input, or for several at once: it gives a number or a vector."""

    def value(self, t: float) -> float | np.ndarray: ...

    def slope(self, t: float) -> float | np.ndarray: ...

    def values(self, t: np.ndarray) -> np.ndarray:
        """A row for each of many times."""

    def slopes(self, t: np.ndarray) -> np.ndarray:
        """A row for each of many times."""

    def check_covers(self, t_start: float, t_end: float) -> None: ...

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """The signal from the first of `times` to the last. Kinks below `tol` of its range need no break."""
