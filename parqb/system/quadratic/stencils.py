"""An element form by the stencils of its nodes, for the kernels in single precision."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from parqb.parallel.layout import total
from parqb.parallel.watchdog import beat
from parqb.system.quadratic.cells import OwnCells, distinct_nodes

_MOST_CELLS = 48
"""A node with more has several stencils, since their work space grows with the square of this."""
_STENCILS_A_SUM = 4096


class Stencils(NamedTuple):
    pointers: np.ndarray
    """Where the `uses` of each stencil begin."""
    uses: np.ndarray
    """The (cell, i) that are its node."""
    nodes: np.ndarray
    """The node of each [cell, j]."""
    places: np.ndarray
    """[node, α], into a near array."""
    geometry: np.ndarray
    table: np.ndarray
    """−reference as [i, e, (j, k)]."""


class ByStencils:
    """`Quadratic.new_slices` in single precision, by the module `kernels.stencils`."""

    def __init__(self, cells: OwnCells, reference: np.ndarray, kernels: ModuleType) -> None:
        self._cells, self._kernels = cells, kernels
        places, nodes = distinct_nodes(cells.places)
        uses = np.argsort(nodes.ravel(), kind="stable")
        uses = uses[(places < len(cells.halo.wanted)).any(axis=1)[nodes.flat[uses]]]
        own = nodes.flat[uses]
        starts = np.flatnonzero((np.arange(len(own)) - np.searchsorted(own, own)) % _MOST_CELLS == 0)
        table = -reference.transpose(0, 3, 1, 2).reshape(cells.nodes, cells.dimension, -1)
        self._stencils = Stencils(
            np.append(starts, len(uses)).astype(np.int64),
            uses.astype(np.int32),
            nodes.astype(np.int32),
            np.ascontiguousarray(places, np.int64),
            *(np.ascontiguousarray(array, np.float32) for array in (cells.geometry, table)),
        )

    def new_slices(
        self, W: np.ndarray, V: np.ndarray, tests: int, trials: int
    ) -> tuple[np.ndarray, np.ndarray]:
        cells, stencils, order = self._cells, self._stencils, V.shape[1]
        old, near_V = order - trials, cells.near(V, np.float32)
        near_W = near_V if W is V else cells.near(W, np.float32)
        slices = self._kernels.Slices(near_W, near_V, [(0, old, W.shape[1] - tests), (old, order, 0)])
        for start in range(0, len(stencils.pointers) - 1, _STENCILS_A_SUM):
            beat()
            slices.add(stencils._replace(pointers=stencils.pointers[start : start + _STENCILS_A_SUM + 1]))
        T = np.zeros((W.shape[1], order, order))
        slices.fill(T)
        by_trial, by_test = T[:, old:], T[W.shape[1] - tests :, :old, :old]
        for square in (by_trial[:, :, old:], by_test):
            square[:] = np.tril(square) + np.tril(square, -1).transpose(0, 2, 1)
        comm = cells.halo.layout.comm
        return total(comm, by_trial / 2), total(comm, by_test / 2)
