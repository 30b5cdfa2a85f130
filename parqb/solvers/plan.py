"""How many groups of ranks solve side by side, and how many factorisations each keeps."""

from dataclasses import dataclass

from parqb.parallel.machine import resources
from parqb.solvers.choice import USABLE_MEMORY, Estimate, choose, matrix_bytes, real_copy_bytes
from parqb.solvers.grouping import even_groups, most_groups
from parqb.solvers.pencil import Pencil

_KRYLOV_SET_UP_BYTES = 2**29
"""The most that a rank spends on keeping preconditioners. Making one again costs about five iterations."""


@dataclass(frozen=True)
class Plan:
    estimate: Estimate
    group_sizes: tuple[int, ...]
    kept_shifts: int
    """How many set-ups a group keeps between the two stages of a sweep."""
    expected_bytes_per_rank: int
    usable_bytes_per_rank: int

    @property
    def solver(self) -> str:
        return self.estimate.solver

    @property
    def groups(self) -> int:
        return len(self.group_sizes)


def plan_farm(
    pencil: Pencil,
    order: int,
    other_bytes: int,
    *,
    solver: str = "auto",
    groups: int | None = None,
    bytes_per_rank: float | None = None,
    ranks: int | None = None,
    bytes_a_group: int = 0,
    transposes: bool = True,
) -> Plan:
    """`other_bytes` is what all ranks together hold besides the solvers: the system and the bases.

    Each group holds `bytes_a_group` more. `ranks` plans for another job than this one. `transposes`
    says whether there will be transposed solves.
    """
    ranks = ranks or pencil.comm.size
    usable = bytes_per_rank or USABLE_MEMORY * resources(pencil.comm).bytes_per_rank
    free = usable - other_bytes / ranks
    estimate = choose(pencil, solver, free * (ranks // (groups or 1)))
    copy = matrix_bytes(pencil)

    def fixed_bytes(count: int) -> int:
        real_copy = real_copy_bytes(pencil, ranks // count) if estimate.solver == "fieldsplit" else 0
        shared = estimate.shared_bytes + transposes * estimate.transposed_bytes
        return shared + bytes_a_group + (copy + real_copy if count > 1 else 0)

    def room_for_shifts(count: int) -> int:
        size = ranks // count
        return int((free * size - fixed_bytes(count)) // estimate.shift_bytes(size))

    if groups is None:
        counts = range(most_groups(estimate.solver, order, ranks, pencil.velocity.size), 0, -1)
        groups = next((count for count in counts if room_for_shifts(count) >= 1), 1)
    size = ranks // groups
    kept = min(room_for_shifts(groups), -(-order // groups) + 1, order)
    if estimate.solver == "fieldsplit":
        kept = min(kept, _KRYLOV_SET_UP_BYTES * size // estimate.shift_bytes(size))
        kept *= (
            estimate.bytes_per_shift > 0
        )  # Then only a retry has a set-up, and no memory is planned for it.
    kept = max(1, kept)
    group_bytes = fixed_bytes(groups) + kept * estimate.shift_bytes(size)
    return Plan(
        estimate,
        even_groups(ranks, groups),
        kept,
        int(other_bytes / ranks + group_bytes / size),
        int(usable),
    )
