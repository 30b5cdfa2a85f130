"""The layout of a reduction: solver, groups and expected memory."""

from typing import Any

from parqb.api.options import RunOptions
from parqb.errors import InputError
from parqb.parallel.machine import node_memory, resources
from parqb.parallel.matrices import nonzeros
from parqb.parallel.qr import fits_root
from parqb.reducers.interface import Footprint
from parqb.solvers.choice import ENTRY_BYTES, USABLE_MEMORY, matrix_bytes
from parqb.solvers.pencil import Pencil
from parqb.solvers.plan import Plan, plan_farm
from parqb.system.distributed import DistributedSystem
from parqb.system.quadratic.sparse import SparseQuadratic

_PROCESS_BYTES = 200 * 2**20
_TENSOR_COPIES = 5
_MATRIX_COPIES = 40
_NUMBERING_BYTES = 24
"""What every rank holds for each unknown of the whole system."""


def check_order(system: DistributedSystem, options: RunOptions) -> None:
    """Refuse an order, or a number of groups, that this system and these ranks cannot have."""
    order, ranks, free = options.order or 0, system.comm.size, system.n_v - system.n_p
    if order > free:
        raise InputError(
            f"the order {order} is above n_v − n_p = {free}, the number of states that the system has. "
            f"Give an `order` of at most {free}"
        )
    memory = resources(system.comm).bytes_per_rank
    what, needed = "r × r matrices", 8 * _MATRIX_COPIES * order**2
    if system.H is not None:
        what, needed = "r³ tensor", 8 * _TENSOR_COPIES * order**3
    if needed > memory:
        raise InputError(
            f"the order {order} is too large: its {what} would need {needed / 2**30:.3g} GiB of memory "
            f"on each rank, which has {memory / 2**30:.3g} GiB. Lower `order`"
        )
    if options.groups is not None and options.groups > ranks:
        raise InputError(
            f"`groups={options.groups}` is more than the {ranks} rank(s). Lower it, or use mpiexec"
        )


def _other_bytes(system: DistributedSystem, pencil: Pencil, footprint: Footprint) -> int:
    """What all ranks together hold besides the shifted solvers."""
    order, _, columns = footprint
    matrices = matrix_bytes(pencil) + ENTRY_BYTES * sum(map(nonzeros, [system.A11, *system.N]))
    tensor = 30 * system.H.nonzeros if isinstance(system.H, SparseQuadratic) else 0
    per_rank = _PROCESS_BYTES + _NUMBERING_BYTES * system.n_v
    per_rank += 0 if system.H is None else 32 * order**3
    return 8 * system.n_v * columns + matrices + tensor + system.comm.size * per_rank


def plan_reduction(
    system: DistributedSystem, pencil: Pencil, footprint: Footprint, options: RunOptions
) -> Plan:
    return plan_farm(
        pencil,
        footprint.shifts,
        _other_bytes(system, pencil, footprint),
        solver=options.solver,
        groups=options.groups,
        bytes_per_rank=None if options.memory is None else options.memory * 2**30,
    )


def describe(system: DistributedSystem, plan: Plan, order: int) -> dict[str, Any]:
    return {
        "n_v": system.n_v,
        "n_p": system.n_p,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "order": order,
        "ranks": system.comm.size,
        "cores_per_rank": resources(system.comm).cores_per_rank,
        "rows_by_rank": system.velocity.counts,
        "solver": plan.solver,
        "groups": plan.groups,
        "group_sizes": list(plan.group_sizes),
        "kept_shifts": plan.kept_shifts,
        "qr": "rank 0" if system.comm.size == 1 or fits_root(system.velocity, order) else "TSQR",
        "expected_bytes_per_rank": plan.expected_bytes_per_rank,
        "usable_bytes_per_rank": plan.usable_bytes_per_rank,
        "model_bytes": 32 * system.n_v * order,
        "node_bytes": system.comm.bcast(node_memory()),
    }


def memory_warnings(layout: dict[str, Any]) -> list[str]:
    """What may not fit, in a layout from `describe`."""
    expected, usable, model, node = (
        layout[name] / 2**30
        for name in ("expected_bytes_per_rank", "usable_bytes_per_rank", "model_bytes", "node_bytes")
    )
    found = []
    if expected > usable:
        found.append(
            f"a rank may need {expected:.2g} GiB, more than the {usable:.2g} GiB planned for. If the job "
            "runs out of memory, use fewer `groups`, `solver='fieldsplit'` or more nodes"
        )
    if model > (1 - USABLE_MEMORY) * node:
        found.append(
            f"at the end rank 0 needs another {model:.3g} GiB to write the bases, and its node has "
            f"{node:.3g} GiB in all. Use `checkpoint`, and if that step fails, resume on a larger node"
        )
    return found
