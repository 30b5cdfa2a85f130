"""H as a sparse tensor, distributed by rows."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_matrix

from parqb.kernels import loading
from parqb.parallel.groups import Groups
from parqb.parallel.layout import Layout, total
from parqb.system.quadratic.compiled_rows import CompiledRows, Kernels
from parqb.system.quadratic.interface import Quadratic
from parqb.system.quadratic.row_tensor import Columnwise, RowTensor
from parqb.system.rows import Triplets

_PANEL_WIDTH = 16
_COMPILED_FROM_PRODUCTS = 2_000_000
"""Rows times pairs of columns."""
_REPAYING_PRODUCTS = 20_000_000
"""With more, even one run repays compiling the kernels."""


def _panels(size: int) -> list[slice]:
    """Strips of a small matrix. Forming one strip at a time bounds the work space and keeps it in cache."""
    cuts = np.linspace(0, size, max(1, round(size / _PANEL_WIDTH)) + 1).astype(int)
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _accumulate(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """target += left @ right, in place and in one pass. Transposes turn C order into BLAS's own."""
    blas.dgemm(1.0, right.T, left.T, 1.0, target.T, overwrite_c=True)


def _flat(stack: np.ndarray) -> np.ndarray:
    return stack.reshape(len(stack), stack.shape[1] * stack.shape[2])


class SparseQuadratic(Quadratic):
    """Symmetry halves `project` and `combine`: they form each strip from its diagonal block onwards."""

    def __init__(self, layout: Layout, entries: Triplets) -> None:
        self.layout = layout
        i, j, k, half = entries.i, entries.j, entries.k, entries.value / 2
        both = Triplets(np.r_[i, i], np.r_[j, k], np.r_[k, j], np.r_[half, half])
        self._tensor = RowTensor(layout, both)
        self.nonzeros: int = layout.comm.allreduce(sum(batch.entries.nnz for batch in self._tensor.batches))
        self._always_compiled = loading.wanted(layout.comm, large=False)
        self._by_columns: list[Columnwise] | None = None
        self._compiled_tensors: dict[RowTensor, CompiledRows] = {}

    @cached_property
    def _mode_two(self) -> RowTensor:
        entries = self._tensor.triplets()
        return RowTensor(self.layout, Triplets(entries.j, entries.i, entries.k, entries.value))

    @cached_property
    def _tested_last(self) -> RowTensor:
        entries = self._tensor.triplets()
        return RowTensor(self.layout, Triplets(entries.j, entries.k, entries.i, entries.value))

    def _load(self, order: int) -> Kernels | None:
        repays = self.layout.size * order**2 >= _REPAYING_PRODUCTS
        modules = [loading.load(name, self.layout.comm, True, repays) for name in Kernels._fields]
        return Kernels(*filter(None, modules)) if all(modules) else None

    def _compiled(self, tensor: RowTensor, order: int) -> CompiledRows | None:
        """The tensor's compiled form, if that pays at this order."""
        if not (self._always_compiled or self.is_large(order)):
            return None
        if tensor not in self._compiled_tensors:
            if (kernels := self._load(order)) is None:
                return None
            self._compiled_tensors[tensor] = CompiledRows(tensor, kernels)
        return self._compiled_tensors[tensor]

    def apply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = np.zeros(self.layout.local_size)
        for rows, left, right in self._tensor.factors(a[:, None], b[:, None]):
            result[rows] = np.einsum("is,is->i", left[:, 0], right[:, :, 0])
        return result

    def speed_up_columns(self, large: bool) -> None:
        if self._by_columns is None and (kernels := loading.load("columns", self.layout.comm, large)):
            entries = self._tensor.triplets()
            # H(x ⊗ x) needs each product x_j x_k only once.
            folded = Triplets(
                entries.i, np.minimum(entries.j, entries.k), np.maximum(entries.j, entries.k), entries.value
            )
            doubled = Triplets(entries.j, entries.i, entries.k, 2 * entries.value)
            self._by_columns = [RowTensor(self.layout, G).by_columns(kernels) for G in (folded, doubled)]

    def squares(self, X: np.ndarray) -> np.ndarray:
        return self._by_columns[0](X, X) if self._by_columns else self._tensor.columnwise(X, X)

    def adjoints(self, X: np.ndarray, L: np.ndarray) -> np.ndarray:
        return self._by_columns[1](L, X) if self._by_columns else 2 * self._mode_two.columnwise(L, X)

    def copy_to(self, groups: Groups, layout: Layout) -> "SparseQuadratic":
        entries = self._tensor.triplets()
        shares = Layout(groups.world, len(entries.i))
        columns = entries.i, entries.j, entries.k, entries.value
        return SparseQuadratic(layout, Triplets(*(groups.rows(shares, column) for column in columns)))

    def jacobian(self, v: np.ndarray) -> csr_matrix:
        halo, batches = self._tensor.halo, self._tensor.batches
        near = 2 * halo.gather(v)
        shape = (self.layout.local_size, self.layout.size)
        if not batches:
            return csr_matrix(shape)
        values = np.concatenate([batch.entries @ near for batch in batches])
        rows = np.concatenate([np.repeat(batch.rows, batch.support.shape[1]) for batch in batches])
        columns = halo.wanted[np.concatenate([batch.support.ravel() for batch in batches])]
        matrix = csr_matrix((values, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def project(self, W: np.ndarray, V: np.ndarray) -> np.ndarray:
        tests, order = W.shape[1], V.shape[1]
        if compiled := self._compiled(self._tensor, order):
            return compiled.project(W, V)
        panels = _panels(order)
        strips = [np.zeros((tests, (p.stop - p.start) * (order - p.start))) for p in panels]
        for rows, left, right in self._tensor.factors(V, V):
            test = np.ascontiguousarray(W[rows].T)
            for panel, strip in zip(panels, strips, strict=True):
                _accumulate(strip, test, _flat(left[:, panel] @ right[:, :, panel.start :]))
        T = np.empty((tests, order, order))
        for panel, strip in zip(panels, strips, strict=True):
            upper = total(self.layout.comm, strip).reshape(tests, -1, order - panel.start)
            T[:, panel.start :, panel] = upper.transpose(0, 2, 1)
            T[:, panel, panel.start :] = upper
        return T

    def new_slices(
        self, W: np.ndarray, V: np.ndarray, tests: int, trials: int, *, single_precision: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        def contracted(tensor: RowTensor, outer: np.ndarray, few: np.ndarray, many: np.ndarray) -> np.ndarray:
            """Σ outer[i, c] tensor[i, j, k] many[j, b] few[k, a], as [c, a, b]."""
            T = np.zeros((outer.shape[1], few.shape[1] * many.shape[1]))
            for rows, left, right in tensor.factors(many, few) if T.size else ():
                products = right.transpose(0, 2, 1) @ left.transpose(0, 2, 1)
                _accumulate(T, np.ascontiguousarray(outer[rows].T), _flat(products))
            return total(self.layout.comm, T).reshape(len(T), few.shape[1], many.shape[1])

        old = V[:, :-trials]
        by_test = contracted(self._tested_last, old, W[:, -tests:], old)
        return contracted(self._tensor, W, V[:, -trials:], V), by_test.transpose(1, 0, 2)

    def combine(self, V: np.ndarray, T: np.ndarray) -> np.ndarray:
        if compiled := self._compiled(self._tensor, V.shape[1]):
            return compiled.combine(V, V, T, symmetric=True)
        panels = _panels(V.shape[1])
        strips = []
        for panel in panels:
            strip = 2 * T[:, panel, panel.start :]
            strip[:, :, : panel.stop - panel.start] /= 2
            strips.append(_flat(strip).T)
        result = np.zeros((self.layout.local_size, len(T)))
        for rows, left, right in self._tensor.factors(V, V):
            result[rows] = sum(
                _flat(left[:, panel] @ right[:, :, panel.start :]) @ strip
                for panel, strip in zip(panels, strips, strict=True)
            )
        return result

    def combine_adjoint(self, W: np.ndarray, V: np.ndarray, T: np.ndarray) -> np.ndarray:
        if compiled := self._compiled(self._mode_two, V.shape[1]):
            return compiled.combine(W, V, T, symmetric=False)
        panels = _panels(W.shape[1])
        strips = [_flat(T[:, panel]).T for panel in panels]
        result = np.zeros((self.layout.local_size, len(T)))
        for rows, left, right in self._mode_two.factors(W, V):
            result[rows] = sum(
                _flat(left[:, panel] @ right) @ strip for panel, strip in zip(panels, strips, strict=True)
            )
        return result

    def is_large(self, order: int) -> bool:
        return self.layout.size * order**2 >= _COMPILED_FROM_PRODUCTS

    def sweep_seconds(self, order: int) -> float:
        return 3 * self.nonzeros * order * 6e-10 + self.layout.size * (3 * order + 120) * order**2 / 2e10

    def share(self, numbers: np.ndarray) -> Triplets:
        entries = self._tensor.triplets()
        return Triplets(numbers[entries.i], numbers[entries.j], numbers[entries.k], entries.value)
