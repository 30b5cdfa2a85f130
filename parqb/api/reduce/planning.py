"""The layout of a reduction: solver, groups, expected memory, and what to ask Slurm for."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parqb.api.reduce.result import bases_are_small
from parqb.api.reduce.saving import streams
from parqb.errors import InputError
from parqb.kernels import loading
from parqb.parallel.hdf5 import PIECE_BYTES
from parqb.parallel.machine import Resources, node_memory, own_cores, resources
from parqb.parallel.matrices import nonzeros
from parqb.parallel.qr import fits_root
from parqb.parallel.runtime import Comm
from parqb.parallel.shares import OPERATIONS_A_SECOND, even_offsets, recycler_share, serial_share
from parqb.reducers.interface import Reducer
from parqb.reducers.options import Options
from parqb.rom.file import check_export_size
from parqb.solvers.choice import ENTRY_BYTES, USABLE_MEMORY, matrix_bytes, real_copy_bytes
from parqb.solvers.pencil import Pencil
from parqb.solvers.plan import Plan, plan_farm
from parqb.system.distributed import DistributedSystem
from parqb.system.quadratic.element import ElementQuadratic
from parqb.system.quadratic.sparse import SparseQuadratic

_PROCESS_BYTES = 200 * 2**20
_NUMBA_BYTES = 100 * 2**20
_MOST_FREED_BYTES = 150 * 2**20
"""What the allocator of a rank keeps of freed arrays, which are at most as large as the matrices."""
_TENSOR_COPIES = 5
_MATRIX_COPIES = 40
_NUMBERING_BYTES = 24
"""What every rank holds for each unknown of the whole system."""
_PROJECTOR_COPIES = 3
"""The constraint's scaled rows, and their Gram matrix with its solver, in units of A21."""
_CELL_BYTES = 1200
"""Of H in element form: a cell's unknowns and geometry, and the kernels' tables of them."""
_CHECKPOINT_BASES = 6
_MARGIN = 1.05


class Allocation(NamedTuple):
    """The ranks that a plan is for, and what they have."""

    ranks: int
    share: Resources
    node_bytes: int

    @classmethod
    def of_job(cls, comm: Comm) -> "Allocation":
        return cls(comm.size, resources(comm), comm.bcast(node_memory()))

    @classmethod
    def of_future_job(cls, comm: Comm, ranks: int, ranks_per_node: int | None) -> "Allocation":
        """Nodes with the memory of rank 0's, and by default as many ranks on each as it has cores."""
        if ranks_per_node is not None and ranks_per_node > ranks:
            raise InputError(
                f"{ranks_per_node} ranks a node are more than the {ranks} rank(s) of the whole job"
            )
        cores, memory = comm.bcast((len(own_cores()), node_memory()))
        nodes = math.ceil(ranks / (ranks_per_node or cores))
        return cls(ranks, Resources(1.0, memory // math.ceil(ranks / nodes), nodes), memory)


def check_order(system: DistributedSystem, options: Options, allocation: Allocation) -> None:
    """Refuse an order, or a number of groups, that this system and these ranks cannot have."""
    order, ranks, free = options.order or 0, allocation.ranks, system.n_v - system.n_p
    if order > free:
        raise InputError(
            f"the order {order} is above n_v − n_p = {free}, the number of states that the system has. "
            f"Give an `order` of at most {free}"
        )
    memory = allocation.share.bytes_per_rank
    what, needed = "r × r matrices", 8 * _MATRIX_COPIES * order**2
    if system.H is not None:
        what, needed = "r³ tensor", 8 * _TENSOR_COPIES * order**3
    if needed > memory:
        raise InputError(
            f"the order {order} is too large: its {what} would need {needed / 2**30:.3g} GiB of memory "
            f"on each rank, which has {memory / 2**30:.3g} GiB. Lower `order`"
        )
    if options.output is not None:
        check_export_size(options.output, system.n_v, order)
    if options.groups is not None and options.groups > ranks:
        raise InputError(
            f"`groups={options.groups}` is more than the {ranks} rank(s). Lower it, or use mpiexec"
        )


@dataclass(frozen=True)
class Planner:
    """Plans one reduction. `returns_bases` is False for a caller that wants them in the model's file only."""

    system: DistributedSystem
    reducer: Reducer
    options: Options
    allocation: Allocation
    returns_bases: bool

    def _other_bytes(self, pencil: Pencil, order: int, vectors: int) -> int:
        """What all ranks together hold besides the shifted solvers."""
        system = self.system
        others = [system.A11, *system.N, *([] if system.viscous is None else [system.viscous.A])]
        matrices = matrix_bytes(pencil) + ENTRY_BYTES * sum(map(nonzeros, others))
        matrices += real_copy_bytes(pencil, self.allocation.ranks)
        matrices += _PROJECTOR_COPIES * ENTRY_BYTES * nonzeros(system.A21)
        compiled = system.H is not None and loading.wanted(system.comm, system.H.is_large(order))
        tensor = (30 + 28 * compiled) * system.H.nonzeros if isinstance(system.H, SparseQuadratic) else 0
        if isinstance(system.H, ElementQuadratic):
            tensor = _CELL_BYTES * system.H.cell_count
        per_rank = _PROCESS_BYTES + _NUMBERING_BYTES * system.n_v
        per_rank += _NUMBA_BYTES * (compiled or real_copy_bytes(pencil, 1) > 0)
        per_rank += 0 if system.H is None else 32 * order**3
        kept_by_malloc = min(matrices, self.allocation.ranks * _MOST_FREED_BYTES)
        return (
            8 * system.n_v * vectors + matrices + tensor + kept_by_malloc + self.allocation.ranks * per_rank
        )

    def plan(self, pencil: Pencil) -> Plan:
        options, footprint = self.options, self.reducer.footprint(self.system, self.options)
        usable = USABLE_MEMORY * self.allocation.share.bytes_per_rank

        def planned(solver: str, vectors: int) -> Plan:
            return plan_farm(
                pencil,
                footprint.shifts,
                self._other_bytes(pencil, footprint.order, vectors),
                solver=solver,
                groups=options.groups,
                bytes_per_rank=usable if options.memory is None else options.memory * 2**30,
                ranks=self.allocation.ranks,
                bytes_a_group=8 * self.system.n_v * footprint.vectors_a_group,
                transposes=footprint.transposes,
            )

        plan = planned(options.solver, footprint.vectors)
        if plan.solver == "direct" or not footprint.spared_by_krylov:
            return plan
        return planned(plan.solver, footprint.vectors - footprint.spared_by_krylov)

    def describe(self, plan: Plan, order: int | None = None) -> dict[str, Any]:
        """The layout as the report has it, for the footprint's order until the model's is known."""
        system, (ranks, share, node_bytes) = self.system, self.allocation
        n_v, order = system.n_v, order or self.reducer.footprint(system, self.options).order
        running = ranks == system.comm.size
        gathers = not streams(self.options.output) or (
            self.returns_bases and bases_are_small(n_v, order, ranks)
        )
        recycles = "plain" in self.reducer.uses and not self.options.plain
        root_bytes, operations = (recycler_share if recycles else serial_share)(ranks, n_v, order)
        return {
            "n_v": n_v,
            "n_p": system.n_p,
            "inputs": system.inputs,
            "outputs": system.outputs,
            "order": order,
            "ranks": ranks,
            "nodes": share.nodes,
            "cores_per_rank": share.cores_per_rank,
            "rows_by_rank": system.velocity.counts if running else np.diff(even_offsets(n_v, ranks)).tolist(),
            "solver": plan.solver,
            "groups": plan.groups,
            "group_sizes": list(plan.group_sizes),
            "kept_shifts": plan.kept_shifts,
            "qr": "rank 0" if fits_root(n_v, order, ranks) else "TSQR",
            "expected_bytes_per_rank": plan.expected_bytes_per_rank,
            "usable_bytes_per_rank": plan.usable_bytes_per_rank,
            "root_bytes": root_bytes,
            "root_seconds_per_sweep": 2 * operations / OPERATIONS_A_SECOND,
            "checkpoint_bytes": 8 * _CHECKPOINT_BASES * n_v * order * ("checkpoint" in self.reducer.uses),
            "gathers_bases": gathers,
            "model_bytes": 32 * n_v * order if gathers else min(PIECE_BYTES, 8 * n_v * order // ranks),
            "node_bytes": node_bytes,
        }


def memory_warnings(layout: dict[str, Any]) -> list[str]:
    """What may not fit, in a layout from `Planner.describe`."""
    names = "expected_bytes_per_rank", "usable_bytes_per_rank", "root_bytes", "model_bytes", "node_bytes"
    expected, usable, root, model, node = (layout[name] / 2**30 for name in names)
    found = []
    if expected > usable:
        remedies = "fewer `groups`, or " * (layout["groups"] > 1)
        remedies += "`solver='fieldsplit'`, or " * (layout["solver"] == "direct")
        found.append(
            f"a rank may need {expected:.3g} GiB, more than the {usable:.3g} GiB planned for. If the job "
            f"runs out of memory, use {remedies}more nodes"
        )
    if root > (1 - USABLE_MEMORY) * node:
        found.append(
            f"rank 0 may need another {root:.3g} GiB to orthogonalise, and its node has {node:.3g} GiB in "
            "all. Lower `order`, or use `plain`"
        )
    if model > (1 - USABLE_MEMORY) * node:
        found.append(
            f"at the end rank 0 needs another {model:.3g} GiB for the bases, and its node has {node:.3g} GiB "
            "in all. Give an `output` that ends in .h5, to which they go piece by piece"
        )
    return found


def sbatch_head(layout: dict[str, Any]) -> list[str]:
    """The resources under which a job chooses this layout again."""
    per_node = math.ceil(layout["ranks"] / layout["nodes"])
    expected, usable = layout["expected_bytes_per_rank"], layout["usable_bytes_per_rank"]
    # More than the plan was offered might let the job choose another layout.
    planned = min(_MARGIN * expected, max(expected, usable)) / USABLE_MEMORY
    memory = max(per_node * planned, per_node * expected + layout["root_bytes"] + layout["model_bytes"])
    settings = {
        "nodes": layout["nodes"],
        "ntasks": layout["ranks"],
        "ntasks-per-node": per_node,
        "mem": f"{int(memory) // 2**20}M",
    }
    return [f"#SBATCH --{name}={value}" for name, value in settings.items()]
