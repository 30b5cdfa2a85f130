"""The three contractions of an element form, by compiled kernels. Indices are those of `element.py`.

The cells' convection matrices are added up over a patch before anything is multiplied by them. A pair of
nodes lies in about three cells and a node in eight, so the products of order r² and r³ shrink as much.
"""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_matrix

from parqb.system.partition import bisect
from parqb.system.quadratic.cells import OwnCells, distinct_nodes, incidence

_CELLS_A_PATCH = 512
"""More would share more of their nodes, but their convection matrices would leave the cache."""

_CHUNK_ENTRIES = 30_000
_FEWEST_NODES = 96
"""The matrices of a chunk of nodes should stay in cache, yet make a GEMM of some height."""


class Patch(NamedTuple):
    """A compact set of a rank's cells. A node is one unknown for each component, and pairs (i, k) go by i."""

    geometry: np.ndarray
    places: np.ndarray
    """[node, α], into a near array."""
    nodes: np.ndarray
    """The node of each [(cell, j)]."""
    pairs: np.ndarray
    """The pair of each [(cell, i, k)]."""
    pointers: np.ndarray
    """Where the pairs of each node i begin."""
    partners: np.ndarray
    """The node k of each pair."""
    rows: np.ndarray
    adder: csr_matrix
    """Adds the entries of `places` into the distinct `rows`."""


def _patch(cells: OwnCells, members: np.ndarray) -> Patch:
    places, nodes = distinct_nodes(cells.places[members])
    keys, numbers = np.unique((nodes[:, :, None] * len(places) + nodes[:, None]).ravel(), return_inverse=True)
    pointers = np.searchsorted(keys, len(places) * np.arange(len(places) + 1)).astype(np.int64)
    rows, ranks = np.unique(places.ravel(), return_inverse=True)
    of_cells, pairs, partners = (x.ravel().astype(np.int32) for x in (nodes, numbers, keys % len(places)))
    return Patch(
        cells.geometry[members],
        places,
        of_cells,
        pairs,
        pointers,
        partners,
        rows,
        incidence(ranks, len(rows)),
    )


def _patches(cells: OwnCells) -> list[Patch]:
    """By bisecting the graph that links each cell to the unknowns of its first component."""
    if not cells.count:
        return []
    count, first = -(-cells.count // _CELLS_A_PATCH), cells.places[:, 0].ravel()
    kept = np.flatnonzero(first < len(cells.halo.wanted))
    unknowns, numbers = np.unique(first[kept], return_inverse=True)
    links = csr_matrix(
        (np.ones(len(kept), bool), (kept // cells.nodes, numbers)), (cells.count, len(unknowns))
    )
    weights = np.repeat([1.0, 0.0], links.shape)
    part = bisect(bmat([[None, links], [links.T, None]], "csr"), weights, count)[: cells.count]
    members = np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1])
    return [_patch(cells, each) for each in members if len(each)]


class CompiledCells:
    """Takes and returns near arrays, and sums over this rank's cells only."""

    def __init__(self, cells: OwnCells, reference: np.ndarray, kernels: ModuleType) -> None:
        self._cells, self._kernels = cells, kernels
        self._table = np.ascontiguousarray(-reference.transpose(0, 2, 1, 3).reshape(cells.nodes**2, -1))
        """−reference as a matrix [(i, k), (j, e)]."""
        self._patches = _patches(cells)
        most = max((len(patch.pairs) for patch in self._patches), default=0)
        self._counting = np.arange(most * cells.dimension + 1, dtype=np.int64)
        self._itself = self._counting.astype(np.int32)
        self._table_rows, self._cell = self._itself % cells.nodes**2, self._itself // cells.nodes
        """(i, k) of each [(cell, i, k)], and the cell of each [(cell, j)]."""

        self._work: dict[str, np.ndarray] = {}

    def _space(self, name: str, *shape: int, cleared: bool = False) -> np.ndarray:
        """Work space that all patches use. Fresh memory would cost as much as the products that fill it."""
        size = math.prod(shape)
        if name not in self._work or len(self._work[name]) < size:
            self._work[name] = np.empty(size)
        if cleared:
            self._work[name][:size] = 0
        return self._work[name][:size].reshape(shape)

    def _strides(self, size: int, count: int) -> np.ndarray:
        return size * self._counting[: count + 1]

    def _transport(self, patch: Patch, values: np.ndarray) -> np.ndarray:
        """The scalar convection matrix of each column a, as [pair, a], from `values` as [node, α, a]."""
        geometry, order = patch.geometry, values.shape[2]
        carriers = self._space("carriers", len(patch.nodes), self._cells.dimension, order)
        self._kernels.summed_products(geometry, values, self._counting, self._cell, patch.nodes, carriers)
        transport = self._space("transport", len(patch.partners), order, cleared=True)
        by_cell, pointers = (
            carriers.reshape(len(geometry), -1, order),
            self._strides(len(self._table), len(geometry)),
        )
        self._kernels.add_products(self._table, by_cell, pointers, self._table_rows, patch.pairs, transport)
        return transport

    def _chunks(self, patch: Patch, entries: int) -> list[slice]:
        size, count = max(_FEWEST_NODES, _CHUNK_ENTRIES // entries), len(patch.places)
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def _products(
        self, patch: Patch, values: np.ndarray, transport: np.ndarray
    ) -> Iterator[tuple[slice, int, np.ndarray]]:
        """Nodes, a component, and what the patch adds to those rows of H(V_a ⊗ V_b), not symmetrised."""
        order = values.shape[2]
        chunks = self._chunks(patch, order**2)
        work = np.empty((chunks[0].stop, order, order))
        for chunk in chunks:
            pointers, out = patch.pointers[chunk.start :], work[: chunk.stop - chunk.start]
            for alpha in range(values.shape[1]):
                self._kernels.gathered_products(transport, values[:, alpha], pointers, patch.partners, out)
                yield chunk, alpha, out.reshape(len(out), order**2)

    def _adjoint(
        self, patch: Patch, values: np.ndarray, transport: np.ndarray, tests: np.ndarray, T: np.ndarray
    ) -> np.ndarray:
        """[node, α, c], for T as [a, b, c]. Z = Σ_a W_a T_a serves both places of the unit vector."""
        kernels, (count, dimension, order), columns = self._kernels, values.shape, T.shape[2]
        part = self._space("adjoint", count, dimension, columns, cleared=True)
        paired = self._space("paired", len(transport), columns, cleared=True)
        rows, first_rows = part.reshape(-1, columns), dimension * patch.partners
        for chunk in self._chunks(patch, dimension * order * columns):
            Z = tests[chunk].reshape(-1, len(T)) @ T.reshape(len(T), -1)
            Z, pointers = Z.reshape(-1, dimension, order, columns), patch.pointers[chunk.start :]
            for alpha in range(dimension):
                kernels.add_products(transport, Z[:, alpha], pointers, self._itself, first_rows, rows[alpha:])
            Z = Z.reshape(len(Z), -1, columns)
            kernels.add_products(values.reshape(count, -1), Z, pointers, patch.partners, self._itself, paired)
        geometry = patch.geometry.transpose(0, 2, 1)
        carriers = self._space("carriers", len(geometry), self._table.shape[1], columns)
        pointers = self._strides(len(self._table), len(geometry))
        kernels.gathered_products(self._table, paired, pointers, patch.pairs, carriers, whole=True)
        cells, nodes = (
            (dimension * x[: len(patch.nodes), None] + self._itself[:dimension]).ravel()
            for x in (self._cell, patch.nodes)
        )
        carriers, pointers = (
            carriers.reshape(-1, dimension, columns),
            self._strides(dimension, len(patch.nodes)),
        )
        kernels.add_products(
            np.ascontiguousarray(geometry).reshape(-1, dimension), carriers, pointers, cells, nodes, rows
        )
        return part

    def project(self, near_W: np.ndarray, near_V: np.ndarray) -> np.ndarray:
        T = np.zeros((near_W.shape[1], near_V.shape[1] ** 2))
        for patch in self._patches:
            values, tests = near_V.take(patch.places, axis=0), near_W.take(patch.places, axis=0)
            for chunk, alpha, products in self._products(patch, values, self._transport(patch, values)):
                T += tests[chunk, alpha].T @ products
        return T

    def combine(
        self, near_V: np.ndarray, weights: np.ndarray | None, adjoint: tuple[np.ndarray, np.ndarray] | None
    ) -> np.ndarray:
        """The columns of `combine` for `weights`, then those of `combine_adjoint` for a near W and a T."""
        first = 0 if weights is None else weights.shape[1]
        if adjoint is not None:
            near_W, T = adjoint[0], np.ascontiguousarray(adjoint[1].transpose(1, 2, 0)) / 2
        near = np.zeros((len(near_V), first + (0 if adjoint is None else T.shape[2])))
        for patch in self._patches:
            values = near_V.take(patch.places, axis=0)
            transport, part = self._transport(patch, values), np.empty((*patch.places.shape, near.shape[1]))
            for chunk, alpha, products in self._products(patch, values, transport) if first else ():
                part[chunk, alpha, :first] = products @ weights
            if adjoint is not None:
                part[:, :, first:] = self._adjoint(
                    patch, values, transport, near_W.take(patch.places, axis=0), T
                )
            near[patch.rows] += patch.adder @ part.reshape(patch.places.size, -1)
        return near
