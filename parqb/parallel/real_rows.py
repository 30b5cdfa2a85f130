"""A second copy of a large real PETSc matrix, for products by compiled kernels.

Complex PETSc stores real entries as complex numbers, and real PETSc reads a matrix once for each part of a
complex vector. Products with this copy take a third of the time, and far less for a block.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from parqb.kernels import loading
from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout
from parqb.parallel.runtime import Comm

COPY_ENTRY_BYTES = 12
_LEAST_ENTRIES = 400_000
_LEAST_ENTRIES_A_RANK = 30_000
"""With fewer, PETSc's lighter exchange of ghost rows wins."""


def is_large(entries: int, ranks: int) -> bool:
    return entries >= max(_LEAST_ENTRIES, _LEAST_ENTRIES_A_RANK * ranks)


def copy_bytes(comm: Comm, entries: int, ranks: int) -> int:
    """What the copy of such a matrix would take on all its ranks. Collective."""
    return COPY_ENTRY_BYTES * entries * loading.wanted(comm, is_large(entries, ranks))


class RealRows:
    """Takes over a rank's `rows`, whose columns are global and distributed as `columns` says. Collective."""

    def __init__(self, rows: csr_matrix, columns: Layout, kernels: Any) -> None:
        self._own = own = columns.local_size
        indices = rows.indices
        foreign = np.flatnonzero((indices < columns.start) | (indices >= columns.stop))
        ghosts, places = np.unique(indices[foreign], return_inverse=True)
        indices -= columns.start
        indices[foreign] = own + places
        self._halo = Halo(columns, ghosts) if columns.comm.size > 1 else None
        self._rows = kernels.Rows(
            csr_matrix((rows.data, indices, rows.indptr), (rows.shape[0], own + len(ghosts)))
        )

    def product(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        """For this rank's rows of a real block."""
        if not transpose:
            return self._rows.product(
                block if self._halo is None else np.vstack([block, self._halo.gather(block)])
            )
        near = self._rows.transposed_product(block)
        return near if self._halo is None else self._halo.scatter_add(near[self._own :], near[: self._own])
