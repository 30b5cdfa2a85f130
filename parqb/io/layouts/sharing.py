"""Turning what one rank has read, or what a caller holds in PETSc, into every rank's `SystemRows`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from parqb.errors import InputError
from parqb.io.layouts.names import NAMES, paper_name
from parqb.io.layouts.normalise import normalise
from parqb.parallel.failure import together
from parqb.parallel.matrices import transposed
from parqb.parallel.runtime import Comm, PETSc
from parqb.system.rows import ElementForm, SystemRows, Triplets

_KEPT_DISTRIBUTED = ("E11", "A11", "A12", "A21")


def _without_rows(rows: SystemRows) -> SystemRows:
    H = rows.H
    if isinstance(H, Triplets):
        H = Triplets(H.i[:0], H.j[:0], H.k[:0], H.value[:0])
    elif isinstance(H, ElementForm):
        H = ElementForm(H.cells[:0], H.geometry[:0], H.reference)
    cut: dict[str, Any] = {
        name: rows_of[:0] for name, rows_of in vars(rows).items() if hasattr(rows_of, "shape")
    }
    cut.update(C1=rows.C1[:, :0], C2=rows.C2[:, :0], N=[matrix[:0] for matrix in rows.N], H=H)
    return replace(rows, **cut)


def read_on_root(comm: Comm, read: Callable[[], SystemRows]) -> SystemRows:
    """All rows on rank 0, and none on the others."""
    with together(comm):
        rows = read() if comm.rank == 0 else None
    empty = comm.bcast(None if rows is None else _without_rows(rows))
    return empty if rows is None else rows


def _own_rows(name: str, matrix: Any) -> sparse.csr_matrix:
    pointers, columns, values = matrix.getValuesCSR()
    if np.any(values.imag) or not np.isfinite(values).all():
        raise InputError(f"{name} has complex, NaN or infinite entries. Give real, finite ones")
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return sparse.csr_matrix((values.real.copy(), columns, pointers), shape=shape)


def _is_distributed(item: Any) -> bool:
    return isinstance(item, PETSc.Mat | PETSc.Vec) and item.comm.size > 1


def _local(name: str, item: Any) -> Any:
    """This rank's part of a PETSc object, as SciPy or NumPy data. Anything else passes through."""
    if isinstance(item, list | tuple) and any(isinstance(part, PETSc.Mat | PETSc.Vec) for part in item):
        return [_local(name, part) for part in item]
    if isinstance(item, PETSc.Vec):
        return np.real_if_close(item.array_r.copy())
    return _own_rows(name, item) if isinstance(item, PETSc.Mat) else item


def _gathered(comm: Comm, name: str, item: Any) -> Any:
    """A distributed PETSc object, whole on rank 0. Anything else passes through."""
    if isinstance(item, list | tuple) and any(map(_is_distributed, item)):
        return [_gathered(comm, name, part) for part in item]
    if not _is_distributed(item):
        return item
    with together(comm):
        own = _local(name, item)
    parts = comm.gather(own)
    if comm.rank > 0:
        return None
    return sparse.vstack(parts) if isinstance(item, PETSc.Mat) else np.concatenate(parts)


def rows_from_arrays(comm: Comm, arrays: Mapping[str, Any]) -> SystemRows:
    """Check named arrays. Rank 0's copies are read, and the large PETSc matrices stay distributed."""
    given = comm.bcast({name: paper_name(name) for name, item in arrays.items() if item is not None})
    whole, distributed = {}, {}
    for name, role in given.items():
        item = arrays.get(name)
        if role is None:
            raise InputError(f"a system has no array {name}. The names are {', '.join(NAMES)}")
        if (
            role in _KEPT_DISTRIBUTED
            and item is not None
            and isinstance(item, PETSc.Mat)
            and _is_distributed(item)
        ):
            with together(comm):
                distributed[role] = _own_rows(name, item)
            whole[name] = sparse.eye(*item.getSize(), format="csr")  # Stands in while shapes are checked.
            if role == "A12" and "A21" not in given.values():
                transpose = transposed(item)
                distributed["A21"] = _own_rows(name, transpose)
                transpose.destroy()
        else:
            whole[name] = _gathered(comm, name, item)
    rows = read_on_root(comm, lambda: normalise({name: _local(name, item) for name, item in whole.items()}))
    return replace(rows, **distributed)
