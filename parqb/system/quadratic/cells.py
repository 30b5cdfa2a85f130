"""A rank's cells of an element form, the rows that they read and add to, and their Jacobian."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix

from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout, route
from parqb.system.rows import ElementForm

_CELLS_A_BLOCK = 1024
_ROWS_A_STRIP, _ROWS_TO_TURN = 8192, 1024


def incidence(places: np.ndarray, rows: int) -> csr_matrix:
    """The matrix that adds entry n of a list into row `places[n]`."""
    count = len(places)
    return csr_matrix((np.ones(count), places, np.arange(count + 1)), shape=(count, rows)).T.tocsr()


def _middle_unknowns(cells: np.ndarray) -> np.ndarray:
    """Each cell's median unknown, or −1 if it has none."""
    ordered = np.sort(cells.reshape(len(cells), cells.shape[1] * cells.shape[2]), axis=1)
    return ordered[np.arange(len(cells)), -1 - np.count_nonzero(ordered >= 0, axis=1) // 2]


def distinct_nodes(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [cell, α, j]: the places [node, α] of each node, in order, and the node of each [cell, j]."""
    each = places.transpose(0, 2, 1).reshape(-1, places.shape[1])
    order = np.lexsort(each.T)
    is_first = np.append(True, np.diff(each[order], axis=0).any(axis=1))[: len(each)]
    nodes = np.empty((len(places), places.shape[2]), np.int64)
    nodes.flat[order] = np.cumsum(is_first) - 1
    return each[order[is_first]], nodes


class OwnCells:
    """The cells whose median unknown this rank owns, in the order of those unknowns.

    A near array has the rows `halo.wanted`, which include all of this rank's, and then one row that stands
    for every removed unknown. `places[cell, component, node]` points into it.
    """

    def __init__(self, layout: Layout, form: ElementForm) -> None:
        middle = _middle_unknowns(form.cells)
        live = middle >= 0
        middle, cells, geometry = route(
            layout.comm,
            layout.owner(middle[live]),
            middle[live].astype(np.int64),
            form.cells[live].astype(np.int64),
            form.geometry[live].astype(np.float64),
        )
        order = np.argsort(middle, kind="stable")
        cells, self.geometry = cells[order].transpose(0, 2, 1), geometry[order]
        foreign = cells[(cells >= 0) & ((cells < layout.start) | (cells >= layout.stop))]
        wanted = np.union1d(foreign, np.arange(layout.start, layout.stop))
        self.halo, self._ghosts = Halo(layout, wanted), Halo(layout, np.unique(foreign))
        self._before = int(np.searchsorted(wanted, layout.start))
        self.places = np.ascontiguousarray(np.where(cells < 0, len(wanted), np.searchsorted(wanted, cells)))
        self.count, self.dimension, self.nodes = self.places.shape

    def near(self, block: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        """The near array of a distributed block or vector."""
        ghosts, before = self._ghosts.gather(block), self._before
        near = np.empty((len(self.halo.wanted) + 1, *block.shape[1:]), dtype or block.dtype)
        near[:before], near[before + len(block) : -1], near[-1] = ghosts[:before], ghosts[before:], 0
        # A block that is stored by columns is turned in strips that fit the cache.
        for start in range(0, len(block), _ROWS_TO_TURN):
            strip = block[start : start + _ROWS_TO_TURN]
            near[before + start :][: len(strip)] = strip
        return near

    def blocks(self) -> list[slice]:
        starts = range(0, self.count, _CELLS_A_BLOCK)
        return [slice(start, min(start + _CELLS_A_BLOCK, self.count)) for start in starts]

    @cached_property
    def _sums(self) -> list[tuple[np.ndarray, csr_matrix]]:
        """For each of `blocks`: its near rows, and the matrix that adds its entries of `places` into them."""
        touched = (np.unique(self.places[block].ravel(), return_inverse=True) for block in self.blocks())
        return [(rows, incidence(places, len(rows))) for rows, places in touched]

    def add_up(self, parts: Iterator[np.ndarray], columns: int) -> np.ndarray:
        """The distributed sum of one array [cell, component, node, column] for each of `blocks`."""
        near = np.zeros((len(self.halo.wanted) + 1, columns))
        for (rows, adder), part in zip(self._sums, parts, strict=True):
            near[rows] += adder @ part.reshape(adder.shape[1], columns)
        return self.halo.scatter_add(near[:-1])

    def unknowns(self, numbers: np.ndarray) -> np.ndarray:
        """`ElementForm.cells`, with unknown i renumbered `numbers[i]`."""
        return np.append(numbers[self.halo.wanted], -1)[self.places.transpose(0, 2, 1)]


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
    """This rank's rows of x ↦ H(v ⊗ x) + H(x ⊗ v), a strip at a time, so that little else is held."""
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
