"""An approximate inverse of σE − A for one shift, by PETSc: a multigrid cycle, or one level's factors."""

import numpy as np

from parqb.parallel.matrices import aij
from parqb.parallel.runtime import PETSc, destroy
from parqb.solvers import scalars
from parqb.solvers.fieldsplit.hierarchy import COARSE_SIZE, Hierarchy, Level
from parqb.solvers.fieldsplit.maps import Inverse, Product, petsc_is_tuned

_SLOW = 0.12
"""Up to this share of the finest level's least diagonal rate, a shift hardly changes its smoother."""
_SLOW_IF_LOOSE = 0.6
"""The same for a solve of a few iterations, which would cost less than a smoother of its own."""


def _incomplete(fill: int, ranks: int, fixed: bool) -> dict[str, object]:
    # Without overlap, the iterations grow with the ranks: by a quarter on two, and by half on six.
    options: dict[str, object] = {
        "pc_type": "asm" if ranks > 1 else "bjacobi",
        "sub_pc_type": "ilu",
        "sub_pc_factor_levels": fill,
    }
    # The overlapping block is a copy already. Any option of the user's might ask for fill, or for no overlap.
    if fixed and ranks > 1 and not fill and not petsc_is_tuned():
        options["sub_pc_factor_in_place"] = "true"
    return options


def _exact(size: int, ranks: int) -> dict[str, object]:
    options: dict[str, object] = {"pc_type": "lu"}
    mumps = PETSc.Sys.hasExternalPackage("mumps")
    if mumps:
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if ranks == 1 or (mumps and size > COARSE_SIZE):
        return options
    # Every rank factorises a small matrix for itself, which saves most of the messages of a solve.
    return {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in options.items()}


class _LevelSolver:
    """One level's matrix and factors. Later shifts have the first one's width, and keep the symbolic work."""

    def __init__(
        self, level: Level, shift: complex, name: str, options: dict[str, object], fixed: bool
    ) -> None:
        self._level, comm, width = level, level.layout.comm, scalars.width(shift)
        rows = level.rows(shift)
        self._matrix = aij(comm, rows, rows.shape[0])
        del rows
        self.product = Product(self._matrix, width, real_on=comm if fixed and not shift.imag else None)
        self.inverse = Inverse(self._matrix, width, name, options)
        self.inverse.set_up()

    def set_shift(self, shift: complex) -> None:
        rows = self._level.rows(shift)
        indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
        self._matrix.setValuesCSR(*indices, rows.data)
        self._matrix.assemble()
        del rows
        self.inverse.set_up()

    def destroy(self) -> None:
        destroy(self.inverse, self.product, self._matrix)


class Cycles:
    """What the cycles of all shifts share: the levels, and the finest level's smoother for slow shifts.

    It takes over the hierarchy. The last of several levels is factorised, and with `exact` a single one too.
    """

    def __init__(self, hierarchy: Hierarchy, fill: int, exact: bool) -> None:
        self.hierarchy, self.depth, self._fill = hierarchy, len(hierarchy.levels), fill
        self.exact = exact or self.depth > 1
        self.rate = hierarchy.levels[0].least_rate() if self.depth > 1 else 0.0
        self.interpolations = [
            Product(matrix, real_on=hierarchy.levels[0].layout.comm) for matrix in hierarchy.interpolations
        ]
        self._slow_smoother: _LevelSolver | None = None

    def is_slow(self, shift: complex, loose_tolerance: bool = False) -> bool:
        return abs(shift) < (_SLOW_IF_LOOSE if loose_tolerance else _SLOW) * self.rate

    def new_solver(self, place: int, shift: complex, fixed: bool = False) -> _LevelSolver:
        level, factorised = self.hierarchy.levels[place], self.exact and place == self.depth - 1
        ranks = level.layout.comm.size
        options = _exact(level.layout.size, ranks) if factorised else _incomplete(self._fill, ranks, fixed)
        suffix = "" if place == 0 else "_coarse" if factorised else "_levels"
        return _LevelSolver(level, shift, self.hierarchy.name + suffix, options, fixed)

    def slow_smoother(self) -> _LevelSolver:
        if self._slow_smoother is None:
            self._slow_smoother = self.new_solver(0, complex(_SLOW * self.rate / 16), fixed=True)
        return self._slow_smoother

    def set_up(self) -> None:
        if self.is_slow(0j):
            self.slow_smoother()

    def new_cycle(self) -> "Cycle":
        return Cycle(self)

    def destroy(self) -> None:
        destroy(self._slow_smoother, *self.interpolations, self.hierarchy)


class Cycle:
    """The solvers of all levels for one shift."""

    def __init__(self, cycles: Cycles) -> None:
        self._cycles = cycles
        self._shift: complex | None = None
        self._own: dict[int, _LevelSolver] = {}
        self._solvers: list[_LevelSolver] = []

    def set_shift(self, shift: complex, *, fixed: bool = False, loose_tolerance: bool = False) -> None:
        """All shifts of one cycle have the same width. A `fixed` one is the only one."""
        cycles, changed, self._shift = self._cycles, shift != self._shift, shift
        shares = cycles.is_slow(shift, loose_tolerance) and (changed or 0 not in self._own)
        if shares:
            destroy(self._own.pop(0, None))
        for place in range(shares, cycles.depth):
            if place not in self._own:
                self._own[place] = cycles.new_solver(place, shift, fixed)
            elif changed:
                self._own[place].set_shift(shift)
        self._solvers = [self._own.get(place) or cycles.slow_smoother() for place in range(cycles.depth)]

    def __call__(self, rhs: np.ndarray, transpose: bool, place: int = 0) -> np.ndarray:
        """The coarse correction, then one ILU step. Smoothing beforehand too saves next to no iterations."""
        solver = self._solvers[place]
        if place == len(self._solvers) - 1:
            return solver.inverse(rhs, transpose)
        interpolate = self._cycles.interpolations[place]
        x = interpolate(self(interpolate(rhs, True), transpose, place + 1))
        residual = solver.product(x, transpose)
        x += solver.inverse(np.subtract(rhs, residual, out=residual), transpose)
        return x

    def destroy(self) -> None:
        destroy(*self._own.values())
