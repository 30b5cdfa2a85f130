"""Fetching rows from the ranks that own them."""

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.layout import Layout, exchange


def add_rows(block: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """block[places] += rows, for distinct places. NumPy is far faster at moving each row as one item."""
    if block.ndim != 2 or not block.flags.c_contiguous or not rows.size:
        block[places] += rows
        return
    sums, item = block.take(places, axis=0), f"V{block.itemsize * block.shape[1]}"
    sums += rows
    block.view(item).put(places, sums.view(item))


class Halo:
    """A reusable plan by which each rank reads the global rows `wanted`, which ascend without repeats."""

    def __init__(self, layout: Layout, wanted: np.ndarray) -> None:
        self.layout = layout
        self.wanted = np.asarray(wanted, np.int64)
        comm = layout.comm
        self._received = np.diff(np.searchsorted(self.wanted, layout.offsets)).tolist()
        self._sent = comm.alltoall(self._received)
        self._served = exchange(comm, self.wanted, self._received, self._sent) - layout.start
        ends = np.cumsum(self._sent).tolist()
        self._parts = [slice(end - count, end) for end, count in zip(ends, self._sent, strict=True) if count]

    def gather(self, block: np.ndarray) -> np.ndarray:
        """The wanted rows of a distributed array."""
        # `take` is the faster, but would first copy a block that is not stored by rows.
        served = block.take(self._served, axis=0) if block.flags.c_contiguous else block[self._served]
        return exchange(self.layout.comm, served, self._sent, self._received)

    def scatter_add(self, rows: np.ndarray, block: np.ndarray | None = None) -> np.ndarray:
        """The transpose of `gather`: add each wanted row into its owner's `block`, or into zeros."""
        arrived = exchange(self.layout.comm, rows, self._received, self._sent)
        if block is None:
            block = np.zeros((self.layout.local_size, *rows.shape[1:]), rows.dtype)
        for part in self._parts:
            add_rows(block, self._served[part], arrived[part])
        return block

    def gather_sparse(self, rows: csr_matrix) -> csr_matrix:
        """The wanted rows of a distributed sparse matrix, with their global columns."""
        comm = self.layout.comm
        served = rows[self._served]
        if comm.size == 1:
            return served
        sent = np.diff(served.indptr[np.cumsum([0, *self._sent])]).tolist()
        received = comm.alltoall(sent)
        lengths = exchange(comm, np.diff(served.indptr).astype(np.int64), self._sent, self._received)
        index_type = np.int32 if rows.shape[1] < 2**31 else np.int64
        columns = exchange(comm, served.indices.astype(index_type, copy=False), sent, received)
        values = exchange(comm, served.data, sent, received)
        pointers = np.concatenate([[0], np.cumsum(lengths)])
        return csr_matrix((values, columns, pointers), shape=(len(self.wanted), rows.shape[1]))
