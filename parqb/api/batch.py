"""The ranks and memory of this job, or of one that has not been submitted, and what to ask Slurm for."""

import math
from typing import Any, NamedTuple

from parqb.errors import InputError
from parqb.parallel.machine import Resources, node_memory, own_cores, resources
from parqb.parallel.runtime import Comm
from parqb.solvers.choice import USABLE_MEMORY

_MARGIN = 1.05


class Allocation(NamedTuple):
    """The ranks that a plan is for, and what they have."""

    ranks: int
    share: Resources
    node_bytes: int


def own_allocation(comm: Comm) -> Allocation:
    return Allocation(comm.size, resources(comm), comm.bcast(node_memory()))


def future_allocation(comm: Comm, ranks: int, ranks_per_node: int | None) -> Allocation:
    """Nodes with the memory of rank 0's, and by default as many ranks on each as it has cores."""
    if ranks_per_node is not None and ranks_per_node > ranks:
        raise InputError(f"{ranks_per_node} ranks a node are more than the {ranks} rank(s) of the whole job")
    cores, memory = comm.bcast((len(own_cores()), node_memory()))
    nodes = math.ceil(ranks / (ranks_per_node or cores))
    return Allocation(ranks, Resources(1.0, memory // math.ceil(ranks / nodes), nodes), memory)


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
