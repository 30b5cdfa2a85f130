"""What every kind of signal provides."""

from typing import Protocol

import numpy as np

from parqb.signals.outline import Outline


class Source(Protocol):
    """A signal for one input, or for several at once: it gives a number or a vector."""

    def value(self, t: float) -> float | np.ndarray: ...

    def slope(self, t: float) -> float | np.ndarray: ...

    def check_covers(self, t_start: float, t_end: float) -> None: ...

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """The signal from the first of `times` to the last. Kinks below `tol` of its range need no break."""
