"""Householder QR of tall distributed blocks: on rank 0, or by TSQR where that would be a bottleneck.

TSQR is that of Demmel, Grigori, Hoemmen and Langou (SIAM J. Sci. Comput. 34, 2012).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from parqb.parallel.failure import together
from parqb.parallel.layout import Layout, exchange
from parqb.parallel.runtime import Comm
from parqb.parallel.shares import TSQR_FAN_IN
from parqb.parallel.timing import serial_work

_ROOT_ENTRIES = 2**22
_ROOT_SHARE = 2**25


def fits_root(rows: int, columns: int, ranks: int) -> bool:
    """Whether gathering is cheap: the block is small, and so is the time that the other ranks wait."""
    entries = rows * columns
    return ranks == 1 or (entries <= _ROOT_ENTRIES and entries * columns * (ranks - 1) <= _ROOT_SHARE)


def _householder(block: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """R, and the function that multiplies by Q."""
    rank = min(block.shape)
    if not rank:
        return block[:0], lambda small: np.zeros((len(block), small.shape[1]))
    packed, reflectors, _ = lapack.dgeqrt(min(32, rank), block)

    def times(small: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(block), small.shape[1]), order="F")
        padded[:rank] = small
        return lapack.dgemqrt(packed[:, :rank], reflectors, padded, overwrite_c=True)[0]

    return np.triu(packed[:rank]), times


def _on_root(layout: Layout, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Q = layout.gather(block)
    R = None
    with together(layout.comm), serial_work(layout.comm.size > 1):
        if layout.comm.rank == 0:
            R, times = _householder(Q)
            # A positive diagonal makes the factors unique, whatever the number of ranks.
            signs = np.where(np.diag(R) < 0, -1.0, 1.0)
            Q, R = times(np.diag(signs)), signs[:, None] * R
    R = layout.comm.bcast(R)
    return layout.scatter(Q[:, : len(R)]), R


def _tree(comm: Comm, block: np.ndarray, stride: int = 1) -> tuple[Callable[[], np.ndarray], np.ndarray]:
    """TSQR of rows that lie on every `stride`-th rank: the function that forms Q, and R."""
    own_R, times = _householder(block)
    stride *= TSQR_FAN_IN
    if stride >= comm.size:
        small_Q, R = _on_root(Layout(comm, len(own_R)), own_R)
        return lambda: times(small_Q), R
    sent = [len(own_R) * (rank == comm.rank - comm.rank % stride) for rank in range(comm.size)]
    received = comm.alltoall(sent)
    form_Q, R = _tree(comm, exchange(comm, own_R, sent, received), stride)
    return lambda: times(exchange(comm, form_Q(), received, sent)), R


def qr(layout: Layout, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This rank's rows of Q, and R."""
    if fits_root(layout.size, block.shape[1], layout.comm.size):
        return _on_root(layout, block)
    form_Q, R = _tree(layout.comm, block)
    return form_Q(), R


def triangular_factor(layout: Layout, block: np.ndarray) -> np.ndarray:
    """R alone, on every rank."""
    return _householder(block)[0] if layout.comm.size == 1 else _tree(layout.comm, block)[1]
