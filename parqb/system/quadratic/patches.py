"""Runs of a rank's cells, with the nodes and the pairs of nodes that those cells share."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from parqb.system.quadratic.cells import OwnCells, incidence


class Patch(NamedTuple):
    """A node is one unknown for each component. Pairs (i, k) are sorted by i."""

    cells: slice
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


def patch(cells: OwnCells, run: slice) -> Patch:
    each = cells.places[run].transpose(0, 2, 1).reshape(-1, cells.dimension)
    order = np.lexsort(each.T)
    is_first = np.append(True, np.diff(each[order], axis=0).any(axis=1))
    places, nodes = each[order[is_first]], np.empty((len(each) // cells.nodes, cells.nodes), np.int64)
    nodes.flat[order] = np.cumsum(is_first) - 1
    keys, numbers = np.unique((nodes[:, :, None] * len(places) + nodes[:, None]).ravel(), return_inverse=True)
    pointers = np.searchsorted(keys, len(places) * np.arange(len(places) + 1)).astype(np.int64)
    rows, ranks = np.unique(places.ravel(), return_inverse=True)
    of_cells, pairs, partners = (x.ravel().astype(np.int32) for x in (nodes, numbers, keys % len(places)))
    return Patch(run, places, of_cells, pairs, pointers, partners, rows, incidence(ranks, len(rows)))
