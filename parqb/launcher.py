"""What the launcher says about this process. Reading it does not start MPI."""

import os
from typing import NamedTuple

from parqb.errors import InputError

OPEN_MPI_LAUNCHER = "Open MPI's mpiexec"
_VARIABLES = (
    (OPEN_MPI_LAUNCHER, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("an MPICH-style mpiexec", "PMI_RANK", "PMI_SIZE"),
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


class Launch(NamedTuple):
    launcher: str | None
    rank: int
    size: int


def launch() -> Launch:
    for launcher, rank, size in _VARIABLES:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return Launch(launcher, int(os.environ[rank]), int(os.environ[size]))
    return Launch(None, 0, 1)


def wrong_launcher(library: str) -> InputError:
    """A launcher from another MPI starts copies that each take themselves for the only rank."""
    started = launch()
    return InputError(
        f"{started.launcher} started {started.size} processes, but each would be rank 0 of 1: the launcher "
        f"does not belong to the MPI that parqb uses ({library}). Use that MPI's own mpiexec, which "
        "scripts/run puts first on the PATH, or give srun the right --mpi. In an interactive srun shell, "
        "start even one rank with a launcher"
    )
