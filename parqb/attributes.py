"""HDF5 attributes, however the writer's language stores them."""

from typing import Any

import numpy as np


def attribute(node: Any, name: str) -> Any:
    """A Python value, or None."""
    return plain_value(node.attrs.get(name))


def plain_value(value: Any) -> Any:
    """A Python value. C, Fortran and MATLAB write arrays of one entry, bytes and padded text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.rstrip(" \0") if isinstance(value, str) else value


def text_attribute(node: Any, name: str) -> str:
    """Empty if there is none."""
    value = attribute(node, name)
    return "" if value is None else str(value)
