"""What a time stepper must know of a signal beforehand: where it breaks, and where it does anything."""

from typing import NamedTuple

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


def scan_times(t_start: float, t_end: float, count: int) -> np.ndarray:
    """About `count` times, spaced unevenly so that no frequency can hide, and closer after the start."""
    cells = np.arange(count)
    shares = (cells + 0.5 * (cells**2 * _GOLDEN_RATIO % 1)) / count
    shares = np.concatenate([shares, 0.5 ** np.arange(1, 20) / count])
    return np.unique(np.append(t_start + (t_end - t_start) * shares, t_end))
