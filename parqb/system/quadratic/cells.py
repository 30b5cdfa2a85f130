"""A rank's cells of an element form, and the rows that they read and add to."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout, route
from parqb.system.rows import ElementForm

_CELLS_A_BLOCK = 1024


def incidence(places: np.ndarray, rows: int) -> csr_matrix:
    """The matrix that adds entry n of a list into row `places[n]`."""
    count = len(places)
    return csr_matrix((np.ones(count), places, np.arange(count + 1)), shape=(count, rows)).T.tocsr()


def _middle_unknowns(cells: np.ndarray) -> np.ndarray:
    """Each cell's median unknown, or −1 if it has none."""
    ordered = np.sort(cells.reshape(len(cells), cells.shape[1] * cells.shape[2]), axis=1)
    return ordered[np.arange(len(cells)), -1 - np.count_nonzero(ordered >= 0, axis=1) // 2]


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
        self.halo = Halo(layout, wanted)
        self.places = np.ascontiguousarray(np.where(cells < 0, len(wanted), np.searchsorted(wanted, cells)))
        self.count, self.dimension, self.nodes = self.places.shape

    def near(self, block: np.ndarray) -> np.ndarray:
        """The near array of a distributed block or vector."""
        rows = self.halo.gather(block)
        near = np.zeros((len(rows) + 1, *rows.shape[1:]), rows.dtype)
        near[:-1] = rows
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
