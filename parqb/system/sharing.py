"""Turning what one rank has read, or what a caller holds in PETSc, into every rank's `SystemRows`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from parqb.errors import InputError
from parqb.parallel.failure import together
from parqb.parallel.runtime import Comm, PETSc
from parqb.system.names import NAMES, paper_name
from parqb.system.normalise import normalise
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


def _on_root(comm: Comm, name: str, item: Any) -> Any:
    """A PETSc object as SciPy or NumPy data on rank 0. Anything else passes through."""
    if isinstance(item, list | tuple):
        return type(item)(_on_root(comm, name, part) for part in item)
    if not isinstance(item, PETSc.Mat | PETSc.Vec):
        return item
    with together(comm):
        own = _own_rows(name, item) if isinstance(item, PETSc.Mat) else np.real_if_close(item.array_r.copy())
    parts = comm.gather(own) if item.comm.size > 1 else [own]
    if comm.rank > 0:
        return None
    return sparse.vstack(parts) if isinstance(item, PETSc.Mat) else np.concatenate(parts)


def rows_from_arrays(comm: Comm, arrays: Mapping[str, Any]) -> SystemRows:
    """Check named arrays. Rank 0's copies are read, and the large PETSc matrices stay distributed."""
    whole, distributed = {}, {}
    for name, item in arrays.items():
        role = paper_name(name)
        if role is None:
            raise InputError(f"a system has no array {name}. The names are {', '.join(NAMES)}")
        if role in _KEPT_DISTRIBUTED and isinstance(item, PETSc.Mat) and item.comm.size > 1:
            with together(comm):
                distributed[role] = _own_rows(name, item)
            whole[name] = sparse.eye(*item.getSize(), format="csr")  # Stands in while shapes are checked.
            if role == "A12" and all(arrays[other] is None for other in arrays if other.upper() == "A21"):
                transpose = item.transpose(PETSc.Mat())
                distributed["A21"] = _own_rows(name, transpose)
                transpose.destroy()
        else:
            whole[name] = _on_root(comm, name, item)
    given = {name: item for name, item in whole.items() if item is not None}
    return replace(read_on_root(comm, lambda: normalise(given)), **distributed)
