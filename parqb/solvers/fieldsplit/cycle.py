"""An approximate inverse of σE − A for one shift: a multigrid cycle, or one level's factors."""

import numpy as np

from parqb.parallel.matrices import aij
from parqb.parallel.runtime import Mat, PETSc, destroy
from parqb.solvers import scalars
from parqb.solvers.fieldsplit.hierarchy import COARSE_SIZE, Hierarchy
from parqb.solvers.fieldsplit.maps import Inverse, Product


def _incomplete(fill: int, ranks: int) -> dict[str, object]:
    # Without overlap, the iterations grow with the ranks: by a quarter on two, and by half on six.
    return {"pc_type": "asm" if ranks > 1 else "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_levels": fill}


def _exact(size: int, ranks: int) -> dict[str, object]:
    options: dict[str, object] = {"pc_type": "lu"}
    mumps = PETSc.Sys.hasExternalPackage("mumps")
    if mumps:
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if ranks == 1 or (mumps and size > COARSE_SIZE):
        return options
    # Every rank factorises a small matrix for itself, which saves most of the messages of a solve.
    return {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in options.items()}


class Cycle:
    """The coarse correction, then one ILU step. Smoothing beforehand as well saves next to no iterations.

    Only the first `depth` levels are used. `exact` factorises the last of them.
    """

    def __init__(self, hierarchy: Hierarchy, depth: int, fill: int, exact: bool) -> None:
        self._hierarchy, self._fill, self._exact = hierarchy, fill, exact
        self._levels = hierarchy.levels[:depth]
        self._matrices: list[Mat] = []
        self._products: list[Product] = []
        self._inverses: list[Inverse] = []

    def set_shift(self, shift: complex) -> None:
        """All shifts of one cycle have the same width. They share its matrices and symbolic factors."""
        for place, level in enumerate(self._levels):
            rows = level.rows(shift)
            if place < len(self._matrices):
                indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
                self._matrices[place].setValuesCSR(*indices, rows.data)
                self._matrices[place].assemble()
            else:
                self._add_level(aij(level.layout.comm, rows, rows.shape[0]), scalars.width(shift))
            del rows
            self._inverses[place].set_up()

    def _add_level(self, matrix: Mat, width: int) -> None:
        place = len(self._matrices)
        layout, factorised = self._levels[place].layout, self._exact and place == len(self._levels) - 1
        ranks = layout.comm.size
        options = _exact(layout.size, ranks) if factorised else _incomplete(self._fill, ranks)
        suffix = "" if place == 0 else "_coarse" if factorised else "_levels"
        self._matrices.append(matrix)
        self._products.append(Product(matrix, width))
        self._inverses.append(Inverse(matrix, width, self._hierarchy.name + suffix, options))

    def multiply(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        return self._products[0](x, transpose)

    def __call__(self, rhs: np.ndarray, transpose: bool, place: int = 0) -> np.ndarray:
        if place == len(self._levels) - 1:
            return self._inverses[place](rhs, transpose)
        interpolate = self._hierarchy.interpolations[place]
        x = interpolate(self(interpolate(rhs, True), transpose, place + 1))
        x += self._inverses[place](rhs - self._products[place](x, transpose), transpose)
        return x

    def destroy(self) -> None:
        destroy(*self._inverses, *self._products, *self._matrices)
