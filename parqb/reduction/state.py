"""What a part of the iteration hands to a checkpoint."""

from typing import Any, NamedTuple

import numpy as np


class Saved(NamedTuple):
    blocks: dict[str, np.ndarray]
    """Arrays whose first axis is this rank's velocity rows."""
    values: dict[str, Any]
    """Small things that JSON can hold, the same on every rank."""
