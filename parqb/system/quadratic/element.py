"""H in element form, distributed by cells and never assembled.

Indices: i tests, j carries and k is carried (nodes); α and d are components, and e is a reference axis.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from parqb.kernels import loading
from parqb.parallel.groups import Groups
from parqb.parallel.layout import Layout, total
from parqb.system.quadratic.cells import OwnCells, incidence, jacobian
from parqb.system.quadratic.compiled_cells import CompiledCells
from parqb.system.quadratic.interface import Quadratic
from parqb.system.quadratic.stencils import ByStencils
from parqb.system.rows import ElementForm

# The products of a batch of cells should stay in cache, yet make a GEMM of some height.
_BATCH_ENTRIES = 120_000
_FEWEST_CELLS = 4
_COMPILED_FROM_CELLS, _REPAYING_CELLS = 2000, 10_000

_CELLS_A_BATCH = 192
"""Enough that most rows get all their cells, and few enough that the products stay in cache."""


def _by_pairs(T: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(T.reshape(len(T), T.shape[1] * T.shape[2]).T)


class ElementQuadratic(Quadratic):
    """Each rank passes any share of the cells, numbered as in `layout`."""

    def __init__(self, layout: Layout, form: ElementForm) -> None:
        self.layout = layout
        self._cells = cells = OwnCells(layout, form)
        self._reference = np.asarray(form.reference, np.float64)
        self._table = -self._reference.transpose(2, 0, 3, 1).reshape(cells.nodes**2, -1)
        """−reference as a matrix [(k, i), (e, j)]."""
        self.cell_count: int = layout.comm.allreduce(cells.count)
        self._by_columns: ModuleType | None = None
        self._modules: dict[str, ModuleType | None] = {}

    def _load(self, name: str) -> Any:
        """That module of kernels, or None. A later call may find that compiling it has come to pay."""
        if name not in self._modules:
            repays = self.cell_count >= _REPAYING_CELLS
            if (
                module := loading.load(name, self.layout.comm, self.is_large(1), repays)
            ) or not self.is_large(1):
                self._modules[name] = module
        return self._modules.get(name)

    @property
    def _kernels(self) -> Any:
        return self._load("dense")

    @cached_property
    def _by_patches(self) -> CompiledCells:
        return CompiledCells(self._cells, self._reference, self._kernels)

    @cached_property
    def _by_stencils(self) -> ByStencils:
        return ByStencils(self._cells, self._reference, self._load("stencils"))

    def _batches(self, block: slice, pairs: int) -> Iterator[slice]:
        size = max(_FEWEST_CELLS, _BATCH_ENTRIES // max(1, pairs * self._table.shape[1]))
        for start in range(block.start, block.stop, size):
            yield slice(start, min(start + size, block.stop))

    def _add_up(self, part: Callable[[slice], np.ndarray], pairs: int, columns: int) -> np.ndarray:
        blocks = (list(map(part, self._batches(block, pairs))) for block in self._cells.blocks())
        return self._cells.add_up(map(np.concatenate, blocks), columns)

    def _values(self, near: np.ndarray, batch: slice) -> np.ndarray:
        """[cell, α, node, column]."""
        return near.take(self._cells.places[batch], axis=0)

    def _transport(self, V: np.ndarray, batch: slice, matmul: Callable = np.matmul) -> np.ndarray:
        """The scalar convection matrix of each column a, as [cell, k, (i, a)]."""
        count, dimension, nodes, order = V.shape
        carriers = matmul(self._cells.geometry[batch], V.reshape(count, dimension, nodes * order))
        matrices = matmul(self._table, carriers.reshape(count, dimension * nodes, order))
        return matrices.reshape(count, nodes, nodes * order)

    def _products(self, near: np.ndarray, batch: slice) -> np.ndarray:
        """The cells' parts of H(V_a ⊗ V_b), not symmetrised, as [(cell, α, i), (a, b)]."""
        V = self._values(near, batch)
        products = self._transport(V, batch).transpose(0, 2, 1)[:, None] @ V
        return products.reshape(np.prod(V.shape[:3]), V.shape[3] ** 2)

    def apply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        cells = self._cells
        near_a, near_b = cells.near(a), cells.near(b)
        same, matmul = np.array_equal(near_a, near_b), (self._kernels or np).matmul

        def carry(carrier: np.ndarray, carried: np.ndarray, block: slice) -> np.ndarray:
            matrices = matmul(cells.geometry[block], carrier).reshape(len(carrier), -1) @ self._table.T
            return matmul(carried, matrices.reshape(-1, cells.nodes, cells.nodes))

        def part(block: slice) -> np.ndarray:
            x = self._values(near_a, block)
            if same:
                return carry(x, x, block)
            y = self._values(near_b, block)
            return (carry(x, y, block) + carry(y, x, block)) / 2

        return cells.add_up(map(part, cells.blocks()), 1)[:, 0]

    def speed_up_columns(self, large: bool) -> None:
        self._by_columns = self._by_columns or loading.load("columns", self.layout.comm, large)

    def _by_kernel(self, kernels: ModuleType, X: np.ndarray, L: np.ndarray | None = None) -> np.ndarray:
        cells, near = self._cells, self._cells.near(X)
        tests, result = near[:0] if L is None else cells.near(L), np.zeros_like(near)
        kernels.by_cells(cells.places, cells.geometry, np.ascontiguousarray(self._table), near, tests, result)
        return cells.halo.scatter_add(result[:-1])

    def squares(self, X: np.ndarray) -> np.ndarray:
        if self._by_columns:
            return self._by_kernel(self._by_columns, X)
        near, nodes, columns = self._cells.near(X), self._cells.nodes, X.shape[1]
        matmul = (self._kernels or np).matmul

        def part(batch: slice) -> np.ndarray:
            values = self._values(near, batch)
            transport = self._transport(values, batch, matmul).reshape(-1, nodes, nodes, columns)
            return np.einsum("ckia,cdka->cdia", transport, values)

        return self._add_up(part, 4 * columns, columns)

    def adjoints(self, X: np.ndarray, L: np.ndarray) -> np.ndarray:
        if self._by_columns:
            return self._by_kernel(self._by_columns, X, L)
        cells, columns, matmul = self._cells, X.shape[1], (self._kernels or np).matmul
        near_X, near_L = cells.near(X), cells.near(L)

        def part(batch: slice) -> np.ndarray:
            values, tests = self._values(near_X, batch), self._values(near_L, batch)
            transport = self._transport(values, batch, matmul).reshape(-1, cells.nodes, cells.nodes, columns)
            paired = np.einsum("cdka,cdia->ckia", values, tests).reshape(len(values), -1, columns)
            carriers = (self._table.T @ paired).reshape(len(values), cells.dimension, -1)
            carriers = (cells.geometry[batch].transpose(0, 2, 1) @ carriers).reshape(values.shape)
            return np.einsum("ckia,cdia->cdka", transport, tests) + carriers

        return self._add_up(part, 4 * columns, columns)

    def copy_to(self, groups: Groups, layout: Layout) -> "ElementQuadratic":
        form, shares = self.share(np.arange(layout.size)), Layout(groups.world, self._cells.count)
        cells, geometry = groups.rows(shares, form.cells), groups.rows(shares, form.geometry)
        return ElementQuadratic(layout, ElementForm(cells, geometry, form.reference))

    def jacobian(self, v: np.ndarray) -> csr_matrix:
        return jacobian(self._cells, self._reference, v)

    def project(self, W: np.ndarray, V: np.ndarray) -> np.ndarray:
        tests, order = W.shape[1], V.shape[1]
        near_V = self._cells.near(V)
        near_W = self._cells.near(W)
        if self._kernels:
            T = self._by_patches.project(near_W, near_V)
        else:
            T = np.zeros((tests, order**2))
            for batch in self._batches(slice(0, self._cells.count), order**2):
                products = self._products(near_V, batch)
                T += self._values(near_W, batch).reshape(len(products), tests).T @ products
        T = total(self.layout.comm, T).reshape(tests, order, order)
        return (T + T.transpose(0, 2, 1)) / 2

    def new_slices(
        self, W: np.ndarray, V: np.ndarray, tests: int, trials: int, *, single_precision: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """With one of its three vectors fixed, the trilinear form is a matrix in each cell.

        That matrix acts on the whole basis, and the cells' results are added into rows before the last
        product, which makes that product several times smaller.
        """
        if single_precision and self._load("stencils"):
            return self._by_stencils.new_slices(W, V, tests, trials)
        cells, reference, dtype = self._cells, self._reference, np.float32 if single_precision else np.float64
        near_V, order = cells.near(V, dtype), V.shape[1]
        near_W = near_V if W is V else cells.near(W, dtype)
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

    def combine(self, V: np.ndarray, T: np.ndarray) -> np.ndarray:
        near, pairs, weights = self._cells.near(V), V.shape[1] ** 2, _by_pairs(T)
        if self._kernels:
            return self._cells.halo.scatter_add(self._by_patches.combine(near, weights, None)[:-1])
        return self._add_up(lambda batch: self._products(near, batch) @ weights, pairs, len(T))

    def combine_adjoint(self, W: np.ndarray, V: np.ndarray, T: np.ndarray) -> np.ndarray:
        cells = self._cells
        dimension, nodes, (columns, tests, order) = cells.dimension, cells.nodes, T.shape
        near_W, near_V = cells.near(W), cells.near(V)
        if self._kernels:
            return cells.halo.scatter_add(self._by_patches.combine(near_V, None, (near_W, T))[:-1])
        weights = T.transpose(1, 2, 0).reshape(tests, order * columns) / 2
        table = self._table.reshape(nodes, nodes, -1).transpose(2, 1, 0).reshape(-1, nodes**2)

        def part(batch: slice) -> np.ndarray:
            trial, count = self._values(near_V, batch), batch.stop - batch.start
            # Z[cell, α, i, b, c] = Σ_a W[α, i, a] T[c, a, b] serves both places of the unit vector.
            Z = self._values(near_W, batch).reshape(count * dimension * nodes, tests) @ weights
            carried = self._transport(trial, batch)[:, None] @ Z.reshape(count, dimension, -1, columns)
            Z = Z.reshape(count, dimension, nodes, order * columns).transpose(0, 2, 1, 3)
            trial = trial.transpose(0, 2, 1, 3).reshape(count, 1, nodes, dimension * order)
            paired = trial @ Z.reshape(count, nodes, dimension * order, columns)
            carriers = (table @ paired.reshape(count, nodes**2, columns)).reshape(count, dimension, -1)
            return carried + (cells.geometry[batch].transpose(0, 2, 1) @ carriers).reshape(carried.shape)

        return self._add_up(part, order * columns, columns)

    def combine_both(
        self, W: np.ndarray, V: np.ndarray, T: np.ndarray, adjoint_T: np.ndarray
    ) -> list[np.ndarray]:
        if not self._kernels:
            return super().combine_both(W, V, T, adjoint_T)
        cells = self._cells
        near = self._by_patches.combine(cells.near(V), _by_pairs(T), (cells.near(W), adjoint_T))
        return np.hsplit(cells.halo.scatter_add(near[:-1]), [len(T)])

    def is_large(self, order: int) -> bool:
        return self.cell_count >= _COMPILED_FROM_CELLS

    def sweep_seconds(self, order: int) -> float:
        nodes, unknowns = self._cells.nodes, self._table.shape[1]
        products = unknowns * order * (4 * nodes**2 + 4 * nodes * order + 3 * order**2)
        return self.cell_count * (products / 7e9 + 3e-6)

    def share(self, numbers: np.ndarray) -> ElementForm:
        return ElementForm(self._cells.unknowns(numbers), self._cells.geometry, self._reference)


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
