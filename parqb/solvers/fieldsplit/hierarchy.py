"""The shift-independent part of multigrid for σE − A: interpolations, and E and A on every level."""

import numpy as np
from scipy.sparse import csr_matrix, eye

from parqb.parallel.layout import Layout, total
from parqb.parallel.matrices import to_petsc, transposed
from parqb.parallel.runtime import COMPLEX, MPI, Mat, PETSc, destroy
from parqb.solvers import scalars
from parqb.solvers.fieldsplit.maps import PREFIX
from parqb.solvers.options import default_options

COARSE_SIZE = 1500
"""A level this small is factorised."""
DENSE_SIZE = 400
"""The same in a compiled cycle, whose smoothers cost less than factors."""

# GAMG only supplies interpolations, so its own smoothers are switched off.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_esteig_ksp_type": "gmres",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_PACE: dict[str, dict[str, object]] = {
    "velocity": {"pc_gamg_aggressive_coarsening": 1},
    # The Laplacian's stencil is two cells wide already, and its levels cost little beside the velocity's.
    "laplacian": {
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_threshold": 0.02,
        "pc_gamg_threshold_scale": 0,
    },
}
# Squaring the graph, the default of newer versions, takes several times the memory of the matrix.
if PETSc.Sys.getVersion() >= (3, 20):
    _GAMG["pc_gamg_aggressive_square_graph"] = "false"

_Pair = tuple[csr_matrix, csr_matrix | None]


class Level:
    """A rank's rows of E and A on one pattern, which has the whole diagonal and suits every shift."""

    def __init__(self, layout: Layout, E: csr_matrix, A: csr_matrix | None, single_precision: bool) -> None:
        self.layout, kind = layout, np.complex64 if single_precision else np.complex128
        self.both: csr_matrix = E.astype(kind) if A is None else E.astype(kind) - A.astype(kind) * kind(1j)
        """E − iA."""
        if layout.local_size and not self._diagonal().all():
            self.both += np.finfo(kind).tiny * eye(*E.shape, layout.start, kind, "csr")
        self.both.sort_indices()

    def _diagonal(self) -> np.ndarray:
        return self.both.diagonal(self.layout.start) if self.layout.local_size else np.zeros(0, complex)

    def least_rate(self) -> float:
        """The least of −A_ii / E_ii."""
        diagonal = self._diagonal()
        with np.errstate(all="ignore"):
            own = np.nan_to_num(diagonal.imag / diagonal.real, posinf=0, neginf=0).min(initial=np.inf)
        return self.layout.comm.allreduce(float(own), op=MPI.MIN)

    def typical_rate(self) -> float:
        """The harmonic mean of those that are positive, or zero."""
        diagonal = self._diagonal().astype(complex)
        diagonal = diagonal[(diagonal.real > 0) & (diagonal.imag > 0)]
        count, times = total(
            self.layout.comm, np.array([len(diagonal), (diagonal.real / diagonal.imag).sum()])
        )
        return self.layout.comm.bcast(float(count / (times or 1.0)))

    def _with(self, values: np.ndarray) -> csr_matrix:
        return csr_matrix((values, self.both.indices, self.both.indptr), shape=self.both.shape)

    def rows(self, shift: complex) -> csr_matrix:
        """σE − A in PETSc's scalars."""
        e, minus_a = self.both.data.real, self.both.data.imag
        if scalars.width(shift) == 1:
            values = (shift if COMPLEX else shift.real) * e
            values += minus_a
            return self._with(values)
        rows = scalars.doubled(self._with(e), shift)
        rows.data += scalars.doubled(self._with(minus_a)).data
        return rows


def _can_coarsen(rows: csr_matrix, layout: Layout, coarsest: int) -> bool:
    """Aggregation needs neighbours, and its smoothing step divides by the diagonal."""
    entries, pivots = total(layout.comm, np.array([rows.nnz, np.count_nonzero(rows.diagonal(layout.start))]))
    return bool(pivots == layout.size > coarsest and entries > 2 * layout.size)


def _set_smooth_vector(matrix: Mat, values: np.ndarray) -> None:
    vector = matrix.createVecRight()
    vector.array[:] = values
    vector.normalize()
    space = PETSc.NullSpace().create(vectors=[vector], comm=matrix.getComm())
    matrix.setNearNullSpace(space)
    destroy(space, vector)


def _interpolations(operator: Mat, name: str, smooth: np.ndarray | None, coarsest: int) -> list[Mat]:
    """Smoothed aggregation on the symmetric part of an operator, finest first."""
    symmetric = transposed(operator)
    symmetric.axpy(1.0, operator)
    symmetric.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    if smooth is not None:
        _set_smooth_vector(symmetric, smooth)
    gamg, prefix = PETSc.PC().create(operator.getComm()), f"{PREFIX}{name}_coarsening_"
    gamg.setOptionsPrefix(prefix)
    gamg.setOperators(symmetric)
    with default_options(prefix, _GAMG | _PACE[name] | {"pc_gamg_coarse_eq_limit": coarsest}):
        gamg.setFromOptions()
        gamg.setUp()
    interpolations = [gamg.getMGInterpolation(level) for level in range(gamg.getMGLevels() - 1, 0, -1)]
    destroy(gamg, symmetric)
    return interpolations


def _galerkin(E: csr_matrix, A: csr_matrix | None, layout: Layout, interpolations: list[Mat]) -> list[_Pair]:
    """The coarse levels' E and A. Complex PETSc takes both through one product."""
    if not interpolations:
        return []
    if A is not None and not COMPLEX:
        coarse = (_galerkin(part, None, layout, interpolations) for part in (E, A))
        return [(e, a) for (e, _), (a, _) in zip(*coarse, strict=True)]
    matrix, pairs = to_petsc(E if A is None else E + 1j * A, layout), []
    for interpolation in interpolations:
        half = matrix.matMult(interpolation)
        restriction = transposed(interpolation)
        destroy(matrix)
        matrix = restriction.matMult(half)
        destroy(half, restriction)
        rows = csr_matrix(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1]))
        pairs.append((rows.real.copy(), None if A is None else rows.imag.copy()))
    destroy(matrix)
    return pairs


class Hierarchy:
    """Levels from fine to coarse. With `coarsen`, aggregates follow A, or E where there is no A.

    The interpolations reproduce the vector `smooth`, which is constant unless given. A `compiled` hierarchy
    is for `BlendedCycles`.
    """

    def __init__(
        self,
        name: str,
        layout: Layout,
        E: csr_matrix,
        A: csr_matrix | None,
        coarsen: bool,
        compiled: bool,
        smooth: np.ndarray | None = None,
    ) -> None:
        self.name, self.coarsest = name, DENSE_SIZE if compiled else COARSE_SIZE
        self.interpolations: list[Mat] = []
        guide = E if A is None else A
        if coarsen and _can_coarsen(guide, layout, self.coarsest):
            operator = to_petsc(guide, layout)
            self.interpolations = _interpolations(operator, name, smooth, self.coarsest)
            destroy(operator)
        coarse = _galerkin(E, A, layout, self.interpolations)
        self.levels = [Level(layout, E, A, compiled)]
        for e, a in coarse:
            self.levels.append(Level(Layout(layout.comm, e.shape[0]), e, a, compiled))

    def destroy(self) -> None:
        destroy(*self.interpolations)
