"""The user's own velocity snapshots, read a few at a time and by rows where the format allows."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.hdf5 import check_stored, open_unlocked
from parqb.io.formats.archive import decoding
from parqb.io.formats.detect import Format, detect_format
from parqb.io.formats.matlab5 import open_matlab5
from parqb.io.formats.npz import open_npz
from parqb.io.layouts.names import listing
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root, together
from parqb.parallel.hdf5 import check_shared
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.system.distributed import DistributedSystem

MOST_SNAPSHOTS = 10**6
CHUNK = 32

_READ_BY_ROWS = (Format.HDF5, Format.MATLAB73, Format.NPY)
_MOST_OFF_CONSTRAINT = 0.1


class SnapshotFile:
    """Physical velocities `v` in the user's order, with optional times `t` and inputs `u`. Collective.

    `times` has an entry and `inputs` a row for each snapshot, and so has `inputs_before`, from `u_before`.
    Each may be None. Messages name the `keyword`.
    """

    def __init__(self, path: PathLike, system: DistributedSystem, keyword: str = "snapshots") -> None:
        self.path, self._system, self._keyword = Path(path), system, keyword
        self._format, self._name, self._by_columns, self.count, series = on_root(system.comm, self._describe)
        self.times, self.inputs, self.inputs_before = series
        if self._format in _READ_BY_ROWS:
            check_shared(system.comm, self.path)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with decoding("the file"):
                yield
        except InputError as error:
            raise InputError(f"`{self._keyword}` {self.path}: {error}") from error

    def _open(self, kind: Format, stack: ExitStack) -> Mapping[str, object]:
        if kind is Format.NPY:
            return {"v": np.load(self.path, mmap_mode="r", allow_pickle=False)}
        if kind in (Format.HDF5, Format.MATLAB73):
            file = stack.enter_context(open_unlocked(self.path))
            return {name: node for name, node in file.items() if isinstance(node, h5py.Dataset)}
        if kind in (Format.NPZ, Format.MATLAB):
            return stack.enter_context((open_npz if kind is Format.NPZ else open_matlab5)(self.path))
        raise InputError(f"this file is {kind.value}. Give a .npz, .npy, .mat or HDF5 file")

    def _describe(self) -> tuple[Format, str, bool, int, list[np.ndarray | None]]:
        with self._reading(), ExitStack() as stack:
            if not self.path.is_file():
                raise InputError("no such file. Check its name")
            kind = detect_format(self.path)
            arrays = self._open(kind, stack)
            t, u, before = (_named(arrays, name) for name in ("t", "u", "u_before"))
            others = [name for name in arrays if name not in (t, u, before)]
            v = _named(arrays, "v") or (others[0] if len(others) == 1 else None)
            if v is None:
                raise InputError(f"it has {listing(list(arrays)) or 'no arrays'}. Name the velocities v")
            by_columns, count = _orientation(v, _numeric(v, arrays[v]).shape, self._system.n_v)
            if isinstance(stored := arrays[v], h5py.Dataset) and not stored.is_virtual:
                check_stored(v, stored)
            if count > MOST_SNAPSHOTS:
                raise InputError(f"{count:,} snapshots are above the limit of {MOST_SNAPSHOTS:,}. Give fewer")
            times = None if t is None else _series(t, arrays[t], count, 1)[:, 0]
            width = self._system.inputs
            inputs = [None if n is None else _series(n, arrays[n], count, width) for n in (u, before)]
            return kind, v, by_columns, count, [times, *inputs]

    def chunks(self) -> Iterator[np.ndarray]:
        """This rank's rows of the next few snapshots, as columns. Every rank must read to the end."""
        comm, size = self._system.comm, self._system.n_v
        share = Layout.even(comm, size)
        if self._format not in _READ_BY_ROWS:
            share = Layout(comm, size if comm.rank == 0 else 0)
        rows = slice(share.start, share.stop)
        with ExitStack() as stack:
            with together(comm), self._reading():
                array = (
                    _numeric(self._name, self._open(self._format, stack)[self._name])
                    if share.local_size
                    else None
                )
            for first in range(0, self.count, CHUNK):
                span = slice(first, min(first + CHUNK, self.count))
                block = np.zeros((share.local_size, span.stop - first))
                with together(comm), self._reading():
                    if array is not None:
                        block[:] = array[rows, span] if self._by_columns else array[span, rows].T
                    if len(broken := np.flatnonzero(~np.isfinite(block).all(axis=0))):
                        raise InputError(
                            f"snapshot {first + broken[0]} (from 0) holds NaN or infinity. Leave it out"
                        )
                yield self._system.units.from_user(self._system.velocity.take(block))


def deviations(dynamics: Dynamics, chunks: Iterable[np.ndarray], origin: str) -> Iterator[np.ndarray]:
    """w = v − v_steady − Ω u for each column of these velocities. Collective."""
    system, norm = dynamics.system, dynamics.velocity.norm
    size = excess = 0.0
    for chunk in chunks:
        w = chunk - dynamics.v_steady[:, None]
        # Single precision leaves this much of the steady flow behind.
        size += norm(w) ** 2 + (1e-5 * norm(chunk)) ** 2
        if dynamics.Omega is not None:
            # The constraint tells all of u that Ω feels, so the file need not.
            inner, defect = system.pressure.inner, multiply(system.A21, w)
            w += (
                dynamics.Omega
                @ np.linalg.lstsq(inner(system.B2, system.B2), inner(system.B2, defect), 1e-14)[0]
            )
        projected = dynamics.constraints.project_trial(w)
        excess += norm(w - projected) ** 2
        yield from projected.T
    if excess > _MOST_OFF_CONSTRAINT**2 * size:
        raise InputError(
            f"{origin}: {(excess / size) ** 0.5:.0%} of the snapshots' motion breaks the "
            "constraint A21 v + B2 u + g = 0. Give this system's velocities, in the order of its matrices"
        )


def _named(arrays: Mapping[str, object], letter: str) -> str | None:
    return next((name for name in (letter, letter.upper()) if name in arrays), None)


def _numeric(name: str, array: object) -> np.ndarray | h5py.Dataset:
    if not isinstance(array, np.ndarray | h5py.Dataset) or array.dtype.kind not in "iuf" or not array.shape:
        raise InputError(f"{name} is not a dense array of real numbers. Save it as one")
    return array


def _orientation(name: str, shape: tuple[int, ...], n_v: int) -> tuple[bool, int]:
    """Whether each snapshot is a column, and how many there are."""
    if len(shape) != 2 or n_v not in shape or 0 in shape:
        raise InputError(
            f"{name} has shape {shape}, but the system has {n_v} velocities. Give a matrix with one "
            "snapshot in each row or column, without pressures and boundary values"
        )
    if shape[0] == shape[1]:
        raise InputError(f"{name} is square, so snapshots could be its rows or its columns. Leave one out")
    return (True, shape[1]) if shape[0] == n_v else (False, shape[0])


def _series(name: str, array: object, count: int, width: int) -> np.ndarray:
    """One row for each snapshot."""
    shape = _numeric(name, array).shape
    if shape not in ((count,), (count, 1), (1, count), (count, width), (width, count)):
        raise InputError(f"{name} has shape {shape}. Give {width} value(s) for each of the {count} snapshots")
    values = np.array(array, float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity. Mend it, or leave it out")
    columns = values.reshape(count, -1) if shape[0] == count else values.T
    return np.broadcast_to(columns, (count, width)).copy()
