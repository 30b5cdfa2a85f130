"""What a reduction returns."""

import platform
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy

from parqb.files import PathLike
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.runtime import PETSc, mpi_library
from parqb.rom.model import ReducedModel
from parqb.version import __version__

_MOST_REPLICATED_BYTES = 2**30


@dataclass(frozen=True)
class Result:
    """What `reduce` returns, on every rank.

    Attributes
    ----------
    rom : ReducedModel
        The model.
    converged : bool
        False if the method stopped short of its goal: a tolerance, or an error target.
    stable : bool
        Whether all poles of the model have a negative real part.
    iterations, full_sweeps : int
        TQB-IRKA's sweeps, and how many of them were at full size. Zero for the other methods.
    report : dict
        What the run did and what it cost, as the `report` file holds it.
    """

    rom: ReducedModel
    converged: bool
    stable: bool
    iterations: int
    full_sweeps: int
    report: dict[str, Any]


class _Replica(ReducedModel):
    """The model on a rank that has no bases. Saving here could only overwrite rank 0's whole file."""

    def save(self, path: PathLike) -> None:
        pass


def versions() -> dict[str, str]:
    return {
        "parqb": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc_scalars": np.dtype(PETSc.ScalarType).name,
        "petsc_indices": np.dtype(PETSc.IntType).name,
        "mpi": mpi_library(),
    }


def with_fields(rom: ReducedModel, dynamics: Dynamics, bases: Bases) -> ReducedModel:
    """Add what it takes to rebuild the velocity: on every rank if that is small, or else on rank 0."""
    comm, system = dynamics.comm, dynamics.system
    own = {"V": bases[0], "W": bases[1], "v_steady": dynamics.v_steady, "Omega": dynamics.Omega}
    own |= {"coordinates": system.coordinates, "components": system.components}
    whole: dict[str, Any] = {
        name: system.velocity.collect(rows) for name, rows in own.items() if rows is not None
    }
    if 16 * system.n_v * rom.order * comm.size <= _MOST_REPLICATED_BYTES:
        return replace(rom, **comm.bcast(whole))
    if comm.rank == 0:
        return replace(rom, **whole)
    return _Replica(**{field.name: getattr(rom, field.name) for field in fields(rom)})
