"""The three contractions of an element form, by compiled kernels. Indices are those of `element.py`.

The cells' parts are added into rows before they meet the tensor or the test basis. A row belongs to about
eight cells, so that product, which is the only one of order r³, shrinks as much.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parqb.system.quadratic.cells import OwnCells

_CHUNK_ENTRIES = 40_000
_FEWEST_ROWS = 192
"""The matrices of a chunk of rows should stay in cache, yet make a GEMM of some height."""


class _Block(NamedTuple):
    cells: slice
    chunks: list[tuple[np.ndarray, np.ndarray]]
    """Near rows, and the pointers to their uses."""
    uses: np.ndarray
    transport: np.ndarray
    """[cell, i, k, a]."""
    values: np.ndarray


class CompiledCells:
    """Takes and returns near arrays, and sums over this rank's cells only."""

    def __init__(self, cells: OwnCells, reference: np.ndarray, kernels: Any) -> None:
        self._cells, self._kernels = cells, kernels
        self._table = -reference.transpose(0, 2, 3, 1).reshape(cells.nodes**2, -1)
        """−reference as a matrix [(i, k), (e, j)]."""

    def _work(self, columns: int) -> np.ndarray:
        """Room for [cell, i, k, column] of any block."""
        cells = self._cells
        return np.empty((next(cells.blocks(), slice(0)).stop, cells.nodes**2, columns))

    def _blocks(self, near_V: np.ndarray, pairs: int) -> Iterator[_Block]:
        cells, matmul, order = self._cells, self._kernels.matmul, near_V.shape[1]
        work, height = self._work(order), max(_FEWEST_ROWS, _CHUNK_ENTRIES // max(pairs, 1))
        for block, (rows, adder) in zip(cells.blocks(), cells.sums, strict=True):
            values, count = near_V.take(cells.places[block], axis=0), block.stop - block.start
            carriers = matmul(cells.geometry[block], values.reshape(count, cells.dimension, -1))
            transport = matmul(self._table, carriers.reshape(count, self._table.shape[1], order), work[:count])
            rows, pointers = rows[rows < len(near_V) - 1], adder.indptr.astype(np.int64)
            chunks = [(rows[n : n + height], pointers[n:]) for n in range(0, len(rows), height)]
            transport = transport.reshape(count, cells.nodes, cells.nodes, order)
            yield _Block(block, chunks, adder.indices.astype(np.int64), transport, values)

    def _row_products(self, near_V: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Near rows, and what a block of cells adds to them of H(V_a ⊗ V_b), not symmetrised."""
        order, work = near_V.shape[1], np.empty(0)
        for block in self._blocks(near_V, order**2):
            for rows, pointers in block.chunks:
                if len(work) < len(rows):
                    work = np.empty((len(rows), order, order))
                products = work[: len(rows)]
                self._kernels.row_products(pointers, block.uses, block.transport, block.values, products)
                yield rows, products.reshape(len(rows), order**2)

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

    def adjoint_parts(
        self, near_W: np.ndarray, near_V: np.ndarray, weights: np.ndarray, columns: int
    ) -> Iterator[np.ndarray]:
        """For `OwnCells.add_up`. The `weights` are [a, (b, c)]."""
        cells, kernels, work = self._cells, self._kernels, self._work(columns)
        for block in self._blocks(near_V, weights.shape[1]):
            count = len(block.values)
            carried, paired = np.zeros((*block.values.shape[:3], columns)), work[:count]
            paired[:] = 0
            sums = carried, paired.reshape(count, cells.nodes, cells.nodes, columns)
            for rows, pointers in block.chunks:
                Z = (near_W[rows] @ weights).reshape(len(rows), near_V.shape[1], columns)
                kernels.spread_rows(pointers, block.uses, block.transport, block.values, Z, *sums)
            carriers = kernels.matmul(self._table.T, paired).reshape(count, cells.dimension, -1)
            carried += kernels.matmul(cells.geometry[block.cells].transpose(0, 2, 1), carriers).reshape(carried.shape)
            yield carried
