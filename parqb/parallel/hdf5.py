"""Distributed arrays in one HDF5 file, with a serial h5py: rank 0 writes, one rank's rows at a time."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import h5py
import numpy as np

from parqb.errors import InputError
from parqb.files import PathLike, atomic_write
from parqb.parallel.failure import together
from parqb.parallel.layout import Layout, exchange
from parqb.parallel.runtime import Comm


@contextmanager
def _writing(comm: Comm, path: PathLike) -> Iterator[None]:
    with together(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise InputError(f"cannot write {path}: {error}. Check the free space and the quota") from error


class RootWriter:
    """Every method is collective."""

    def __init__(self, comm: Comm, path: PathLike, file: h5py.File | None) -> None:
        self._comm, self._path, self._file = comm, path, file

    def attributes(self, group: str, **values: Any) -> None:
        with _writing(self._comm, self._path):
            if self._file is not None:
                self._file.require_group(group).attrs.update(values)

    def whole(self, name: str, array: np.ndarray | str) -> None:
        """Rank 0's copy of a small array."""
        with _writing(self._comm, self._path):
            if self._file is not None:
                self._file[name] = array

    def rows(self, name: str, block: np.ndarray, *, transpose: bool = False) -> None:
        """The blocks of all ranks, stacked in rank order."""
        comm = self._comm
        layout, ranks = Layout(comm, len(block)), np.arange(comm.size)
        shape = (layout.size, *block.shape[1:])
        for sender in range(comm.size):
            count = layout.counts[sender]
            sent = count * (ranks == 0) * (comm.rank == sender)
            piece = exchange(comm, block, list(sent), list(count * (ranks == sender) * (comm.rank == 0)))
            with _writing(comm, self._path):
                if self._file is None:
                    continue
                dataset = self._file.require_dataset(name, shape[::-1] if transpose else shape, block.dtype)
                span = slice(*layout.offsets[sender : sender + 2])
                if piece.size and transpose:
                    dataset[:, span] = piece.T
                elif piece.size:
                    dataset[span] = piece


@contextmanager
def root_writer(comm: Comm, path: PathLike) -> Iterator[RootWriter]:
    """The file appears, whole, when the block ends without an error."""
    stack, file = ExitStack(), None
    try:
        with _writing(comm, path):
            if comm.rank == 0:
                # Through a Python file, a full disk is an ordinary error. HDF5's own driver crashes on it.
                stream = stack.enter_context(stack.enter_context(atomic_write(path)).open("w+b"))
                file = stack.enter_context(h5py.File(stream, "w"))
        yield RootWriter(comm, path, file)
    except BaseException:
        # Closing a file on a full disk fails again, which must not hide the first error.
        with suppress(Exception):
            stack.__exit__(*sys.exc_info())
        raise
    with _writing(comm, path):
        stack.close()


def open_shared(path: PathLike) -> h5py.File:
    """For reading on many ranks. Cluster file systems often cannot lock, and files are never changed."""
    return h5py.File(path, "r", locking=False)
