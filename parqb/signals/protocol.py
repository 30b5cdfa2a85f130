"""What every kind of signal provides."""

from typing import Protocol

import numpy as np


class Source(Protocol):
    """A signal for one input, or for several at once: it gives a number or a vector."""

    def value(self, t: float) -> float | np.ndarray: ...

    def slope(self, t: float) -> float | np.ndarray: ...

    def check_covers(self, t_start: float, t_end: float) -> None: ...
