"""How ranks form groups, and how shifts are dealt to them. Needs no MPI, so the cost model shares it."""

from collections.abc import Sequence

import numpy as np

from parqb.parallel.shares import even_offsets

SPEED_EXPONENT = {"direct": 0.5, "fieldsplit": 0.9}
"""A group of g ranks is taken to be g to this power times as fast as one rank."""

REFERENCE_SHIFTS = 4
"""How many shifts a round of the reference model solves with, at most."""
ENSEMBLE_SHIFTS = 16
"""Planned as for so many shifts, full runs have at most eight groups, which keeps their blocks wide."""

_SHIFTS_A_BATCH = 6
_ROWS_FOR_KRYLOV = 20_000


def most_groups(solver: str, order: int, ranks: int, n_v: int) -> int:
    """The group count that is fastest when memory is no concern. Ranks beyond it enlarge the groups."""
    shifts = (order + 1) // 2
    if solver == "direct":
        return min(ranks, shifts)
    # A group needs several shifts to fill a batch, and to even out the costs of Krylov solves. Larger
    # groups pay in messages, and in the rows by which the ranks' incomplete factors overlap.
    wanted = max(shifts // _SHIFTS_A_BATCH, -(-ranks * _ROWS_FOR_KRYLOV // n_v))
    return max(1, min(ranks, shifts, wanted))


def even_groups(ranks: int, groups: int) -> tuple[int, ...]:
    return tuple(np.diff(even_offsets(ranks, groups)).tolist())


def speeds(group_sizes: Sequence[int], exponent: float) -> np.ndarray:
    return np.array(group_sizes, float) ** exponent


def deal_by_cost(costs: np.ndarray, group_speeds: np.ndarray) -> np.ndarray:
    """The group for each task: the dearest first, each to the group that would finish it soonest."""
    loads, groups = np.zeros(len(group_speeds)), np.zeros(len(costs), int)
    for task in np.argsort(-costs, kind="stable"):
        groups[task] = np.argmin((loads + costs[task]) / group_speeds)
        loads[groups[task]] += costs[task]
    return groups


def span(shifts: int, group_speeds: np.ndarray) -> float:
    """When the last group finishes, if each shift takes one rank one unit of time."""
    loads = np.bincount(deal_by_cost(np.ones(shifts), group_speeds), minlength=len(group_speeds))
    return float((loads / group_speeds).max())
