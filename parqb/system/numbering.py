"""Between the user's order of unknowns and the order in which the ranks own them."""

import copy
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout, route
from parqb.parallel.runtime import MPI, Comm

_Rows = TypeVar("_Rows", np.ndarray, csr_matrix)


class Numbering(Layout):
    """A layout in which rank q owns the user's unknowns i with `rank_of[i] == q`.

    They ascend until `reorder` says otherwise.
    """

    def __init__(self, comm: Comm, rank_of: np.ndarray) -> None:
        super().__init__(comm, int(np.count_nonzero(rank_of == comm.rank)))
        self._number(np.argsort(rank_of, kind="stable"))

    def _number(self, to_user: np.ndarray) -> None:
        self.to_user, self.from_user = to_user, np.empty_like(to_user)
        self.from_user[to_user] = np.arange(self.size)
        self.own = to_user[self.start : self.stop]
        """The user's number for each of this rank's rows."""

    def regrouped(self, layout: Layout) -> "Numbering":
        """The same order of unknowns, over other ranks."""
        numbering = copy.copy(self)
        vars(numbering).update(vars(layout), own=self.to_user[layout.start : layout.stop])
        return numbering

    def reorder(self, order: np.ndarray) -> bool:
        """Put each rank's rows in its `order`, and tell whether that moved any."""
        own = self.own[order]
        if moved := self.comm.allreduce(not np.array_equal(own, self.own), op=MPI.LOR):
            self._number(joined_everywhere(self.comm, own))
        return moved

    def take(self, rows: np.ndarray) -> np.ndarray:
        """This rank's rows of an array that the ranks hold in consecutive pieces, in the user's order."""
        return _fetched(Layout(self.comm, len(rows)), rows, self.own)

    def take_sparse(self, rows: csr_matrix, columns: "Numbering") -> csr_matrix:
        """Like `take`, and renumbers the columns."""
        return _renumbered(_fetched(Layout(self.comm, rows.shape[0]), rows, self.own), columns.from_user)

    def restore(self, block: np.ndarray, target: Layout) -> np.ndarray:
        """Undo `take`: the consecutive rows, in the user's order, that `target` gives this rank."""
        numbers, rows = route(self.comm, target.owner(self.own), self.own, block)
        return rows[np.argsort(numbers)]

    def restore_sparse(self, rows: csr_matrix, columns: "Numbering", target: Layout) -> csr_matrix:
        return _renumbered(_fetched(self, rows, self.from_user[target.start : target.stop]), columns.to_user)

    def collect(self, block: np.ndarray) -> np.ndarray:
        """All rows on rank 0, in the user's order, and none on the others."""
        whole = self.gather(block)
        return whole[self.from_user] if self.comm.rank == 0 else whole

    def distribute(self, whole: np.ndarray | None) -> np.ndarray:
        """Undo `collect`: this rank's rows of a real array, of which only rank 0's copy is read."""
        rows = np.asarray(whole, np.float64) if self.comm.rank == 0 else np.zeros(0)
        return self.take(rows.reshape(len(rows), *self.comm.bcast(rows.shape[1:])))

    def replicate(self, block: np.ndarray) -> np.ndarray:
        """All rows on every rank, in the user's order."""
        whole = self.collect(block)
        if self.comm.rank:
            whole = np.empty((self.size, *block.shape[1:]), block.dtype)
        self.comm.Bcast(whole)
        return whole

    def probe(self, seed: int, columns: int = 1) -> np.ndarray:
        """This rank's rows of random vectors that are the same on any number of ranks."""
        generator = np.random.default_rng(seed)
        return np.column_stack([generator.standard_normal(self.size)[self.own] for _ in range(columns)])


def joined_everywhere(comm: Comm, part: np.ndarray) -> np.ndarray:
    """The ranks' vectors, end to end, on every rank. Pickled collectives would overflow at 2 GiB."""
    layout = Layout(comm, len(part))
    whole = np.empty(layout.size, part.dtype)
    comm.Allgatherv(np.ascontiguousarray(part), [whole, layout.counts])
    return whole


def _fetched(layout: Layout, rows: _Rows, wanted: np.ndarray) -> _Rows:
    """The `wanted` rows of a distributed array or matrix, in any order."""
    ascending, place = np.unique(wanted, return_inverse=True)
    halo = Halo(layout, ascending)
    fetched = halo.gather(rows) if isinstance(rows, np.ndarray) else halo.gather_sparse(rows)
    return fetched if np.array_equal(ascending, wanted) else fetched[place]


def _renumbered(rows: csr_matrix, numbers: np.ndarray) -> csr_matrix:
    indices = numbers.astype(rows.indices.dtype)[rows.indices]
    matrix = csr_matrix((rows.data, indices, rows.indptr), shape=rows.shape)
    matrix.sort_indices()
    return matrix


def whole_diagonal(comm: Comm, rows: csr_matrix) -> np.ndarray:
    """Of the square matrix whose rows the ranks share, on every rank."""
    start = Layout(comm, rows.shape[0]).start
    return joined_everywhere(comm, rows.diagonal(start) if rows.shape[0] else np.zeros(0))
