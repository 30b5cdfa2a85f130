"""A second copy of a large real PETSc matrix, for products by compiled kernels.

Complex PETSc stores real entries as complex numbers, and real PETSc reads a matrix once for each part of a
complex vector. Products with this copy take a third of the time, and far less for a block.
"""

from types import ModuleType

import numpy as np
from scipy.sparse import csr_matrix

from parqb.kernels import loading
from parqb.parallel.halo import Halo, add_rows
from parqb.parallel.layout import Layout
from parqb.parallel.runtime import Comm

COPY_ENTRY_BYTES = 12
_LEAST_ENTRIES = 400_000
_LEAST_ENTRIES_A_RANK = 30_000
"""With fewer, PETSc's lighter exchange of ghost rows wins."""
REPAYING_ENTRIES = 1_500_000
"""With more, even one run repays compiling the kernels."""


def is_large(entries: int, ranks: int) -> bool:
    return entries >= max(_LEAST_ENTRIES, _LEAST_ENTRIES_A_RANK * ranks)


def copy_bytes(comm: Comm, entries: int, ranks: int) -> int:
    """What the copy of such a matrix would take on all its ranks. Collective."""
    return COPY_ENTRY_BYTES * entries * loading.wanted(comm, is_large(entries, ranks))


class RealRows:
    """Takes over a rank's `rows`, whose columns are global and distributed as `columns` says. Collective.

    The few entries in other ranks' columns are kept apart, so that a product need not copy its block.
    """

    def __init__(self, rows: csr_matrix, columns: Layout, kernels: ModuleType) -> None:
        foreign = np.flatnonzero((rows.indices < columns.start) | (rows.indices >= columns.stop))
        ghosts, places = np.unique(rows.indices[foreign], return_inverse=True)
        self._border, numbers = np.unique(
            np.searchsorted(rows.indptr, foreign, "right") - 1, return_inverse=True
        )
        self._outer = kernels.Rows(
            csr_matrix((rows.data[foreign], (numbers, places)), (len(self._border), len(ghosts)))
        )
        self._halo = Halo(columns, ghosts) if columns.comm.size > 1 else None
        rows.data[foreign] = 0
        rows.eliminate_zeros()
        rows.indices -= columns.start
        self._inner = kernels.Rows(
            csr_matrix((rows.data, rows.indices, rows.indptr), (rows.shape[0], columns.local_size))
        )

    def product(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        """For this rank's rows of a real block, or of a complex one in single precision."""
        if self._halo is None:
            return self._inner.transposed_product(block) if transpose else self._inner.product(block)
        if transpose:
            block = np.ascontiguousarray(block)
            outer = self._outer.transposed_product(block.take(self._border, axis=0))
            return self._halo.scatter_add(outer, self._inner.transposed_product(block))
        outer, product = self._outer.product(self._halo.gather(block)), self._inner.product(block)
        add_rows(product, self._border, outer)
        return product
