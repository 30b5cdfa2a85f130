"""The preconditioners to try, from the cheapest to the strongest, and which of them a shift starts with."""

import os
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from parqb.errors import InputError
from parqb.parallel.machine import rank_memory
from parqb.parallel.matrices import nonzeros
from parqb.parallel.runtime import MPI, Comm, PETSc
from parqb.solvers.fieldsplit.maps import PREFIX
from parqb.solvers.pencil import Pencil

SMALL = 500
"""Up to this many velocities, exact sub-solves cost no more than rough ones."""

SHORT_ROW = 48
"""Quadratic elements have fewer entries in a row than this in 2D, and more in 3D."""

PLANAR_ROW = 24
"""The mean row is shorter than this in 2D, where one more level of ILU fill costs little and gains much."""

_SCHUR_KINDS = ("cahouet_chabard", "lsc")


@dataclass(frozen=True)
class Preconditioner:
    name: str
    schur: str
    restart: int
    iterations: int
    multigrid: bool = False
    upwind: bool = False
    fill: int = 0
    exact: bool = False


PRECONDITIONERS = (
    Preconditioner("multigrid", "cahouet_chabard", restart=40, iterations=200, multigrid=True),
    Preconditioner("upwind", "lsc", restart=80, iterations=400, multigrid=True, upwind=True),
    Preconditioner("ilu", "lsc", restart=80, iterations=400, fill=1),
    Preconditioner("exact", "lsc", restart=400, iterations=1000, exact=True),
)


def choice(name: str, default: str, choices: tuple[str, ...]) -> str:
    """The value of one of parqb's own options in PETSc's database."""
    value = PETSc.Options().getString(PREFIX + name, default)
    if value not in choices:
        raise InputError(f"-{PREFIX}{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def is_planar(comm: Comm, E: csr_matrix, entries: int) -> bool:
    """By a rank's rows of E and all `entries` of σE − A. In 3D, short rows may be the majority too."""
    longest = comm.allreduce(int(np.diff(E.indptr).max(initial=0)), op=MPI.MAX)
    return entries < PLANAR_ROW * E.shape[1] and longest <= SHORT_ROW


def _factors_fit(pencil: Pencil) -> bool:
    """Whether LU factors of the velocity block, by a rough estimate, take under half of the memory."""
    entries, size = nonzeros(pencil.E if pencil.A is None else pencil.A), pencil.velocity.size
    fill = 0.6 * size ** (1 / 3) if entries > SHORT_ROW * size else 10
    # Other groups share the node, and cannot be asked.
    share = rank_memory(min(MPI.COMM_WORLD.size, os.cpu_count() or 1))
    return 16 * fill * entries < pencil.comm.allreduce(share) / 2


class Preconditioners:
    """Small shifts are the hard ones, so what one shift needed serves all that are not much larger."""

    def __init__(self, pencil: Pencil, reach: dict[str, float]) -> None:
        names = tuple(preconditioner.name for preconditioner in PRECONDITIONERS)
        first = names.index(choice("start", names[-1 if pencil.velocity.size <= SMALL else 0], names))
        last = names.index(choice("stop", names[-1 if _factors_fit(pencil) else -2], names))
        multigrid = choice("velocity_multigrid", "true", ("true", "false")) == "true"
        self._allowed = [
            replace(
                preconditioner,
                schur=choice("schur", preconditioner.schur, _SCHUR_KINDS),
                multigrid=preconditioner.multigrid and multigrid,
            )
            for preconditioner in PRECONDITIONERS[first : max(first, last) + 1]
        ]
        self.first = self._allowed[0]
        self._reach = reach

    def start(self, shift: complex) -> Preconditioner:
        needed = [
            preconditioner
            for preconditioner in self._allowed
            if abs(shift) <= self._reach.get(preconditioner.name, -1.0)
        ]
        return needed[-1] if needed else self.first

    def next_stronger(self, preconditioner: Preconditioner) -> Preconditioner | None:
        return next(iter(self._allowed[self._allowed.index(preconditioner) + 1 :]), None)

    def remember(self, shift: complex, preconditioner: Preconditioner) -> None:
        self._reach[preconditioner.name] = max(self._reach.get(preconditioner.name, 0.0), 2 * abs(shift))
