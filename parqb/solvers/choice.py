"""Choosing a solver by expected time and memory, from the pattern of the matrices.

The constants are fitted to Taylor–Hood elements on one core. No choice depends on a clock.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parqb.parallel.machine import resources
from parqb.parallel.matrices import multiply, nonzeros, to_rows
from parqb.parallel.real_rows import copy_bytes
from parqb.parallel.runtime import COMPLEX, MPI, PETSc
from parqb.solvers import direct
from parqb.solvers.fieldsplit.memory import expected_bytes
from parqb.solvers.fieldsplit.preconditioners import is_planar
from parqb.solvers.fieldsplit.solver import FieldsplitSolver
from parqb.solvers.pencil import Pencil
from parqb.solvers.shifted import ShiftedSolver

USABLE_MEMORY = 0.6
"""The share of a rank's memory that a plan may fill."""

ENTRY_BYTES = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize

_MOST_LEVELS = 400
_SMALL = 8_000
_ANALYSIS, _ANALYSED_FROM_ENTRIES = "analysis", 5e6
"""With smaller factors, a wrong guess would cost less than MUMPS's analysis."""
_SPARE_ROOM = 1.1
"""For the pivots that the analysis cannot foresee."""
_PLANAR_COST = 3
"""In 2D a Krylov solve takes more iterations, and none is in a batch."""
_WORTH_OF_FACTORS = 2
"""Factors never stall, and make further solves cheap, so they may cost this much more than Krylov solves."""


@dataclass(frozen=True)
class Estimate:
    """For one copy of the operator, summed over its ranks."""

    solver: str
    seconds_per_shift: float
    """One set-up and its four solves, on one core."""
    shared_bytes: int
    bytes_per_shift: int
    overlap_bytes: int = 0
    """What each shift takes besides, where the copy has several ranks."""
    transposed_bytes: int = 0
    """What the first transposed solve adds to the shared part."""

    def shift_bytes(self, ranks: int) -> int:
        return max(1, self.bytes_per_shift + (self.overlap_bytes if ranks > 1 else 0))


def matrix_bytes(pencil: Pencil) -> int:
    return ENTRY_BYTES * sum(nonzeros(part) for part in (pencil.E, pencil.A, pencil.A12, pencil.A21) if part)


def real_copy_bytes(pencil: Pencil, ranks: int) -> int:
    """What the matrices take besides, on so many ranks, where compiled kernels multiply by them."""
    return sum(
        copy_bytes(pencil.comm, nonzeros(part), ranks)
        for part in (pencil.E, pencil.A, pencil.A12, pencil.A21)
        if part
    )


def _separator_size(pencil: Pencil) -> float:
    """Unknowns in a cut through the mesh: their number over its diameter, found by spreading a front."""
    velocity, comm = pencil.velocity, pencil.comm
    if velocity.size < _SMALL:
        return 1.5 * velocity.size**0.5
    numbers = np.arange(velocity.start, velocity.stop)
    weights = 2 + np.sin(numbers)
    # The fullest row lies inside the mesh. Another might be a decoupled boundary unknown.
    lengths = np.diff(
        (pencil.A if pencil.A and nonzeros(pencil.E) < 2 * velocity.size else pencil.E).getValuesCSR()[0]
    )
    own = (int(lengths.max()), velocity.start + int(lengths.argmax())) if len(lengths) else (0, 0)
    start = max(comm.allgather(own))[1]
    for _ in range(2):  # The second search starts at the far end of the first.
        front = numbers == start
        levels = 0
        if pencil.pressure.size:
            # In Stokes flow only the pressure joins the components, so the front starts in all of them,
            # unless a global constraint would put it everywhere at once.
            joined = multiply(pencil.A12, multiply(pencil.A21, front * weights)) != 0
            if comm.allreduce(int(joined.sum())) < velocity.size // 4:
                front, levels = front | joined, 1
        reached = front.copy()
        while levels < _MOST_LEVELS and comm.allreduce(bool(front.any()), op=MPI.LOR):
            far, levels = numbers[front].max(initial=0), levels + 1
            touched = sum(abs(multiply(part, front * weights)) for part in (pencil.E, pencil.A) if part)
            front = (touched > 0) & ~reached
            reached |= front
        start = comm.allreduce(int(far), op=MPI.MAX)
    return max(2.0, comm.allreduce(int(reached.sum())) / levels)


class _Fill(NamedTuple):
    """Of the factors of one shift."""

    entries: float
    operations: float


def _fill_by_separator(pencil: Pencil) -> _Fill:
    """Nested dissection of an even mesh. A graded one may have twice the entries, and ten times the work."""
    size, separator = pencil.velocity.size + pencil.pressure.size, _separator_size(pencil)
    return _Fill(min(6 * separator**2 + 20 * size * np.log2(separator + 1), size**2), 2.5 * separator**3)


def _fill_by_analysis(pencil: Pencil) -> _Fill | None:
    """The constraint keeps the result. Pencils that share it differ little in their fill."""
    if pencil.A21.getAttr(_ANALYSIS) is None:
        pencil.A21.setAttr(_ANALYSIS, [direct.analysis(pencil)])
    [found] = pencil.A21.getAttr(_ANALYSIS)
    return found and _Fill(_SPARE_ROOM * found[0], found[1])


def _estimate_direct(pencil: Pencil, fill: _Fill) -> Estimate:
    seconds, copy = 1e-3 + 1e-10 * fill.operations + 3e-8 * fill.entries, matrix_bytes(pencil)
    if COMPLEX:
        return Estimate("direct", seconds, 2 * copy, int(21 * fill.entries) + 2 * copy)
    # The real form of a complex shift has four entries for each, and its matrix is summed from three parts.
    return Estimate("direct", seconds, 12 * copy, int(42 * fill.entries) + 6 * copy)


def estimate_fieldsplit(pencil: Pencil) -> Estimate:
    entries = sum(nonzeros(part) for part in (pencil.A or pencil.E, pencil.A12, pencil.A21))
    planar = is_planar(pencil.comm, to_rows(pencil.E), nonzeros(pencil.A or pencil.E))
    seconds = 0.05 + 6e-7 * entries * (_PLANAR_COST if planar else 1)
    return Estimate("fieldsplit", seconds, *expected_bytes(pencil, planar))


def choose(pencil: Pencil, solver: str = "auto", total_bytes: float | None = None) -> Estimate:
    """The named solver's estimate, or for "auto" that of the one that suits the pencil and `total_bytes`."""
    if solver == "fieldsplit" or (solver == "auto" and not direct.available()):
        return estimate_fieldsplit(pencil)
    fill = _fill_by_separator(pencil)
    by_lu = _estimate_direct(pencil, fill)
    if pencil.velocity.size < _SMALL:
        return by_lu
    if total_bytes is None:
        total_bytes = USABLE_MEMORY * resources(pencil.comm).bytes_per_rank * pencil.comm.size
    by_krylov = estimate_fieldsplit(pencil)

    def suits(by_lu: Estimate) -> bool:
        fits = by_lu.shared_bytes + by_lu.bytes_per_shift <= total_bytes
        fast = by_lu.seconds_per_shift <= _WORTH_OF_FACTORS * by_krylov.seconds_per_shift
        return pencil.comm.bcast(bool(solver == "direct" or (fits and fast)))

    if suits(by_lu) and fill.entries > _ANALYSED_FROM_ENTRIES and direct.available():
        by_lu = _estimate_direct(pencil, _fill_by_analysis(pencil) or fill)
    return by_lu if suits(by_lu) else by_krylov


def make_solver(pencil: Pencil, solver: str = "auto", capacity: int = 1) -> ShiftedSolver:
    if solver == "auto":
        solver = choose(pencil).solver
    if solver == "direct":
        return direct.DirectSolver(pencil, capacity)
    return FieldsplitSolver(pencil, capacity)
