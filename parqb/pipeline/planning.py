"""The layout of a reduction: solver, groups and expected memory."""

from typing import Any

from parqb.parallel.lifetime import owned
from parqb.parallel.machine import node_memory, resources
from parqb.parallel.matrices import nonzeros
from parqb.parallel.qr import fits_root
from parqb.pipeline.checks import checked_settings
from parqb.preparation.steady import linearised
from parqb.preparation.structure import pencil_of
from parqb.reduction import mixing, recycling
from parqb.reduction.settings import Settings
from parqb.solvers.choice import ENTRY_BYTES, USABLE_MEMORY, matrix_bytes
from parqb.solvers.pencil import Pencil
from parqb.solvers.plan import Plan, plan_farm
from parqb.system.qb_system import QBSystem
from parqb.system.sparse_quadratic import SparseQuadratic

_PROCESS_BYTES = 200 * 2**20
_SWEEP_BLOCKS = 16
_NUMBERING_BYTES = 24
"""What every rank holds for each unknown of the whole system."""


def _other_bytes(system: QBSystem, pencil: Pencil, settings: Settings) -> int:
    """What all ranks together hold besides the shifted solvers."""
    order = settings.order
    columns = _SWEEP_BLOCKS * order
    if not settings.plain:
        columns += 4 * (mixing.DEPTH + 3) * order + 7 * recycling.most_columns(order)
    matrices = matrix_bytes(pencil) + ENTRY_BYTES * sum(map(nonzeros, [system.A11, *system.N]))
    tensor = 30 * system.H.nonzeros if isinstance(system.H, SparseQuadratic) else 0
    per_rank = _PROCESS_BYTES + _NUMBERING_BYTES * system.n_v
    per_rank += 0 if system.H is None else 32 * order**3
    return 8 * system.n_v * columns + matrices + tensor + system.comm.size * per_rank


def plan_reduction(system: QBSystem, pencil: Pencil, settings: Settings) -> Plan:
    return plan_farm(
        pencil,
        settings.order,
        _other_bytes(system, pencil, settings),
        solver=settings.solver,
        groups=settings.groups,
        bytes_per_rank=None if settings.memory is None else settings.memory * 2**30,
    )


def describe(system: QBSystem, plan: Plan, order: int) -> dict[str, Any]:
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
            "runs out of memory, use fewer --groups, --solver fieldsplit or more nodes"
        )
    if model > (1 - USABLE_MEMORY) * node:
        found.append(
            f"at the end rank 0 needs another {model:.3g} GiB to write the bases, and its node has "
            f"{node:.3g} GiB in all. Use --checkpoint, and if that step fails, resume on a larger node"
        )
    return found


def preview(system: QBSystem, settings: Settings) -> dict[str, Any]:
    """The layout that a run would use, found without any solve."""
    settings = checked_settings(system, settings)
    jacobian = linearised(system, system.velocity.probe(0)[:, 0])  # Any velocity gives the pattern.
    with owned(jacobian):
        return describe(system, plan_reduction(system, pencil_of(system, jacobian), settings), settings.order)
