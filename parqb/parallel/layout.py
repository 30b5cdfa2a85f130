"""Which rank owns which rows, and sums over them. A block is a NumPy array of a rank's own rows."""

from collections.abc import Sequence

import numpy as np

from parqb.parallel.runtime import MPI, Comm
from parqb.parallel.shares import even_offsets
from parqb.parallel.timing import ledger
from parqb.parallel.watchdog import beat

_ROWS_A_STRIP, _NARROW = 320, 24


def _is_an_exchange(comm: Comm) -> bool:
    """A job of one rank counts the calls that would be, so that more ranks can be predicted from it."""
    return comm.size > 1 or (comm is not MPI.COMM_SELF and MPI.COMM_WORLD.size == 1)


def exchange(comm: Comm, rows: np.ndarray, sent: Sequence[int], received: Sequence[int]) -> np.ndarray:
    """Send the next `sent[q]` rows to each rank q, and return the rows that arrive, in rank order."""
    beat()
    ledger["exchanges"] += _is_an_exchange(comm)
    if comm.size == 1:
        return rows
    rows = np.ascontiguousarray(rows)
    arrived = np.empty((int(sum(received)), *rows.shape[1:]), rows.dtype)
    row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
    if row_bytes:
        # Counting in rows keeps MPI's 32-bit counts small.
        row = MPI.BYTE.Create_contiguous(row_bytes).Commit()
        comm.Alltoallv([rows, list(sent), row], [arrived, list(received), row])
        row.Free()
    return arrived


def route(comm: Comm, destination: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to rank `destination[i]`."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(destination, kind="stable")
    sent = np.bincount(destination, minlength=comm.size).tolist()
    received = comm.alltoall(sent)
    return [exchange(comm, array[order], sent, received) for array in arrays]


def total(comm: Comm, part: np.ndarray) -> np.ndarray:
    """The sum of `part` over all ranks. May overwrite `part`."""
    beat()
    part = np.ascontiguousarray(part)
    if _is_an_exchange(comm):
        ledger["exchanges"] += 1
        ledger["summed_bytes"] += part.nbytes
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, part)
    return part


def _by_strips(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ right. OpenBLAS multiplies small matrices without copying them, which halves a narrow product."""
    strips = len(left) // _ROWS_A_STRIP
    if (
        strips < 8
        or left.ndim != 2
        or right.ndim != 2
        or not 1 < min(left.shape[1], right.shape[1]) <= _NARROW
    ):
        return left.T @ right
    end = strips * _ROWS_A_STRIP
    lefts, rights = (block[:end].reshape(strips, _ROWS_A_STRIP, block.shape[1]) for block in (left, right))
    return (lefts.transpose(0, 2, 1) @ rights).sum(axis=0) + left[end:].T @ right[end:]


class Layout:
    """Consecutive rows dealt to the ranks of a communicator in order."""

    def __init__(self, comm: Comm, local_size: int) -> None:
        self.comm = comm
        self.counts: list[int] = comm.allgather(int(local_size))
        self.offsets = np.concatenate([[0], np.cumsum(self.counts)]).astype(np.int64)
        self.size = int(self.offsets[-1])
        self.local_size = int(local_size)
        self.start = int(self.offsets[comm.rank])
        self.stop = self.start + self.local_size

    @classmethod
    def even(cls, comm: Comm, size: int) -> "Layout":
        return cls(comm, np.diff(even_offsets(size, comm.size))[comm.rank])

    def owner(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def gather(self, block: np.ndarray) -> np.ndarray:
        """All rows on rank 0, and none on the others."""
        nothing = [0] * self.comm.size
        received = self.counts if self.comm.rank == 0 else nothing
        return exchange(self.comm, block, [self.local_size, *nothing[1:]], received)

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        """Undo `gather`. The other ranks pass an array that has the right columns and type."""
        nothing = [0] * self.comm.size
        sent = self.counts if self.comm.rank == 0 else nothing
        return exchange(self.comm, whole, sent, [self.local_size, *nothing[1:]])

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ right, without conjugation, on every rank."""
        product = np.asarray(_by_strips(left, right))
        return total(self.comm, product).reshape(product.shape)

    def column_norms(self, block: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self.comm, np.einsum("ij,ij->j", block.conj(), block).real))

    def norm(self, block: np.ndarray) -> float:
        return float(np.sqrt(total(self.comm, np.array([np.vdot(block, block).real]))[0]))
