"""The slices that new basis vectors add to the projection of an element form.

With one of its three vectors fixed, the trilinear form is a matrix in each cell. That matrix acts on the
whole basis, and the cells' results are added into rows before the last product, which makes that product
several times smaller. Indices are those of `element.py`.
"""

import numpy as np

from parqb.parallel.layout import total
from parqb.system.quadratic.cells import OwnCells, incidence

_CELLS_A_BATCH = 192
"""Enough that most rows get all their cells, and few enough that the products stay in cache."""


def _cell_tensors(geometry: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """−Σ_e reference[x, y, j, e] geometry[cell, e, d], as [cell, x, (y, d, j)]."""
    count, dimension, _ = geometry.shape
    spread = np.einsum("xyje,df->edxyfj", -reference, np.eye(dimension)).astype(geometry.dtype)
    return (geometry.reshape(count, -1) @ spread.reshape(dimension**2, -1)).reshape(count, len(reference), -1)


def _with_one_fixed(tensors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Contract the tensors' first node with vectors [cell, a, α, node]: gives [cell, a, (α, y), (d, j)]."""
    count, columns, dimension, nodes = fixed.shape
    matrices = fixed.reshape(count, -1, nodes) @ tensors
    return matrices.reshape(count, columns, dimension * nodes, dimension * nodes)


def _jacobians(carried_first: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The cell matrices of x ↦ H(x ⊗ s) + H(s ⊗ x), for each new vector s."""
    count, columns, dimension, nodes = new.shape
    matrices = _with_one_fixed(carried_first, new)
    by_carrier = carried_first.reshape(count, nodes**2, -1).transpose(0, 2, 1)
    transport = (new.reshape(count, columns, -1) @ by_carrier).reshape(count, columns, nodes, nodes)
    for start in range(0, dimension * nodes, nodes):
        matrices[:, :, start : start + nodes, start : start + nodes] += transport.transpose(0, 1, 3, 2)
    return matrices


def new_slices(
    cells: OwnCells, reference: np.ndarray, W: np.ndarray, V: np.ndarray, tests: int, trials: int, dtype: type
) -> tuple[np.ndarray, np.ndarray]:
    """`Quadratic.new_slices`, with the cells' work in the precision `dtype`."""
    near_V, order = cells.near(V.astype(dtype, copy=False)), V.shape[1]
    near_W = near_V if W is V else cells.near(W.astype(dtype, copy=False))
    old = order - trials
    by_trial, by_test = np.zeros((trials, W.shape[1], order)), np.zeros((tests, old, old))
    for start in range(0, cells.count, _CELLS_A_BATCH):
        places = cells.places[start : start + _CELLS_A_BATCH]
        geometry: np.ndarray = cells.geometry[start : start + _CELLS_A_BATCH].astype(dtype)
        rows, row_of_entry = np.unique(places.ravel(), return_inverse=True)
        adder = incidence(row_of_entry, len(rows)).astype(dtype)
        values = near_V.take(places.reshape(len(places), -1), axis=0)
        new_V, new_W = (
            np.ascontiguousarray(block[places].transpose(0, 3, 1, 2))
            for block in (near_V[:, old:], near_W[:, -tests:])
        )
        jacobians = _jacobians(_cell_tensors(geometry, reference.transpose(2, 0, 1, 3)), new_V)
        passes = [(by_trial, jacobians, near_W[rows], values)]
        if old:
            tested = _with_one_fixed(_cell_tensors(geometry, reference.transpose(0, 2, 1, 3)), new_W)
            passes.append((by_test, tested, near_V[rows, :old], values[:, :, :old]))
        for slices, matrices, outer, inner in passes:
            for column, target in enumerate(slices):
                target += outer.T @ (adder @ (matrices[:, column] @ inner).reshape(places.size, -1))
    comm = cells.halo.layout.comm
    by_trial, by_test = total(comm, by_trial), total(comm, by_test)
    return by_trial.transpose(1, 0, 2) / 2, (by_test + by_test.transpose(0, 2, 1)) / 2
