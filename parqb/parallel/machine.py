"""The cores and memory that this job may use."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import ThreadpoolController

from parqb.parallel.runtime import MPI, Comm

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@dataclass(frozen=True)
class Resources:
    """The tightest share over all nodes, so that every rank plans alike."""

    cores_per_rank: float
    bytes_per_rank: int


def _own_cores() -> set[int]:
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


def node_memory() -> int:
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits()])


def resources(comm: Comm) -> Resources:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores = len(set().union(*node.allgather(_own_cores()))) / node.size
    memory = node_memory() // node.size
    node.Free()
    return Resources(comm.allreduce(cores, op=MPI.MIN), comm.allreduce(memory, op=MPI.MIN))


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class BlasThreads:
    """One BLAS thread a rank, and the spare cores for large products. The user's own setting wins."""

    def __init__(self, comm: Comm) -> None:
        # A sub-communicator cannot see which cores the job's other ranks use.
        whole_job = comm.size == MPI.COMM_WORLD.size
        self.spare = max(1, min(int(resources(comm).cores_per_rank), len(_own_cores()))) if whole_job else 1
        self._pools = None if any(map(os.environ.get, _THREAD_VARIABLES)) else ThreadpoolController()

    @contextmanager
    def limited(self, threads: int = 1) -> Iterator[None]:
        if self._pools is None:
            yield
            return
        with self._pools.limit(limits=threads, user_api="blas"):
            yield
