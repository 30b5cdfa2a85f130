"""In an enclosed flow the pressure is known only up to a constant. Fixing one pressure removes it."""

from dataclasses import replace

import numpy as np

from parqb.errors import InputError
from parqb.parallel.layout import Layout, total
from parqb.parallel.runtime import MPI, Comm
from parqb.system.rows import SystemRows

# Wide enough for matrices saved in single precision. An open boundary gives sums of order one.
_ROUNDING = 2e-6


def has_constant_pressure(comm: Comm, rows: SystemRows) -> bool:
    """Whether A12·1 = 0 and 1ᵀ·A21 = 0."""
    if rows.A12.shape[1] < 2:
        return False
    ones = np.ones(rows.A12.shape[1])
    gradient, gradient_scale = (
        comm.allreduce(abs(matrix @ ones).max(initial=0.0), op=MPI.MAX)
        for matrix in (rows.A12, abs(rows.A12))
    )
    ones = np.ones(rows.A21.shape[0])
    flux, flux_scale = (abs(total(comm, matrix.T @ ones)).max() for matrix in (rows.A21, abs(rows.A21)))
    return bool(gradient <= _ROUNDING * gradient_scale and flux <= _ROUNDING * flux_scale)


def fix_last_pressure(comm: Comm, rows: SystemRows) -> SystemRows:
    """Set the last pressure to zero and drop its constraint, which the others imply."""
    coupling = comm.allreduce(abs(rows.A21.data).max(initial=0.0), op=MPI.MAX)
    for name, source in (("g", rows.g[:, None]), ("B2", rows.B2)):
        net, gross = total(comm, np.array([source.sum(axis=0), abs(source).sum(axis=0)]))
        if np.any(abs(net) > _ROUNDING * gross + 1e-12 * coupling):
            raise InputError(
                f"the flow is enclosed (the rows of A21 add up to zero), but the entries of {name} add up to "
                f"{net[np.argmax(abs(net))]:.3g}: no velocity meets the constraint. "
                "Balance inflow and outflow"
            )
    last = rows.A12.shape[1] - 1

    def kept(count: int) -> slice:
        return slice(0, max(0, min(count, last - Layout(comm, count).start)))

    return replace(
        rows,
        A12=rows.A12[:, :last],
        A21=rows.A21[kept(rows.A21.shape[0])],
        B2=rows.B2[kept(len(rows.B2))],
        C2=rows.C2[:, kept(rows.C2.shape[1])],
        g=rows.g[kept(len(rows.g))],
    )
