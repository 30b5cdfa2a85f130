"""The least order whose model meets an error, where the error falls with the order only on the whole."""

import math
from collections.abc import Callable, Iterator


def ladder(most: int, first: int = 1) -> Iterator[int]:
    """Orders that grow by about a quarter, ending with `most`."""
    order = first
    while order < most:
        yield order
        order = max(order + 1, math.floor(1.25 * order))
    yield most


def least_order(error_of: Callable[[int], float], target: float, most: int) -> dict[int, float]:
    """The errors of all orders tried: up the ladder until one meets `target`, then those just below it."""
    errors = {}
    for order in ladder(most):
        errors[order] = error_of(order)
        if errors[order] <= target:
            break
    else:
        return errors
    near = [tried for tried, error in errors.items() if error <= 1.5 * target]
    lowest = max((tried for tried in errors if tried < min(near)), default=0) + 1
    for between in range(lowest, order):
        if between not in errors:
            errors[between] = error_of(between)
            if errors[between] <= target:
                break
    return errors
