"""Distributed systems, for tests of the layers below the public interface."""

from parqb.flows.cavity import cavity_rows
from parqb.io.layouts.sharing import rows_from_arrays
from parqb.parallel.runtime import MPI
from parqb.system.distributed import DistributedSystem


def from_arrays(comm=MPI.COMM_WORLD, **arrays):
    return DistributedSystem(rows_from_arrays(comm, arrays), comm)


def cavity(dimension, cells, reynolds=100.0, comm=MPI.COMM_WORLD):
    return DistributedSystem(cavity_rows(dimension, cells, reynolds, comm), comm)
