"""New slices of a reduced tensor, for an element form in single precision, node by node.

Indices are those of `element.py`. A node's *stencil* is the m nodes of the cells around it. Adding up those
cells gives its row of H as a dense array C[k, (d, j)]. With the rows X_d of a block at the stencil,
K = Σ_d C_d X_d holds the node's row of each column's convection matrix, and component α of
H(x_a ⊗ x_b) + H(x_b ⊗ x_a) is (Kᵀ X_α + X_αᵀ K)[a, b].
All of these are dense products, and none is repeated for another cell.
"""

import numpy as np
from numba import float32, int32, int64, uint64

from parqb.kernels.compiling import given, kernel
from parqb.kernels.lanes import aligned
from parqb.kernels.tiles import SINGLE_HEIGHT as HEIGHT
from parqb.kernels.tiles import SINGLE_WIDTH as WIDTH
from parqb.kernels.tiles import address, single_tile

_NODES_A_CHUNK = 24
"""Their rows of one tile of pairs fit the fastest cache, and are the depth of the product with the tests."""

_STENCILS = given(int64), given(int32), given(int32, 2), given(int64, 2), given(float32, 3), given(float32, 3)
"""The fields of `system.quadratic.stencils.Stencils`."""
_BLOCK = given(float32, 2)


@kernel(*_STENCILS, int64, _BLOCK, int32[::1], float32[::1], float32[:, ::1])
def _operands(
    pointers: np.ndarray,
    uses: np.ndarray,
    nodes: np.ndarray,
    places: np.ndarray,
    geometry: np.ndarray,
    table: np.ndarray,
    number: int,
    V: np.ndarray,
    slots: np.ndarray,
    C: np.ndarray,
    Z: np.ndarray,
) -> None:
    """Put the X_d and then K of that stencil into the rows of Z, and m into `slots[-1]`.

    `slots` has −1 for each node, and then room for a stencil.
    """
    count, dimension, first, m = uint64(nodes.shape[1]), places.shape[1], len(places), 0
    for use in uses[pointers[number] : pointers[number + 1]]:
        for node in nodes[use // nodes.shape[1]]:
            if slots[node] < 0:
                slots[node], slots[first + m], m = m, node, m + 1
    height, terms = -(-m // HEIGHT) * HEIGHT, uint64(dimension * m * (m + HEIGHT))
    for n in range(terms):
        C[n] = 0
    for use in uses[pointers[number] : pointers[number + 1]]:
        cell, i = divmod(use, nodes.shape[1])
        for k in range(count):
            slots[uint64(len(slots) - 1) - count + k] = slots[nodes[cell, k]]
        own, part = slots[len(slots) - 1 - nodes.shape[1] : -1], C[terms : terms + count * count]
        for d in range(dimension):
            for n in range(count * count):
                part[n] = 0
            for e in range(dimension):
                factor, entries = geometry[cell, e, d], table[i, e]
                for n in range(count * count):
                    part[n] += factor * entries[n]
            for j in range(count):
                start = uint64((d * m + own[j]) * height)
                for k in range(count):
                    C[start + uint64(own[k])] += part[j * count + k]
    for j in range(m):
        node = slots[first + j]
        slots[node] = -1
        for d in range(dimension):
            row, source = Z[d * m + j], V[places[node, d]]
            for a in range(uint64(len(source))):
                row[a] = source[a]
    z, row_bytes, depth = address(Z), Z.strides[0], dimension * m
    for b in range(0, V.shape[1], WIDTH):
        for k in range(0, m, HEIGHT):
            target, left = (
                (z + (depth + k) * row_bytes + 4 * b, row_bytes),
                (address(C) + 4 * k, 4, 4 * height),
            )
            single_tile((0, 0, depth), target, left, (z + 4 * b, row_bytes), (0, 0, 1, 0))
    slots[-1] = m


def _work_space(stencils: tuple[np.ndarray, ...], columns: int) -> tuple[np.ndarray, ...]:
    """For `_operands`, with a block of so many columns."""
    pointers, _, nodes, places = stencils[:4]
    most, dimension = int(np.diff(pointers).max(initial=0)) * nodes.shape[1], places.shape[1]
    # An odd number of cache lines in a row spreads a column over the whole cache.
    width = 16 * (-(-(columns + HEIGHT) // WIDTH) * WIDTH // 16 | 1)
    return (
        np.full(len(places) + most + nodes.shape[1] + 1, -1, np.int32),
        aligned(dimension * most * (most + HEIGHT) + nodes.shape[1] ** 2),
        aligned((dimension + 1) * most + HEIGHT, width),
    )


_WORK = int32[::1], float32[::1], float32[:, ::1]


@kernel(*_STENCILS, *_WORK, _BLOCK, _BLOCK, given(int64, 2), float32[:, :, ::1], _WORK[2], float32[:, ::1])
def _add_tiles(
    pointers: np.ndarray,
    uses: np.ndarray,
    nodes: np.ndarray,
    places: np.ndarray,
    geometry: np.ndarray,
    table: np.ndarray,
    slots: np.ndarray,
    C: np.ndarray,
    Z: np.ndarray,
    W: np.ndarray,
    V: np.ndarray,
    tiles: np.ndarray,
    products: np.ndarray,
    tests: np.ndarray,
    out: np.ndarray,
) -> None:
    dimension, z, row_bytes, tile_bytes = places.shape[1], address(Z), Z.strides[0], 4 * HEIGHT * WIDTH
    for first in range(0, len(pointers) - 1, _NODES_A_CHUNK):
        rows = 0
        for number in range(first, min(first + _NODES_A_CHUNK, len(pointers) - 1)):
            _operands(pointers, uses, nodes, places, geometry, table, number, V, slots, C, Z)
            node, m = nodes.flat[uses[pointers[number]]], int64(slots[-1])
            for alpha in range(dimension):
                row, source = tests[rows], W[places[node, alpha]]
                for c in range(uint64(len(source))):
                    row[c] = source[c]
                x, to_K = z + alpha * m * row_bytes, (dimension - alpha) * m * row_bytes
                for n in range(len(tiles)):
                    target = address(products) + n * products.strides[0] + rows * tile_bytes, 4 * WIDTH
                    left, right = (x + to_K + 4 * tiles[n, 0], 4, row_bytes), (x + 4 * tiles[n, 1], row_bytes)
                    single_tile((0, 0, m), target, left, right, (-to_K, to_K, 2, 0))
                rows += 1
        done = address(out)
        for n in range(len(tiles)):
            pairs = address(products) + n * products.strides[0]
            for c in range(tiles[n, 2], W.shape[1], HEIGHT):
                left = address(tests) + 4 * c, 4, tests.strides[0]
                for offset in range(0, tile_bytes, 4 * WIDTH):
                    target, right = (done + offset, tile_bytes), (pairs + offset, tile_bytes)
                    single_tile((0, 0, rows), target, left, right, (0, 0, 1, 1))
                done += HEIGHT * tile_bytes


class Slices:
    """Sums of W[:, c]ᵀ (H(V_a ⊗ V_b) + H(V_b ⊗ V_a)) over stencils, for b ≤ a.

    Each of the `bands` is (start, stop, first): the a from start to stop meet the c from `first` on.
    """

    def __init__(self, W: np.ndarray, V: np.ndarray, bands: list[tuple[int, int, int]]) -> None:
        tiles = [
            (a, b, first, min(a + HEIGHT, stop))
            for start, stop, first in bands
            for a in range(start, stop, HEIGHT)
            for b in range(0, min(a + HEIGHT, stop), WIDTH)
        ]
        self._W, self._V, self._tiles = W, V, np.array(tiles, np.int64).reshape(-1, 4)
        self._ends = np.cumsum([0, *(-(-(W.shape[1] - self._tiles[:, 2]) // HEIGHT) * HEIGHT)])
        self._sums = np.zeros((self._ends[-1], HEIGHT * WIDTH))

    def add(self, stencils: tuple[np.ndarray, ...]) -> None:
        """The sum over these is in single precision, so they should be no more than some thousands."""
        rows = _NODES_A_CHUNK * stencils[3].shape[1]
        products, sums = aligned(len(self._tiles), rows + 1, HEIGHT * WIDTH), aligned(*self._sums.shape)
        work, tests = _work_space(stencils, self._V.shape[1]), aligned(rows, self._W.shape[1] + HEIGHT)
        _add_tiles(*stencils, *work, self._W, self._V, self._tiles, products, tests, sums)
        self._sums += sums

    def fill(self, T: np.ndarray) -> None:
        """Put them into T[c, a, b], along with some for b > a."""
        for (a, b, first, stop), start in zip(self._tiles, self._ends, strict=False):
            part = T[first:, a:stop, b : b + WIDTH]
            tile = self._sums[start : start + len(part)].reshape(-1, HEIGHT, WIDTH)
            part[:] = tile[:, : part.shape[1], : part.shape[2]]
