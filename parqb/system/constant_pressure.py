"""In an enclosed flow the pressure is known only up to a constant. Fixing one pressure removes it."""

from dataclasses import replace

import numpy as np

from parqb.errors import InputError
from parqb.parallel.layout import Layout, total
from parqb.parallel.runtime import MPI, Comm
from parqb.system.numbering import joined_everywhere, whole_diagonal
from parqb.system.rows import SystemRows
from parqb.system.walls import held_velocities

# Wide enough for matrices saved in single precision. An open boundary gives sums of order one.
_ROUNDING = 2e-6


def _dependence(comm: Comm, rows: SystemRows, held: np.ndarray) -> np.ndarray | None:
    """This rank's part of the weights z with zᵀ A21 = 0 that are 1 on the pressures' rows, if there are any.

    `held` is the velocity that each of this rank's constraints holds, or −1 for a pressure's. A wall's
    multiplier takes the normal force of a constant pressure, so only the other velocities must feel none.
    """
    is_wall = held >= 0
    held_by_all = joined_everywhere(comm, held)
    is_free = np.ones(rows.A21.shape[1], bool)
    is_free[held_by_all[held_by_all >= 0]] = False
    ones, own = (held_by_all < 0).astype(float), Layout(comm, rows.A12.shape[0])
    if ones.sum() < 2:
        return None
    weights, rows_here = (~is_wall).astype(float), slice(own.start, own.stop)
    gradients = abs(np.array([matrix @ ones for matrix in (rows.A12, abs(rows.A12))]))
    flux, flux_scale = (total(comm, matrix.T @ weights) for matrix in (rows.A21, abs(rows.A21)))
    fluxes = abs(np.array([flux, flux_scale]))[:, rows_here]
    masses = abs(whole_diagonal(comm, rows.E11))[rows_here]
    # The last measure is the same in any units, so an outflow in small ones is not overlooked.
    for net, gross in (gradients, fluxes, np.sqrt(gradients * fluxes / np.where(masses, masses, np.inf))):
        net = net[is_free[rows_here]]
        net, gross = (comm.allreduce(each.max(initial=0.0), op=MPI.MAX) for each in (net, gross))
        if not net <= _ROUNDING * gross:
            return None
    weights[is_wall] = -flux[held[is_wall]] / np.ravel(rows.A21[is_wall].sum(axis=1))
    return weights


def _check_balance(comm: Comm, rows: SystemRows, weights: np.ndarray) -> None:
    coupling = comm.allreduce(abs(rows.A21.data).max(initial=0.0), op=MPI.MAX)
    for name, source in (("g", rows.g[:, None]), ("B2", rows.B2)):
        # A wall that slides along itself has weights of rounding's size, so they must not set the scale.
        gross = np.maximum(abs(weights), 1) @ abs(source)
        net, gross = total(comm, np.array([weights @ source, gross]))
        if comm.bcast(np.any(abs(net) > _ROUNDING * gross + 1e-12 * coupling)):
            raise InputError(
                f"the flow is enclosed (the rows of A21 add up to zero), but the entries of {name} add up to "
                f"{net[np.argmax(abs(net))]:.3g}: no velocity meets the constraint. "
                "Balance inflow and outflow"
            )


def _without_row(comm: Comm, rows: SystemRows, dropped: int) -> SystemRows:
    def kept(count: int) -> np.ndarray:
        return np.flatnonzero(Layout(comm, count).start + np.arange(count) != dropped)

    return replace(
        rows,
        A12=rows.A12[:, np.delete(np.arange(rows.A12.shape[1]), dropped)],
        A21=rows.A21[kept(rows.A21.shape[0])],
        B2=rows.B2[kept(len(rows.B2))],
        C2=rows.C2[:, kept(rows.C2.shape[1])],
        g=rows.g[kept(len(rows.g))],
        wall_rows=None if rows.wall_rows is None else rows.wall_rows[kept(len(rows.wall_rows))],
    )


def fix_constant_pressure(comm: Comm, rows: SystemRows) -> SystemRows | None:
    """The rows with the last pressure set to zero and its constraint dropped, or None for an open flow."""
    if rows.A12.shape[1] < 2:
        return None
    # A pressure in a corner may look like a wall's multiplier, so first all rows count as pressures'.
    held = np.full(rows.A21.shape[0], -1)
    weights = _dependence(comm, rows, held)
    if weights is None:
        held = held_velocities(comm, rows.A12, rows.A21, rows.wall_rows)
        weights = _dependence(comm, rows, held) if comm.allreduce(bool((held >= 0).any())) else None
    if weights is None:
        return None
    everywhere = joined_everywhere(comm, weights)
    own = Layout(comm, len(rows.g))
    _check_balance(comm, rows, everywhere[own.start : own.stop])
    return _without_row(comm, rows, int(np.flatnonzero(joined_everywhere(comm, held) < 0)[-1]))
