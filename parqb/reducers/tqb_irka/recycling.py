"""Cheap sweeps: Galerkin solves in the span of earlier full-size solutions."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag, lapack, rsf2csf, schur

from parqb.io.checkpoint import Saved
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply, pack, unpack
from parqb.parallel.qr import qr
from parqb.parallel.shares import OPERATIONS_A_SECOND, recycler_columns, serial_share
from parqb.reducers.tqb_irka.target import Target

_FORGETTING = 0.1
"""Each sweep weighs this much beside the next. The shifts move, so old solutions soon matter little."""
_NEGLIGIBLE = 1e-13
"""The columns have unit length, so a weaker direction is the rounding error of their solves."""


_SWEEPS_SAVED = 10
"""About how many full-size sweeps recycling spares for each one that it makes."""


def most_columns(order: int) -> int:
    """The largest dimension of a subspace: four sweeps' solutions, and more for a small order."""
    return 8 * order + 40


def recycling_is_cheaper(target: Target, order: int, seconds_per_shift: float) -> bool:
    """Whether a cheap sweep, which still does the tensor work at full size, saves most of a full one.

    On very many ranks, renewing the subspaces may also keep all of them waiting for longer than that gains.
    """
    H, ranks, full_seconds = target.dynamics.H, target.comm.size, 0.6 * order * seconds_per_shift
    operations = serial_share(ranks, target.velocity.size, recycler_columns(order))[1]
    if 2 * operations / OPERATIONS_A_SECOND * (ranks - 1) > _SWEEPS_SAVED * full_seconds:
        return False
    overhead = 2e-3 + 5e-10 * target.velocity.size * order * most_columns(order)
    return full_seconds > 1.5 * (overhead + (0 if H is None else H.sweep_seconds(order)))


def _compressed(R: np.ndarray, newest: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Singular vectors and values of R, within the span of its first columns and the strongest of the rest.

    The newest sweep stays whole, however ill-conditioned, so that a cheap sweep reproduces it exactly.
    """
    newest = min(newest, capacity)
    older, strengths, _ = np.linalg.svd(R[newest:, newest:], full_matrices=False)
    kept = block_diag(np.eye(newest), older[:, strengths > _NEGLIGIBLE][:, : capacity - newest])
    directions, weights, _ = np.linalg.svd(kept.T @ R, full_matrices=False)
    return kept @ directions, weights


class _Subspace:
    """The solutions of one side. They meet the constraint for every shift, so no pressure is needed.

    `weights` are their singular values. Older sweeps fade, and the faintest directions leave first.
    """

    def __init__(self, target: Target, capacity: int, *, transpose: bool) -> None:
        self.target, self.capacity, self.transpose = target, capacity, transpose
        constraints = target.dynamics.constraints
        projectors = [constraints.project_trial, constraints.project_test]
        self._project_solutions, self._project_tests = projectors[::-1] if transpose else projectors
        self.basis = np.zeros((target.velocity.local_size, 0))
        self.weights = np.zeros(0)

    def add(self, columns: np.ndarray) -> None:
        layout = self.target.velocity
        norms = layout.column_norms(columns)
        columns = columns[:, norms > 0] / norms[norms > 0]
        if not columns.shape[1]:
            return
        self.use(self._project_solutions(self._merged(columns)))

    def _merged(self, columns: np.ndarray) -> np.ndarray:
        """The next basis. This is a run's peak of memory, so each block goes as soon as it can."""
        layout = self.target.velocity
        stacked = np.hstack([columns, self.basis * (_FORGETTING * self.weights)])
        self.basis = self._test = np.zeros((layout.local_size, 0))
        Q, R = qr(layout, stacked)
        del stacked
        directions, self.weights = on_root(
            layout.comm, partial(_compressed, R, columns.shape[1], self.capacity)
        )
        return Q @ directions

    def use(self, basis: np.ndarray) -> None:
        """Project the pencil, and make it triangular so that a shift costs only a back substitution."""
        dynamics, inner = self.target.dynamics, self.target.velocity.inner
        self.basis = self._test = basis
        if not dynamics.constraints.symmetric:
            self._test = self._project_tests(basis)
        E, A = (
            inner(self._test, multiply(M, basis, transpose=self.transpose)) for M in (dynamics.E, dynamics.A)
        )

        def triangularise() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            inverse = np.linalg.pinv(E)
            T, Z = rsf2csf(*schur(inverse @ A), check_finite=False)
            return np.asfortranarray(-T), Z, Z.conj().T @ inverse

        self._minus_T, self._from_schur, self._to_schur = on_root(self.target.comm, triangularise)

    def solve(self, shifts: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        small = self._to_schur @ pack(self.target.velocity.inner(self._test, unpack(rhs)))
        shifted, diagonal = self._minus_T.copy(order="F"), self._minus_T.diagonal()
        for column, shift in enumerate(shifts):
            np.fill_diagonal(shifted, diagonal + shift)
            small[:, column] = lapack.ztrtrs(shifted, small[:, column])[0]
        return pack(self.basis @ unpack(self._from_schur @ small))


class Recycler:
    """`Solves` within two subspaces of bounded size, one for V and one for W.

    With a basis S and test vectors T on the other constraint, K(σ)⁻¹ b ≈ S (σ Tᵀ E S − Tᵀ A S)⁻¹ Tᵀ b.

    Parameters
    ----------
    target : Target
    order : int
    """

    def __init__(self, target: Target, order: int) -> None:
        self._watch = target.watch
        system = target.dynamics.system
        capacity = min(most_columns(order), system.n_v - system.n_p)
        self.sides = [_Subspace(target, capacity, transpose=transpose) for transpose in (False, True)]
        self._shifts = np.zeros(0, complex)

    @property
    def ready(self) -> bool:
        return all(len(side.weights) for side in self.sides)

    def add(self, solutions: Sequence[list[np.ndarray]]) -> None:
        with self._watch.phase("recycling"):
            for side, blocks in zip(self.sides, solutions, strict=True):
                side.add(np.hstack(blocks))

    def begin(self, shifts: np.ndarray) -> None:
        self._shifts = shifts

    def solve(self, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
        with self._watch.phase("recycling"):
            return [side.solve(self._shifts, rhs) for side, rhs in zip(self.sides, sides, strict=False)]

    def save(self) -> Saved:
        blocks = {name: side.basis for name, side in zip("VW", self.sides, strict=True)}
        return Saved(
            blocks, {name: side.weights.tolist() for name, side in zip("VW", self.sides, strict=True)}
        )

    def restore(self, saved: Saved) -> None:
        for name, side in zip("VW", self.sides, strict=True):
            side.weights = np.array(saved.values[name])
            if len(side.weights):
                side.use(saved.blocks[name])
