"""Dealing unknowns to ranks so that each owns neighbouring velocities and pressures."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from parqb.parallel.failure import together
from parqb.parallel.layout import Layout, route
from parqb.parallel.runtime import Comm
from parqb.parallel.shares import even_offsets
from parqb.system.numbering import joined_everywhere

_BETTER_ORDER = 5


def bisect(graph: csr_matrix, weights: np.ndarray, parts: int) -> np.ndarray:
    """The part of each vertex of a symmetric graph, by cutting breadth-first orderings in two."""
    part = np.zeros(len(weights), np.int32)
    if parts == 1 or not len(weights):
        return part
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    lower = parts // 2
    middles = np.cumsum(weights[order]) - weights[order] / 2
    cut = np.searchsorted(middles, weights.sum() * lower / parts)
    for side, first, count in ((order[:cut], 0, lower), (order[cut:], lower, parts - lower)):
        side = np.sort(side)
        part[side] = first + bisect(graph[side][:, side], weights[side], count)
    return part


def _parts(comm: Comm, sources: np.ndarray, rows: csr_matrix, weights: np.ndarray) -> np.ndarray:
    """Partition the graph that links `sources[i]` to every column of row i."""
    size = len(weights)

    def distinct(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.unique(first.astype(np.int64) * size + second), size)

    # Scattered unknowns leave the same link on many ranks, so its copies meet before rank 0 gets it.
    links = distinct(np.repeat(sources, np.diff(rows.indptr)), rows.indices)
    links = distinct(*route(comm, links[0] * comm.size // size, *links))
    pairs = Layout(comm, len(links[0])).gather(np.column_stack(links))

    part = np.zeros(size, np.int32)
    with together(comm):
        if comm.rank == 0:
            graph = csr_matrix((np.ones(len(pairs), bool), (pairs[:, 0], pairs[:, 1])), shape=(size, size))
            part = bisect((graph + graph.T).tocsr(), weights, comm.size)
    comm.Bcast(part)
    return part


def _strongest_columns(rows: csr_matrix) -> np.ndarray:
    """Each row's column of largest magnitude, or −1 for an empty row."""
    lengths = np.diff(rows.indptr)
    order = np.lexsort((abs(rows.data), np.repeat(np.arange(len(lengths)), lengths)))
    strongest = np.full(len(lengths), -1, np.int64)
    strongest[lengths > 0] = rows.indices[order[rows.indptr[1:][lengths > 0] - 1]]
    return strongest


def partition(comm: Comm, A11: csr_matrix, A12: csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """The rank of every velocity and of every pressure, given each rank's consecutive rows.

    Each velocity follows the pressure that it couples to most, so only the small graph of the pressures is
    gathered and cut. An ODE has none, and uses the pattern of A11.
    """
    n_v, n_p = A11.shape[1], A12.shape[1]
    if comm.size == 1:
        return np.zeros(n_v, np.int32), np.zeros(n_p, np.int32)
    if n_p < 4 * comm.size:
        own = Layout(comm, A11.shape[0])
        pressure_rank = np.repeat(np.arange(comm.size), np.diff(even_offsets(n_p, comm.size)))
        return _parts(comm, np.arange(own.start, own.stop), A11, np.ones(n_v)), pressure_rank
    own_homes = _strongest_columns(A12)
    homes = joined_everywhere(comm, own_homes)
    # A velocity that no pressure touches goes where its neighbours go.
    own = Layout(comm, A11.shape[0])
    orphans = np.flatnonzero(homes[own.start : own.stop] < 0)
    neighbours = A11[orphans]
    neighbours.data = homes[neighbours.indices] + 1.0
    adopted = neighbours.max(axis=1).toarray().ravel().astype(np.int64) - 1 if len(orphans) else orphans
    homes[homes < 0] = joined_everywhere(comm, adopted)
    homes = np.where(homes < 0, np.arange(n_v) * n_p // n_v, homes)
    pressure_rank = _parts(comm, own_homes, A12, 1.0 + np.bincount(homes, minlength=n_p))
    return pressure_rank[homes], pressure_rank


def local_order(block: csr_matrix) -> np.ndarray:
    """An order of a rank's unknowns that keeps the entries of their block near its diagonal.

    Incomplete factors and the cache both need that. The user's order stays unless it is far worse: a mesh's
    own numbering does a little better than a breadth-first one.
    """
    given = np.arange(block.shape[0])
    if not block.nnz:
        return given
    order = reverse_cuthill_mckee(block, symmetric_mode=True).astype(np.int64)
    place = np.argsort(order)
    sample = given[:: 1 + len(given) // 10_000]
    entries = block[sample].tocoo()
    rows, columns = sample[entries.row], entries.col
    before, after = abs(rows - columns).sum(), abs(place[rows] - place[columns]).sum()
    return order if before > _BETTER_ORDER * after else given
