"""The three contractions of an element form, by compiled kernels. Indices are those of `element.py`.

The cells' parts are added into rows before they meet the tensor or the test basis. A row belongs to about
eight cells, so that product, which is the only one of order r³, shrinks as much.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from parqb.system.quadratic.cells import OwnCells

_CHUNK_ENTRIES = 30_000
_FEWEST_ROWS = 192
"""The matrices of a chunk of rows should stay in cache, yet make a GEMM of some height."""
_ADJOINT_COLUMNS = 24
"""Bounds the work space, which holds r numbers for each of these and each row of a block."""


def block_size(order: int) -> int | None:
    """At a low order, few cells keep their products in cache. At a high one, many share their rows better."""
    return 256 if order <= 20 else None


class _Block(NamedTuple):
    cells: slice
    rows: np.ndarray
    adder: csr_matrix
    """Its row n lists the entries [cell, α, i] that add to `rows[n]`."""
    transport: np.ndarray
    """[(cell, i), k, a]."""
    values: np.ndarray
    """[(cell, α), k, b]."""


class CompiledCells:
    """Takes and returns near arrays, and sums over this rank's cells only."""

    def __init__(self, cells: OwnCells, reference: np.ndarray, kernels: Any) -> None:
        self._cells, self._kernels = cells, kernels
        self._table = -reference.transpose(0, 2, 3, 1).reshape(cells.nodes**2, -1)
        """−reference as a matrix [(i, k), (e, j)]."""
        self._most = cells.blocks()[0].stop if cells.count else 0
        cell, alpha, i = np.indices((self._most, cells.dimension, cells.nodes), np.int32).reshape(3, -1)
        self._test, self._component = cell * cells.nodes + i, cell * cells.dimension + alpha
        """(cell, i) and (cell, α), for each entry [cell, α, i] of a block."""
        self._by_test = np.argsort(self._test, kind="stable")

    def _blocks(self, near_V: np.ndarray) -> Iterator[_Block]:
        cells, matmul, order = self._cells, self._kernels.matmul, near_V.shape[1]
        work, size = np.empty((self._most, cells.nodes**2, order)), block_size(order)
        for block, (rows, adder) in zip(cells.blocks(size), cells.sums(size), strict=True):
            values, count = near_V.take(cells.places[block], axis=0), block.stop - block.start
            carriers = matmul(cells.geometry[block], values.reshape(count, cells.dimension, -1))
            transport = matmul(self._table, carriers.reshape(count, -1, order), work[:count])
            yield _Block(
                block, rows, adder, *(x.reshape(-1, cells.nodes, order) for x in (transport, values))
            )

    def _row_products(self, near_V: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Near rows, and what a block of cells adds to them of H(V_a ⊗ V_b), not symmetrised."""
        order = near_V.shape[1]
        work = np.empty((max(_FEWEST_ROWS, _CHUNK_ENTRIES // order**2), order, order))
        for _, rows, adder, transport, values in self._blocks(near_V):
            pointers, pairs = (
                adder.indptr.astype(np.int64),
                (self._test[adder.indices], self._component[adder.indices]),
            )
            rows = rows[rows < len(near_V) - 1]
            for first in range(0, len(rows), len(work)):
                chunk = rows[first : first + len(work)]
                products = self._kernels.summed_products(
                    transport.transpose(0, 2, 1), values, pointers[first:], *pairs, work[: len(chunk)]
                )
                yield chunk, products.reshape(len(chunk), order**2)

    def project(self, near_W: np.ndarray, near_V: np.ndarray) -> np.ndarray:
        T = np.zeros((near_W.shape[1], near_V.shape[1] ** 2))
        for rows, products in self._row_products(near_V):
            T += near_W[rows].T @ products
        return T

    def combine(self, near_V: np.ndarray, weights: np.ndarray) -> np.ndarray:
        near = np.zeros((len(near_V), weights.shape[1]))
        for rows, products in self._row_products(near_V):
            near[rows] += products @ weights
        return near

    def _adjoint_part(self, block: _Block, Z: np.ndarray, work: np.ndarray) -> np.ndarray:
        """[cell, α, node, c], from Z[row, b, c] = Σ_a W[row, a] T[c, a, b]."""
        kernels, dimension, nodes = self._kernels, self._cells.dimension, self._cells.nodes
        count, entries, columns = block.cells.stop - block.cells.start, block.adder.nnz, Z.shape[2]
        row = np.empty(entries, np.int32)
        row[block.adder.indices] = np.repeat(np.arange(len(Z)), np.diff(block.adder.indptr))
        by_test, pointers = self._by_test[:entries], np.arange(entries + 1, dtype=np.int64)
        carried = np.empty((count * dimension, nodes, columns))
        kernels.summed_products(block.transport, Z, nodes * pointers, self._test, row, carried)
        paired = work[: count * nodes**2 * columns].reshape(-1, nodes, columns)
        kernels.summed_products(
            block.values, Z, dimension * pointers, self._component[by_test], row[by_test], paired
        )
        carriers = kernels.matmul(self._table.T, paired.reshape(count, -1, columns)).reshape(
            count, dimension, -1
        )
        part = kernels.matmul(self._cells.geometry[block.cells].transpose(0, 2, 1), carriers)
        part += carried.reshape(part.shape)
        return part.reshape(count, dimension, nodes, columns)

    def adjoint_parts(self, near_W: np.ndarray, near_V: np.ndarray, T: np.ndarray) -> Iterator[np.ndarray]:
        """`Quadratic.combine_adjoint`, for `OwnCells.add_up`."""
        pieces = np.array_split(T, -(-len(T) // _ADJOINT_COLUMNS))
        weights = [piece.transpose(1, 2, 0).reshape(T.shape[1], -1) / 2 for piece in pieces]
        work = np.empty(self._most * self._cells.nodes**2 * len(pieces[0]))
        for block in self._blocks(near_V):
            tests = near_W[block.rows]
            Zs = ((tests @ piece).reshape(len(tests), T.shape[2], -1) for piece in weights)
            parts = [self._adjoint_part(block, Z, work) for Z in Zs]
            yield parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3)
