"""Compact sets of a rank's cells, with the nodes and the pairs of nodes that those cells share."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_matrix

from parqb.system.partition import bisect
from parqb.system.quadratic.cells import OwnCells, incidence

_CELLS_A_PATCH = 512
"""More would share more of their nodes, but their convection matrices would leave the cache."""


class Patch(NamedTuple):
    """A node is one unknown for each component. Pairs (i, k) are sorted by i."""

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
    each = cells.places[members].transpose(0, 2, 1).reshape(-1, cells.dimension)
    order = np.lexsort(each.T)
    is_first = np.append(True, np.diff(each[order], axis=0).any(axis=1))
    places, nodes = each[order[is_first]], np.empty((len(each) // cells.nodes, cells.nodes), np.int64)
    nodes.flat[order] = np.cumsum(is_first) - 1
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


def patches(cells: OwnCells) -> list[Patch]:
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
