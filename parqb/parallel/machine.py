"""The cores and memory that this job may use."""

import ctypes
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import ThreadpoolController

from parqb.parallel.runtime import MPI, Comm

_THREAD_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}
"""What each BLAS reads besides OMP_NUM_THREADS."""


@dataclass(frozen=True)
class Resources:
    """The tightest share over all nodes, so that every rank plans alike."""

    cores_per_rank: float
    bytes_per_rank: int
    nodes: int


def own_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return set(os.sched_getaffinity(0))
    return set(range(os.cpu_count() or 1))


def _control_group_limits() -> Iterator[int]:
    """Batch systems and containers cap memory here; the cap may sit on any ancestor of our group."""
    listing = Path("/proc/self/cgroup")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            try:
                yield int(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text())
            except (OSError, ValueError):
                continue


def _slurm_limits() -> Iterator[int]:
    """What Slurm has allotted on this node, which not every site enforces. Zero stands for all there is."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0

    if mebibytes := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        yield mebibytes * 2**20


def _address_space_limits() -> Iterator[int]:
    """What `ulimit -v` leaves this process, after the mappings that take addresses but no memory."""
    limit, statistics = resource.getrlimit(resource.RLIMIT_AS)[0], Path("/proc/self/statm")
    if limit != resource.RLIM_INFINITY:
        mapped, resident = map(int, statistics.read_text().split()[:2]) if statistics.exists() else (0, 0)
        yield max(1, limit - (mapped - resident) * os.sysconf("SC_PAGE_SIZE"))


def node_memory() -> int:
    """The bytes that the job's ranks on this node may use together."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *_control_group_limits(), *_slurm_limits()])


def rank_memory(ranks_on_node: int) -> int:
    """The bytes that this rank may use."""
    return min([node_memory() // ranks_on_node, *_address_space_limits()])


def resources(comm: Comm) -> Resources:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores = len(set().union(*node.allgather(own_cores()))) / node.size
    memory, first = rank_memory(node.size), int(node.rank == 0)
    node.Free()
    return Resources(
        comm.allreduce(cores, op=MPI.MIN), comm.allreduce(memory, op=MPI.MIN), comm.allreduce(first)
    )


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def return_free_memory() -> None:
    """Give the system what this process has freed. glibc keeps it, and large arrays cannot reuse it."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


class BlasThreads:
    """One BLAS thread a rank, and the spare cores for large products. The user's setting for a BLAS wins."""

    def __init__(self, comm: Comm) -> None:
        # A sub-communicator cannot see which cores the job's other ranks use.
        whole_job = comm.size == MPI.COMM_WORLD.size
        self.spare = max(1, min(int(resources(comm).cores_per_rank), len(own_cores()))) if whole_job else 1
        pools = ThreadpoolController().select(user_api="blas")
        self.found = bool(pools.info())
        """False if threadpoolctl knows none of the loaded libraries, whose threads then stay as they are."""
        unset = [
            name
            for name in {pool["internal_api"] for pool in pools.info()}
            if not any(map(os.environ.get, ("OMP_NUM_THREADS", *_THREAD_VARIABLES.get(name, ()))))
        ]
        self._pools = pools.select(internal_api=unset)

    @contextmanager
    def limited(self, threads: int = 1) -> Iterator[None]:
        with self._pools.limit(limits=threads):
            yield
