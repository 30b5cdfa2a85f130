"""The Jacobian of an element form, a strip of rows at a time, so that little but the result is held."""

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.layout import route
from parqb.system.quadratic.cells import OwnCells, incidence

_ROWS_A_STRIP = 8192


def _stacked(strips: list[csr_matrix], columns: int) -> csr_matrix:
    """Like SciPy's `vstack`, but empties the list as it copies."""
    pointers = np.cumsum(np.concatenate([[0], *(np.diff(strip.indptr) for strip in strips)]), dtype=np.int64)
    index_type = np.int32 if max(pointers[-1], columns) < 2**31 else np.int64
    values, indices, stop = np.empty(pointers[-1]), np.empty(pointers[-1], index_type), pointers[-1]
    while strips:
        strip = strips.pop()
        values[stop - strip.nnz : stop], indices[stop - strip.nnz : stop] = strip.data, strip.indices
        stop -= strip.nnz
    return csr_matrix((values, indices, pointers.astype(index_type)), shape=(len(pointers) - 1, columns))


class _NearRows:
    """Rows of the sum of the matrices of this rank's cells."""

    def __init__(self, cells: OwnCells, reference: np.ndarray, v: np.ndarray) -> None:
        self._cells = cells
        self._values = cells.near(v)[cells.places]
        self._carriers = (cells.geometry @ self._values).reshape(cells.count, cells.dimension * cells.nodes)
        self._by_carried = -reference.transpose(0, 2, 3, 1).reshape(cells.nodes, cells.nodes, -1)
        self._by_carrier = -reference.transpose(0, 3, 1, 2).reshape(cells.nodes, -1, cells.nodes)
        self._uses = incidence(cells.places.ravel(), len(cells.halo.wanted) + 1)

    def __getitem__(self, rows: np.ndarray) -> csr_matrix:
        cells, wanted = self._cells, self._cells.halo.wanted
        uses = self._uses[rows]
        cell, component, node = np.unravel_index(uses.indices, cells.places.shape)
        entries = np.empty((uses.nnz, cells.dimension, cells.nodes))
        for i in range(cells.nodes):
            chosen = np.flatnonzero(node == i)
            c, alpha = cell[chosen], component[chosen]
            slopes = (self._values[c, alpha] @ self._by_carried[i]).reshape(len(c), *entries.shape[1:])
            part = cells.geometry[c].transpose(0, 2, 1) @ slopes
            part[np.arange(len(c)), alpha] += self._carriers[c] @ self._by_carrier[i]
            entries[chosen] = part
        pointers = np.arange(uses.nnz + 1) * cells.dimension * cells.nodes
        cell_rows = csr_matrix(
            (entries.ravel(), cells.places[cell].ravel(), pointers), shape=(uses.nnz, len(wanted) + 1)
        )
        adder = csr_matrix((uses.data, np.arange(uses.nnz), uses.indptr), shape=(len(rows), uses.nnz))
        near = (adder @ cell_rows)[:, :-1]
        near.sort_indices()
        shape = (len(rows), cells.halo.layout.size)
        return csr_matrix((near.data, wanted[near.indices], near.indptr), shape=shape)


def jacobian(cells: OwnCells, reference: np.ndarray, v: np.ndarray) -> csr_matrix:
    """This rank's rows of x ↦ H(v ⊗ x) + H(x ⊗ v)."""
    layout, wanted = cells.halo.layout, cells.halo.wanted
    near = _NearRows(cells, reference, v)

    def strips(rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, range(_ROWS_A_STRIP, len(rows), _ROWS_A_STRIP))

    own = (wanted >= layout.start) & (wanted < layout.stop)
    foreign = _stacked([near[rows] for rows in strips(np.flatnonzero(~own))], layout.size).tocoo()
    i = wanted[~own][foreign.row]
    i, j, values = route(layout.comm, layout.owner(i), i, foreign.col.astype(np.int64), foreign.data)
    arrived = csr_matrix((values, (i - layout.start, j)), shape=(layout.local_size, layout.size))
    sums = [near[rows] + arrived[wanted[rows] - layout.start] for rows in strips(np.flatnonzero(own))]
    return _stacked(sums, layout.size)
