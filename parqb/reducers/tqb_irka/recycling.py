"""Cheap sweeps: Galerkin solves in the span of earlier full-size solutions."""

import operator
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag, lapack, rsf2csf, schur

from parqb.io.checkpoint import Saved
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.subspace import Subspace, combined
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import pack, unpack
from parqb.parallel.shares import OPERATIONS_A_SECOND, recycler_columns, recycler_share
from parqb.reducers.tqb_irka.sweep import Sweep, second_stage_sources, sweep
from parqb.reducers.tqb_irka.target import Iterate, Target

_FORGETTING = 0.1
"""Each sweep weighs this much beside the next. The shifts move, so old solutions soon matter little."""
_NEGLIGIBLE = 1e-13
"""The columns have unit length, so a weaker direction is the rounding error of their solves."""
_ROUNDING = 1e-16
_ORTHONORMAL = 1e-12
_COLUMNS_AT_ONCE = 32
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
    operations = recycler_share(ranks, target.velocity.size, order)[1]
    if 2 * operations / OPERATIONS_A_SECOND * (ranks - 1) > _SWEEPS_SAVED * full_seconds:
        return False
    overhead = 2e-3 + 5e-10 * target.velocity.size * order * most_columns(order)
    return full_seconds > 1.5 * (overhead + (0 if H is None else H.sweep_seconds(order)))


def _most_used(usage: np.ndarray, newest: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors and values, within the span of the first columns and the strongest of the rest.

    The newest sweep stays whole, however ill-conditioned, so that a cheap sweep reproduces it exactly.
    """
    Q, R = np.linalg.qr(usage)
    newest = min(newest, capacity, len(R))
    older, strengths, _ = np.linalg.svd(R[newest:, newest:], full_matrices=False)
    kept = block_diag(np.eye(newest), older[:, strengths > _NEGLIGIBLE][:, : capacity - newest])
    directions, weights, _ = np.linalg.svd(kept.T @ R, full_matrices=False)
    return Q @ (kept @ directions), weights


def _unit_columns(block: np.ndarray) -> np.ndarray:
    return block / np.maximum(np.linalg.norm(block, axis=0), np.finfo(float).tiny)


def _orthonormal(columns: np.ndarray) -> np.ndarray | None:
    """None if they have overflowed, or outnumber their rows."""
    if len(columns) < columns.shape[1] or not np.isfinite(np.linalg.norm(columns)):
        return None
    return np.linalg.qr(_unit_columns(columns))[0]


class _Side(Subspace):
    """The solutions of one side. They meet the constraint for every shift.

    `weights` are their singular values. Older sweeps fade, and the faintest directions leave first.
    """

    def __init__(self, dynamics: Dynamics, room: int, *, transpose: bool) -> None:
        super().__init__(dynamics, room, transpose=transpose)
        self.weights = np.zeros(0)
        self._triangular: tuple[np.ndarray, ...] | None = None

    def append(self, new: np.ndarray) -> None:
        super().append(new)
        self.weights, self._triangular = np.pad(self.weights, (0, new.shape[1])), None

    def truncate_keeping(self, columns: np.ndarray, capacity: int) -> np.ndarray:
        """Keep these vectors of the subspace, and the most used of the rest. Returns the directions kept."""
        newest, directions = self._layout.inner(self.basis, columns), np.zeros((0, 0))
        if self.size:
            usage = np.hstack([_unit_columns(newest), np.diag(_FORGETTING * self.weights)])
            directions, self.weights = on_root(
                self._layout.comm, partial(_most_used, usage, columns.shape[1], capacity)
            )
            self.restrict_to(directions)
        self._triangular = None
        return directions

    def restore(self, basis: np.ndarray, weights: np.ndarray) -> None:
        """The first release's bases were not quite orthonormal after loose solves. Those are made anew."""
        defect = abs(self._layout.inner(basis, basis) - np.eye(len(weights))).max()
        orthonormal = self._layout.comm.bcast(bool(defect < _ORTHONORMAL))
        for start in range(0, len(weights), _COLUMNS_AT_ONCE):
            if orthonormal:
                self.append(basis[:, start : start + _COLUMNS_AT_ONCE])
            else:
                self.extend(basis[:, start : start + _COLUMNS_AT_ONCE], _NEGLIGIBLE)
        self.weights = weights[: self.size]

    def _triangularised(self) -> tuple[np.ndarray, ...]:
        """A shift then costs only a back substitution."""
        inverse = np.linalg.pinv(self.E)
        T, Z = rsf2csf(*schur(inverse @ self.A), check_finite=False)
        return np.asfortranarray(-T), Z, Z.conj().T @ inverse

    def tested(self, block: np.ndarray) -> np.ndarray:
        return self._layout.inner(self.tests, block)

    def solve_tested(self, shifts: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """The coefficients of the solutions, from Tᵀ b."""
        self._triangular = self._triangular or on_root(self._layout.comm, self._triangularised)
        minus_T, from_schur, to_schur = self._triangular
        small = to_schur @ tested
        shifted, diagonal = minus_T.copy(order="F"), minus_T.diagonal()
        for column, shift in enumerate(shifts):
            np.fill_diagonal(shifted, diagonal + shift)
            small[:, column] = lapack.ztrtrs(shifted, small[:, column])[0]
        return from_schur @ small

    def solve(self, shifts: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return pack(combined(self.basis, unpack(self.solve_tested(shifts, pack(self.tested(unpack(rhs)))))))


class Recycler:
    """`Solves` within two subspaces of bounded size, one for V and one for W.

    With a basis S and test vectors T on the other constraint, K(σ)⁻¹ b ≈ S (σ Tᵀ E S − Tᵀ A S)⁻¹ Tᵀ b.

    Parameters
    ----------
    target : Target
    order : int
    """

    def __init__(self, target: Target, order: int) -> None:
        self._watch, self._capacity = target.watch, most_columns(order)
        room = recycler_columns(order) + 2 * order  # A sweep that solves in full may add its bases too.
        self.sides = [_Side(target.dynamics, room, transpose=transpose) for transpose in (False, True)]
        self._shifts = np.zeros(0, complex)
        self._ports: tuple[list[np.ndarray], list[np.ndarray]] | None = None

    @property
    def ready(self) -> bool:
        return all(side.size for side in self.sides)

    def add(self, solutions: Sequence[list[np.ndarray]], *, inside: bool) -> list[np.ndarray]:
        """Make room for the next sweep, and return the directions of `Subspace.turn` that this took.

        The `solutions` of each side stay whole. They may be `inside` its subspace already.
        """
        directions = []
        with self._watch.phase("recycling"):
            for side, blocks in zip(self.sides, solutions, strict=True):
                columns = np.hstack(blocks)
                if not inside:
                    side.extend(columns, _ROUNDING)
                directions.append(side.truncate_keeping(columns, self._capacity))
        return directions

    def begin(self, shifts: np.ndarray) -> None:
        self._shifts = shifts

    def solve(self, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
        with self._watch.phase("recycling"):
            return [side.solve(self._shifts, rhs) for side, rhs in zip(self.sides, sides, strict=False)]

    def _tested_ports(self, target: Target) -> list[np.ndarray]:
        """The two sides' tests of B and of Cᵀ, and Sᵀ Cᵀ for V's. They last until a subspace changes."""
        (trial, test), made_for = self.sides, [target.B, *(side.basis for side in self.sides)]
        if self._ports is None or any(map(operator.is_not, self._ports[0], made_for)):
            self._ports = (
                made_for,
                [trial.tested(target.B), test.tested(target.Ct), trial.coefficients(target.Ct)],
            )
        return self._ports[1]

    def sweep(self, target: Target, model: Iterate, lifted: bool) -> Sweep:
        """`sweep.sweep` with these solves, but in coefficients wherever no contraction needs the vectors.

        The result's `solutions` stay coefficients too, unless they are to be `lifted`.
        """
        modes, sides, shifts = model.modes, self.sides, target.shifts(model.modes)

        def solved(tested: list[np.ndarray]) -> list[np.ndarray]:
            return [side.solve_tested(shifts, rhs) for side, rhs in zip(sides, tested, strict=True)]

        with self._watch.phase("recycling"):
            B, Ct, outputs = self._tested_ports(target)
            stages = [solved([B @ (modes.X @ model.B).T, Ct @ (model.C @ modes.Y)])]
            if not target.linear:
                sums = map(modes.real_sum, stages[0], (modes.Y.T, modes.X))
                V1, W1 = map(combined, (side.basis for side in sides), sums)
                right, left = map(_Side.tested, sides, second_stage_sources(target, model, V1, W1))
                stages.append(solved([right @ modes.X.T, left @ modes.Y]))
            spans = [list(map(modes.real_columns, side)) for side in zip(*stages, strict=True)]
            small = on_root(target.comm, lambda: [_orthonormal(np.sum(side, axis=0)) for side in spans])
            if small[0] is None or small[1] is None:
                return sweep(target, model, self)
            bases = sides[0].lifted(small[0]), sides[1].lifted(small[1])
            if lifted:
                spans = [[combined(S.basis, x) for x in side] for S, side in zip(sides, spans, strict=True)]
        found = modes.real_sum(outputs.T @ sum(stage[0] for stage in stages), modes.Y.T)
        return Sweep(target.project(bases), spans, target.comm.bcast(float(np.vdot(found, model.C))))

    def save(self) -> Saved:
        blocks = {name: side.basis for name, side in zip("VW", self.sides, strict=True)}
        return Saved(
            blocks, {name: side.weights.tolist() for name, side in zip("VW", self.sides, strict=True)}
        )

    def restore(self, saved: Saved) -> None:
        for name, side in zip("VW", self.sides, strict=True):
            if saved.values[name]:
                side.restore(saved.blocks[name], np.array(saved.values[name]))
