"""The Navier–Stokes integrals over a rank's own cells, from Basix's tables, so that nothing is compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix, identity, kron

from parqb.errors import InputError
from parqb.interop.dolfinx.spaces import basix
from parqb.parallel.failure import together
from parqb.system.quadratic.assembly import cell_jacobians
from parqb.system.rows import ElementForm

_CONVECTION_DEGREE = 5
_CELLS_AT_ONCE = 8192


class Cells:
    """Matrices are in DOLFINx's local numbering. Those of all ranks add up to the whole."""

    def __init__(self, V: Any, Q: Any) -> None:
        mesh = V.mesh
        self._dimension = dimension = mesh.topology.dim
        count = mesh.topology.index_map(dimension).size_local
        self._all = np.arange(count)
        self._nodes, self._pressures = V.dofmap.list[:count], Q.dofmap.list[:count]
        self._velocities = dimension * self._nodes[:, :, None].astype(np.int64) + np.arange(dimension)
        self._flat = self._velocities.reshape(count, self._nodes.shape[1] * dimension)
        self._node_count, self._pressure_count = (
            space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts for space in (V, Q)
        )
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :dimension]
        J = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
        self._volume = abs(np.linalg.det(J))[:, None, None]
        with together(mesh.comm):
            if not (self._volume > 0).all():
                raise InputError("the mesh has a cell of no volume. Repair it")
        self._geometry = self._volume * np.linalg.inv(J)

        points, self._weights = basix.make_quadrature(mesh.basix_cell(), _CONVECTION_DEGREE)
        table = V.element.basix_element.tabulate(1, points)[..., 0]
        self._phi, self._slope = table[0], table[1:]
        self._psi = Q.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._reference = np.einsum("q,qi,qj,eqk->ijke", self._weights, self._phi, self._phi, self._slope)

    def _for_each_component(self, matrices: Callable[[np.ndarray], np.ndarray]) -> csr_matrix:
        scalar = _summed(self._all, self._nodes, self._nodes, matrices, (self._node_count,) * 2)
        return kron(scalar, identity(self._dimension), format="csr")

    def mass(self) -> csr_matrix:
        table = np.einsum("q,qi,qj->ij", self._weights, self._phi, self._phi)
        return self._for_each_component(lambda some: self._volume[some] * table)

    def stiffness(self) -> csr_matrix:
        table = np.einsum("q,eqi,fqj->efij", self._weights, self._slope, self._slope)
        metric = self._geometry @ np.swapaxes(self._geometry, 1, 2) / self._volume
        return self._for_each_component(lambda some: np.tensordot(metric[some], table, 2))

    def divergence(self) -> csr_matrix:
        table = np.einsum("q,qi,eqj->ije", self._weights, self._psi, self._slope)
        shape = (self._pressure_count, self._dimension * self._node_count)
        return _summed(
            self._all, self._pressures, self._flat, lambda some: table @ self._geometry[some, None], shape
        )

    def jacobian(self, v: np.ndarray) -> csr_matrix:
        """The matrix of x ↦ −(v·∇)x − (x·∇)v, for a local array v."""
        return _summed(
            np.flatnonzero(v[self._flat].any(axis=1)),
            self._flat,
            self._flat,
            lambda some: cell_jacobians(self._reference, self._geometry[some], v[self._velocities[some]]),
            (len(v), len(v)),
        )

    def convection(self, numbers: np.ndarray) -> ElementForm:
        return ElementForm(numbers[self._velocities], self._geometry, self._reference)


def _summed(
    cells: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    matrices: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
) -> csr_matrix:
    """Halving the cells bounds the memory, and adds each entry only a logarithmic number of times."""
    if len(cells) > _CELLS_AT_ONCE:
        first, second = (_summed(half, rows, columns, matrices, shape) for half in np.array_split(cells, 2))
        return first + second
    if not len(cells):
        return csr_matrix(shape)
    i, j = np.broadcast_arrays(rows[cells, :, None], columns[cells, None, :])
    return coo_matrix((matrices(cells).ravel(), (i.ravel(), j.ravel())), shape=shape).tocsr()
