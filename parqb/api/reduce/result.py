"""What a reduction returns."""

import platform
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy

from parqb.errors import ParqbWarning
from parqb.files import PathLike
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.runtime import PETSc, mpi_library
from parqb.rom.model import ReducedModel
from parqb.version import __version__

_MOST_REPLICATED_BYTES = 2**30
_SMALL_BYTES = 2**28


@dataclass(frozen=True)
class Result:
    """What `reduce` returns, on every rank.

    Attributes
    ----------
    rom : ReducedModel
        The model. If its bases are large and went to the `output` file, it lacks the arrays of n_v rows.
    converged : bool
        False if the method stopped short of its goal: a tolerance, or an error target.
    stable : bool
        Whether all poles of the model have a negative real part.
    iterations, full_sweeps : int
        TQB-IRKA's sweeps, and how many of them were at full size. Zero for the other methods.
    report : dict
        What the run did and what it cost, as the `report` file holds it.

    Examples
    --------
    >>> with parqb.QBSystem(A=[[-1.0, 0.0], [1.0, -2.0]], B=[[1.0], [0.0]], C=[[0.0, 1.0]]) as system:
    ...     result = parqb.reduce(system, 1)
    >>> result.rom.order, result.stable, result.report["method"]
    (1, True, 'tqb-irka')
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


class _Streamed(ReducedModel):
    """The model on rank 0, when its bases are in its file alone."""

    def save(self, path: PathLike) -> None:
        warnings.warn(
            f"{path} will lack the bases, which were too large to keep: they are in the run's `output` file",
            ParqbWarning,
            stacklevel=2,
        )
        super().save(path)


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


def velocity_rows(dynamics: Dynamics, bases: Bases) -> dict[str, np.ndarray]:
    """This rank's rows of the arrays that rebuild the velocity, by their names in the model."""
    system = dynamics.system
    own = {"V": bases[0], "W": bases[1], "v_steady": dynamics.v_steady, "Omega": dynamics.Omega}
    to_user = system.units.to_user
    own = {name: to_user(rows, test=name == "W") for name, rows in own.items() if rows is not None}
    own |= {"coordinates": system.coordinates, "components": system.components}
    return {name: rows for name, rows in own.items() if rows is not None}


def bases_are_small(n_v: int, order: int, ranks: int) -> bool:
    """Whether a result keeps its bases although they are in a file too."""
    return 16 * n_v * order <= max(_SMALL_BYTES, _MOST_REPLICATED_BYTES / ranks)


def _as(kind: type[ReducedModel], rom: ReducedModel) -> ReducedModel:
    return kind(**{field.name: getattr(rom, field.name) for field in fields(rom)})


def without_fields(rom: ReducedModel, dynamics: Dynamics) -> ReducedModel:
    """The model to return when its arrays of n_v rows go to its file alone."""
    return _as(_Replica if dynamics.comm.rank else _Streamed, rom)


def with_fields(rom: ReducedModel, dynamics: Dynamics, bases: Bases) -> ReducedModel:
    """Add what it takes to rebuild the velocity: on every rank if that is small, or else on rank 0."""
    comm, velocity = dynamics.comm, dynamics.system.velocity
    whole: dict[str, Any] = {
        name: velocity.collect(rows) for name, rows in velocity_rows(dynamics, bases).items()
    }
    if 16 * velocity.size * rom.order * comm.size <= _MOST_REPLICATED_BYTES:
        return replace(rom, **comm.bcast(whole))
    return _as(_Replica, rom) if comm.rank else replace(rom, **whole)
