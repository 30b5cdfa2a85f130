"""How work is divided among ranks. Imports no MPI, so the cost model uses it too."""

import numpy as np

TSQR_FAN_IN = 16
"""The most triangular factors that one rank stacks."""


def even_offsets(size: int, parts: int) -> np.ndarray:
    """Where each of `parts` nearly equal shares of `size` items begins, and where the last one ends."""
    return np.arange(parts + 1, dtype=np.int64) * size // parts
