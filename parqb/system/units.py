"""The units in which parqb holds a badly scaled system, so that no result depends on the user's.

With diagonal R and S for the equations and the states, v = S ṽ and the system becomes

    R E11 S ṽ' = R A11 S ṽ + R H (S ṽ ⊗ S ṽ) + R B1 u + …,        y = C1 S ṽ + …

and likewise for the constraints and the pressures. Bases return to the user's units as V = S Ṽ and W = R W̃,
which leaves the reduced model as it is. A well-scaled system is not touched.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.failure import together
from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout, total
from parqb.parallel.runtime import MPI, Comm
from parqb.rom.equilibration import LOPSIDED, MASS_JUMP, MASS_SPREAD, Tensor, WholeSystem, equilibrate
from parqb.system.numbering import joined_everywhere, whole_diagonal
from parqb.system.rows import ElementForm, SystemRows, Triplets

_ALWAYS_EXAMINED = 2_000_000
"""Up to so many entries in E11 and A11, rank 0 looks for faults that no single row shows."""
_PRESSURE_SPREAD = 2.0**23


class Scales(NamedTuple):
    """The diagonals of R and of S."""

    equations: np.ndarray
    states: np.ndarray


class Units(NamedTuple):
    """Converts this rank's rows of vectors or blocks. Without scales it returns them as they are."""

    scales: Scales | None = None

    def to_user(self, block: np.ndarray, *, test: bool = False) -> np.ndarray:
        """For states, or for `test` vectors such as the columns of W."""
        return block if self.scales is None else (block.T * self.scales[not test]).T

    def from_user(self, block: np.ndarray, *, test: bool = False) -> np.ndarray:
        return block if self.scales is None else (block.T / self.scales[not test]).T


def _own(comm: Comm, count: int) -> slice:
    layout = Layout(comm, count)
    return slice(layout.start, layout.stop)


def _is_even(comm: Comm, rows: SystemRows) -> tuple[bool, bool]:
    """Whether no row shows a bad scaling, and whether symmetric terms also tie every velocity to a pressure.

    This takes a few products with each matrix.
    """
    E, A, A12, A21 = (abs(matrix) for matrix in (rows.E11, rows.A11, rows.A12, rows.A21))
    masses = whole_diagonal(comm, E)
    if not masses.all():
        return False, False
    weights = masses**-0.5

    # The caller may have shared out the rows of each matrix in another way, so products are whole.
    def times(matrix: csr_matrix, vector: np.ndarray) -> np.ndarray:
        return joined_everywhere(comm, matrix @ vector)

    def sums(matrix: csr_matrix) -> np.ndarray:
        return np.array(
            [times(matrix, weights), total(comm, matrix.T @ weights[_own(comm, matrix.shape[0])])]
        )

    of_E, of_A = sums(E), sums(A)
    is_even = masses.max() <= MASS_SPREAD * masses.min()
    is_even &= all((each <= LOPSIDED * each[::-1]).all() for each in (of_E, of_A))
    neighbours = csr_matrix((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape)
    is_even &= (neighbours @ masses <= MASS_JUMP * masses[_own(comm, A.shape[0])] * np.diff(A.indptr)).all()

    pair = np.array([times(A12, np.ones(A12.shape[1])), total(comm, A21.T @ np.ones(A21.shape[0]))])
    sizes = pair.sum(axis=1, keepdims=True)
    near = np.array([times(E, each) for each in pair / np.where(sizes > 0, sizes, 1)])
    is_even &= (near <= LOPSIDED * near[::-1]).all() or not near.all()
    is_tied = near.all() and all(np.allclose(each, each[::-1], 1e-4, 0) for each in (near, of_E))
    return comm.allreduce(bool(is_even), op=MPI.LAND), comm.allreduce(bool(is_tied), op=MPI.LAND)


def _on_rank_0(comm: Comm, rows: SystemRows) -> WholeSystem:
    def dense(array: np.ndarray) -> np.ndarray:
        return Layout(comm, len(array)).gather(array)

    def sparse(matrix: csr_matrix) -> csr_matrix:
        layout = Layout(comm, matrix.shape[0])
        return Halo(layout, np.arange(0 if comm.rank else layout.size)).gather_sparse(matrix)

    H = None
    if isinstance(entries := rows.H, Triplets):
        i, j, k = (dense(np.asarray(index, np.int64)) for index in (entries.i, entries.j, entries.k))
        H = Tensor(i, j, k, dense(entries.value))
    E11, A11, A12, A21, *N = map(sparse, (rows.E11, rows.A11, rows.A12, rows.A21, *rows.N))
    B, Ct = (np.vstack(list(map(dense, pair))) for pair in ((rows.B1, rows.B2), (rows.C1.T, rows.C2.T)))
    forces = [rows.f] if rows.v0 is None else [rows.f, rows.E11 @ joined_everywhere(comm, rows.v0)]
    guess = None if rows.steady_guess is None else dense(rows.steady_guess)
    return WholeSystem(E11, A11, A12, A21, B, Ct.T, H, N, list(map(dense, forces)), guess)


def _velocity_scales(comm: Comm, rows: SystemRows) -> Scales | None:
    if isinstance(rows.H, ElementForm):  # That form holds only for physical velocities and forces.
        return None
    is_even, is_tied = _is_even(comm, rows)
    if is_even and (is_tied or comm.allreduce(rows.E11.nnz + rows.A11.nnz) > _ALWAYS_EXAMINED):
        return None
    whole = _on_rank_0(comm, rows)
    with together(comm):
        found = None if comm.rank else equilibrate(whole)
    if comm.bcast(found is None):
        return None
    return Scales(*(joined_everywhere(comm, part) for part in found or np.zeros((2, 0))))


def _pressure_scales(comm: Comm, rows: SystemRows, velocity: Scales, needed: bool) -> Scales | None:
    """Those that make each row of A21 and each column of A12 as large as a typical row of A11."""
    equations = velocity.equations[_own(comm, rows.A11.shape[0])]
    forces = equations * (abs(rows.A11) @ velocity.states)
    logarithms, count = total(comm, np.array([np.log(forces[forces > 0]).sum(), np.count_nonzero(forces)]))
    sizes = np.array(
        [
            joined_everywhere(comm, abs(rows.A21) @ velocity.states),
            total(comm, abs(rows.A12).T @ velocity.equations[_own(comm, rows.A12.shape[0])]),
        ]
    )
    scales = np.divide(np.exp(logarithms / max(count, 1)), sizes, np.ones_like(sizes), where=sizes > 0)
    is_bad = count and (abs(np.log(scales)) > np.log(_PRESSURE_SPREAD)).any()
    return Scales(*scales) if comm.bcast(bool(needed or is_bad)) else None


def choose_scales(comm: Comm, rows: SystemRows) -> tuple[Scales, Scales] | None:
    """Those of the velocities and of the pressures, whole on every rank, or None for a well-scaled system."""
    found = _velocity_scales(comm, rows)
    if found is None and not rows.A12.shape[1]:
        return None
    velocity = found or Scales(*np.ones((2, rows.A11.shape[1])))
    pressure = _pressure_scales(comm, rows, velocity, found is not None)
    return None if pressure is None else (velocity, pressure)


def rescaled(comm: Comm, rows: SystemRows, velocity: Scales, pressure: Scales) -> SystemRows:
    """The same system in these units."""
    R, R2, S = velocity.equations, pressure.equations, velocity.states

    def sparse(matrix: csr_matrix, left: np.ndarray = R, right: np.ndarray = S) -> csr_matrix:
        own = left[_own(comm, matrix.shape[0])]
        data = matrix.data * np.repeat(own, np.diff(matrix.indptr)) * right[matrix.indices]
        return csr_matrix((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)

    def tall(array: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return (array.T * scales[_own(comm, len(array))]).T

    H, viscous = rows.H, rows.viscous
    if isinstance(H, Triplets):
        H = replace(H, value=H.value * velocity.equations[H.i] * S[H.j] * S[H.k])
    v0, guess = (None if vector is None else tall(vector, 1 / S) for vector in (rows.v0, rows.steady_guess))
    return replace(
        rows,
        E11=sparse(rows.E11),
        A11=sparse(rows.A11),
        A12=sparse(rows.A12, R, pressure.states),
        A21=sparse(rows.A21, R2),
        B1=tall(rows.B1, velocity.equations),
        B2=tall(rows.B2, pressure.equations),
        C1=tall(rows.C1.T, S).T,
        C2=tall(rows.C2.T, pressure.states).T,
        f=tall(rows.f, velocity.equations),
        g=tall(rows.g, pressure.equations),
        H=H,
        N=[sparse(matrix) for matrix in rows.N],
        v0=v0,
        steady_guess=guess,
        viscous=viscous and replace(viscous, A=sparse(viscous.A), f=tall(viscous.f, velocity.equations)),
    )
