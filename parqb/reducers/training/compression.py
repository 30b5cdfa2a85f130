"""An incremental SVD of distributed snapshots, of bounded rank."""

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout
from parqb.parallel.qr import qr

FOLDS = 3
_BATCH = 32
# The time stepper solves its stages no better than this.
_NOISE = 1e-9


def _truncate(
    triangle: np.ndarray, columns: np.ndarray, folds: np.ndarray, most: int, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading left singular vectors of triangle · columns, and each fold's factor in terms of them."""
    data = triangle @ columns
    vectors, values, _ = np.linalg.svd(data, full_matrices=False)
    vectors = vectors[:, : min(most, np.count_nonzero(values > max(_NOISE * values[0], floor)))]
    data = vectors.T @ data
    factors = [data[:, folds == fold] for fold in range(FOLDS)]
    factors = [np.linalg.qr(factor.T, mode="r").T if factor.size else factor[:, :0] for factor in factors]
    return vectors, np.hstack(factors), np.repeat(np.arange(FOLDS), [factor.shape[1] for factor in factors])


class Compressor:
    """Keeps the sum of x xᵀ over each of `FOLDS` sets of snapshots x, within `most` common directions.

    Directions whose singular value is below `floor` are dropped. Every method is collective.
    """

    def __init__(self, layout: Layout, most: int, floor: float = 0.0) -> None:
        self._layout, self._most, self._floor = layout, most, floor
        self._basis = np.zeros((layout.local_size, 0))
        self._factors, self._folds = np.zeros((0, 0)), np.zeros(0, int)
        self._waiting: list[tuple[np.ndarray, int]] = []

    def add(self, snapshot: np.ndarray, fold: int) -> None:
        self._waiting.append((snapshot, fold))
        if len(self._waiting) >= max(_BATCH, self._most // 2):
            self._absorb()

    def _absorb(self) -> None:
        if not self._waiting:
            return
        snapshots, folds = zip(*self._waiting, strict=True)
        Q, R = qr(self._layout, np.column_stack([self._basis, *snapshots]))
        columns = block_diag(self._factors, np.eye(len(folds)))
        truncate = partial(_truncate, R, columns, np.append(self._folds, folds), self._most, self._floor)
        vectors, self._factors, self._folds = on_root(self._layout.comm, truncate)
        self._basis, self._waiting = Q @ vectors, []

    def factor(self, without: int | None = None) -> np.ndarray:
        """This rank's rows of L with L Lᵀ = Σ x xᵀ, over all folds or all but one.

        It has as many columns as all the snapshots have directions.
        """
        self._absorb()
        kept, rank = self._factors[:, self._folds != without], self._basis.shape[1]
        if not rank:
            return self._basis
        padded = np.hstack([kept, np.zeros((rank, rank))])
        return self._basis @ on_root(self._layout.comm, lambda: np.linalg.qr(padded.T, mode="r").T)
