"""How the solver farm would lay out a rank count, restated without PETSc. A test keeps the two alike."""

from collections.abc import Sequence

import numpy as np

ASSUMED_EXPONENT = {"direct": 0.5, "fieldsplit": 0.9}
"""A group of g ranks solves g to this power times as fast as one rank."""


def usual_groups(solver: str, order: int, ranks: int, n_v: int) -> int:
    """The group count that `parqb reduce` chooses when memory is no concern."""
    pairs = (order + 1) // 2
    limits = [ranks, pairs]
    if solver != "direct":
        limits.append(max(pairs // 2, -(-20_000 * ranks // n_v)))
    return min(limits)


def even_groups(ranks: int, groups: int) -> tuple[int, ...]:
    return tuple((k + 1) * ranks // groups - k * ranks // groups for k in range(groups))


def speeds(group_sizes: Sequence[int], exponent: float) -> np.ndarray:
    return np.array(group_sizes, float) ** exponent


def span(shifts: int, group_speeds: np.ndarray) -> float:
    """When the last group finishes, if whole shifts are dealt and each takes one rank one unit of time."""
    finishes = np.arange(1, shifts + 1)[:, None] / group_speeds
    return float(np.sort(finishes, axis=None)[shifts - 1])
