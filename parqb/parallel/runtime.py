"""Starts MPI and PETSc, in the order that they need. Other modules import both from here."""

import sys
import warnings
from typing import Any

import numpy as np

from parqb.errors import ParqbError
from parqb.launcher import OPEN_MPI_LAUNCHER, launch, wrong_launcher

HOW_TO_GET_PETSC = (
    "parqb needs mpi4py, petsc4py and slepc4py for this. On Linux x86-64 with Python 3.12 or newer, run "
    "scripts/setup in a checkout of parqb, or install it with its extra: pip install '.[bundled]'. On a "
    "cluster, load the site's PETSc with its Python bindings. On Debian: apt install "
    "python3-petsc4py-complex python3-slepc4py-complex python3-mpi4py openmpi-bin"
)


def mpi_library() -> str:
    from mpi4py import MPI

    first_line = MPI.Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def _start_mpi() -> Any:
    """Refuses a launcher from another MPI, under which N copies would each do, and write, everything."""
    import mpi4py

    started = launch()
    if started.launcher == OPEN_MPI_LAUNCHER and started.size > 1 and "mpi4py.MPI" not in sys.modules:
        # Other libraries abort under this launcher with an obscure message, so look before starting.
        mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings(action="ignore"):
            from mpi4py import MPI
        if "Open MPI" not in MPI.Get_library_version():
            raise wrong_launcher(mpi_library())
        MPI.Init_thread()
    from mpi4py import MPI

    if started.size > 1 and MPI.COMM_WORLD.size == 1:
        raise wrong_launcher(mpi_library())
    return MPI


try:
    MPI = _start_mpi()
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    raise ParqbError(f"{error}. {HOW_TO_GET_PETSC}") from error

__all__ = ["COMPLEX", "MPI", "Comm", "Mat", "PETSc", "destroy", "mpi_library"]

COMPLEX = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))

Comm = Any
Mat = Any


def destroy(*objects: Any) -> None:
    """Destroy each object that is there. The garbage collector would not do it on all ranks at once."""
    for item in objects:
        if item is not None:
            item.destroy()
