"""The multigrid cycle in compiled kernels, for a block whose columns each have their own shift.

It works in single precision, and but for its coarsest level has nothing that depends on a shift.
"""

from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_matrix, vstack

from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout, total
from parqb.parallel.matrices import to_rows
from parqb.parallel.real_rows import RealRows
from parqb.parallel.runtime import MPI, Comm
from parqb.solvers import scalars
from parqb.solvers.fieldsplit.hierarchy import Hierarchy, Level

_FIRST_ANCHOR, _NEXT_ANCHORS = 0.005, (0.25, 1.0, 4.0, 16.0, 64.0)
"""As shares of a level's typical rate."""
_COARSE_BELOW = 0.04
"""Above this share of the typical rate, a solution is so local that the finest level alone is faster."""
_ROWS_A_RANK, _MOST_REPEATED_ROWS = 400, 4000
"""With fewer rows a rank, a level's four exchanges take longer than doing all its work on every rank."""
NO_UNDERFLOW = 1e-20 + 1e-20j
"""Added to a right-hand side of unit length. Arithmetic with smaller numbers can be far slower."""


class _Smoother:
    """A level's matrix, and restricted additive Schwarz with one layer of overlap.

    A transposed step is that method for the transposed matrix. A near block has the ghosts' rows too.
    """

    def __init__(self, level: Level, kernels: ModuleType, multiplies: bool) -> None:
        layout, rows, self._kernels = level.layout, level.both, kernels
        foreign = rows.indices[(rows.indices < layout.start) | (rows.indices >= layout.stop)]
        self._ghosts = ghosts = Halo(layout, np.unique(foreign))
        before, fetched = int(np.searchsorted(ghosts.wanted, layout.start)), ghosts.gather_sparse(rows)
        self._own = slice(before, before + layout.local_size)
        if layout.local_size < layout.size:
            near = np.insert(ghosts.wanted, before, np.arange(layout.start, layout.stop))
            rows = vstack([fetched[:before], rows, fetched[before:]], "csr")[:, near]
        self._factors = self._stable_factors(rows, level.typical_rate())
        self._rows = (
            kernels.ShiftedRows(rows[self._own] if fetched.shape[0] else rows) if multiplies else None
        )

    def _stable_factors(self, matrix: csr_matrix, rate: float) -> Any:
        """Where convection outweighs diffusion in a cell, substitution blows up at a small anchor."""
        if not rate:
            return self._kernels.BlendedFactors(matrix, 1.0)
        scales = abs(matrix.diagonal()) ** 0.5
        rhs = scales * np.random.default_rng(0).choice(np.array([-1, 1], np.float32), len(scales))
        rows, rhs = self._kernels.ShiftedRows(matrix), rhs[:, None].astype(np.complex64)
        for anchor in rate * np.array([_FIRST_ANCHOR, *_NEXT_ANCHORS]):
            factors, shifts = self._kernels.BlendedFactors(matrix, anchor), np.array([anchor])
            factors.solve(shifts, x := rhs.copy(), False)
            rows.subtract(shifts, x, left := rhs.copy(), False)
            if np.linalg.norm(left[:, 0] / scales) <= len(scales) ** 0.5:
                break
        return factors

    def _near(self, block: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
        near = self._kernels.aligned(len(block) + len(ghosts), block.shape[1], dtype=block.dtype, zeros=False)
        return np.concatenate([ghosts[: self._own.start], block, ghosts[self._own.start :]], out=near)

    def residual(self, shifts: np.ndarray, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> np.ndarray:
        assert self._rows is not None
        if not transpose:
            self._rows.subtract(shifts, self._near(x, self._ghosts.gather(x)), residual := rhs.copy(), False)
            return residual
        near = self._near(rhs, np.zeros((len(self._ghosts.wanted), rhs.shape[1]), rhs.dtype))
        self._rows.subtract(shifts, x, near, True)
        foreign = np.concatenate([near[: self._own.start], near[self._own.stop :]])
        return self._ghosts.scatter_add(foreign, near[self._own])

    def solve(self, shifts: np.ndarray, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        self._factors.solve(shifts, near := self._near(rhs, self._ghosts.gather(rhs)), transpose)
        return near[self._own]


class _Dense:
    """The coarsest level, which every rank has whole."""

    def __init__(self, level: Level, most_shifts: int) -> None:
        both = level.both.toarray().astype(complex)
        self._factors = lru_cache(most_shifts)(lambda shift: lapack.zgetrf(shift * both.real + both.imag)[:2])

    def solve(self, shifts: np.ndarray, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        x = np.empty_like(rhs)
        for shift in set(shifts.tolist()):
            own = shifts == shift
            x[:, own] = lapack.zgetrs(*self._factors(shift), rhs[:, own], trans=transpose)[0]
        return x


def _on_every_rank(comm: Comm, rows: csr_matrix) -> csr_matrix:
    return vstack(comm.allgather(rows), "csr")


class BlendedCycles:
    """On each level the coarse correction, then one step with `kernels.incomplete.BlendedFactors`.

    Every rank has the whole of each small level, so all of those together cost one sum over the ranks.
    It takes over the hierarchy.
    """

    def __init__(self, hierarchy: Hierarchy, kernels: ModuleType) -> None:
        levels, self._rate = hierarchy.levels, hierarchy.levels[0].typical_rate()
        self._comm = comm = levels[0].layout.comm
        self.widths: tuple[int, ...] = kernels.WIDTHS
        """The numbers of columns that it takes."""
        small = max(hierarchy.coarsest, min(_ROWS_A_RANK * comm.size, _MOST_REPEATED_ROWS))
        self._divided = 1 + sum(level.layout.size > small for level in levels[1:])
        """How many levels the ranks share out."""
        for level in levels[self._divided :]:
            level.layout, level.both = (
                Layout(MPI.COMM_SELF, level.layout.size),
                _on_every_rank(comm, level.both),
            )
        self._interpolations = []
        for place, matrix in enumerate(hierarchy.interpolations):
            rows = to_rows(matrix) if place < self._divided else _on_every_rank(comm, to_rows(matrix))
            self._interpolations.append(RealRows(rows, levels[place + 1].layout, kernels))
        hierarchy.destroy()
        self._solvers: list[_Smoother | _Dense] = []
        while levels:
            level = levels.pop(0)
            if self._solvers and level.layout.size <= hierarchy.coarsest:
                self._solvers.append(_Dense(level, self.widths[-1]))
            else:
                self._solvers.append(_Smoother(level, kernels, bool(levels)))

    def depth_for(self, shifts: np.ndarray) -> int:
        """The levels that repay their cost at these shifts. Without A, the matrix is a Laplacian."""
        return len(self._solvers) if abs(shifts).min() < _COARSE_BELOW * self._rate or not self._rate else 1

    def __call__(
        self, shifts: np.ndarray, rhs: np.ndarray, transpose: bool, depth: int, place: int = 0
    ) -> np.ndarray:
        solver = self._solvers[place]
        if place + 1 == depth or isinstance(solver, _Dense):
            return solver.solve(shifts, rhs, transpose)
        interpolate = self._interpolations[place].product
        coarse = interpolate(rhs, True)
        if place + 1 == self._divided:
            coarse = total(self._comm, coarse)
        x = interpolate(self(shifts, coarse, transpose, depth, place + 1), False)
        x += solver.solve(shifts, solver.residual(shifts, rhs, x, transpose), transpose)
        return x

    def set_up(self) -> None:
        """All is set up from the start."""

    def new_cycle(self) -> "BlendedCycle":
        return BlendedCycle(self)

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""


class BlendedCycle:
    """Stands in for a `Cycle`, with one shift for a vector in double precision or a block in single."""

    def __init__(self, cycles: BlendedCycles) -> None:
        self._cycles, self._shift = cycles, 0j

    def set_shift(self, shift: complex, *, fixed: bool = False, loose_tolerance: bool = False) -> None:
        self._shift = shift

    def __call__(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        shift = self._shift.conjugate() if transpose and scalars.width(self._shift) == 2 else self._shift
        if rhs.ndim == 2:
            shifts = np.full(rhs.shape[1], shift)
            return self._cycles(shifts, rhs, transpose, self._cycles.depth_for(shifts))
        x = self((rhs + NO_UNDERFLOW).astype(np.complex64)[:, None], transpose)[:, 0]
        return (x if np.iscomplexobj(rhs) else x.real).astype(rhs.dtype)

    def destroy(self) -> None:
        """It holds nothing of its own."""
