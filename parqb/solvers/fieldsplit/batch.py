"""Solves at several shifts together, with the first preconditioner and compiled kernels.

The matrices and the preconditioner's factors are the same for all of them. A solve for ten complex
columns in single precision takes under three times as long as one for a single column.
"""

from collections import Counter
from functools import partial

import numpy as np

from parqb.solvers.fieldsplit.blended import BlendedCycles
from parqb.solvers.fieldsplit.lockstep import gmres_cycle
from parqb.solvers.fieldsplit.operator import Operator
from parqb.solvers.fieldsplit.shared import Shared

WIDEST = 12
"""Complex columns."""
_MOST_ENTRIES = 4_500_000
"""Of a rank's part of a batch."""
BYTES_AN_ENTRY = 200
"""Of work space, most of it in Krylov vectors."""
_VECTORS_A_COLUMN = 16
_TIGHTEST, _DEEPEST_CYCLE = 1e-9, 1e-4
"""Of a solve, and of each of its cycles in single precision."""
_CHECKED_IN_SINGLE = 1e-2
"""From this tolerance on, the true residual needs no double precision either."""
_LEAST_GAIN = 0.6
"""A column whose residual falls less in a cycle is left to the single solves, which can retry."""


def _paired(shifts: np.ndarray) -> list[np.ndarray]:
    """The columns, alone or in twos of one real shift, which become a real and an imaginary part."""
    pairs = []
    for shift in dict.fromkeys(shifts.tolist()):
        columns, size = np.flatnonzero(shifts == shift), 1 if shift.imag else 2
        pairs += [columns[start : start + size] for start in range(0, len(columns), size)]
    return pairs


class Batches:
    """`ShiftedSolver.batches` and `solve_batch`."""

    def __init__(self, shared: Shared, counts: Counter[str]) -> None:
        self._shared, self._counts, self._sums = shared, counts, shared.pencil.velocity
        self._preconditioner = shared.preconditioners.first
        self._widest = min(WIDEST, max(2, _MOST_ENTRIES // max(self._sums.counts) // 4 * 4))

    @property
    def _cycles(self) -> BlendedCycles:
        cycles = self._shared.cycles_of(self._preconditioner)
        assert isinstance(cycles, BlendedCycles)
        return cycles

    def split(self, shifts: np.ndarray, tolerance: float) -> list[np.ndarray]:
        shared, first = self._shared, self._preconditioner
        # The commutator has inner iterations, which only flexible GMRES allows.
        if not shared.kernels or tolerance < _TIGHTEST or first.schur == "lsc":
            return []
        pairs = [pair for pair in _paired(shifts) if shared.preconditioners.start(shifts[pair[0]]) == first]
        if not pairs or not isinstance(shared.cycles_of(first), BlendedCycles):
            return []
        pairs.sort(key=lambda pair: abs(shifts[pair[0]]))
        return [np.concatenate(pairs[n : n + self._widest]) for n in range(0, len(pairs), self._widest)]

    def _preconditioned(
        self, operator: Operator, depth: int, block: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The velocities and pressures of P⁻¹ block for the block-triangular P, and the pressures' force."""
        shared, (top, pressures), force = self._shared, np.split(block, [operator.split]), None
        if shared.pencil.pressure.size:
            pressures = shared.schur(self._preconditioner).cahouet_chabard(operator, pressures)
            pressures /= operator.weight
            top -= (force := operator.upper(pressures))
        return self._cycles(operator.shift, top, operator.transpose, depth), pressures, force

    def _padded(self, shifts: np.ndarray, transpose: bool) -> Operator:
        """In single precision, with as many more columns as the kernels need."""
        width = next(width for width in self._cycles.widths if width >= len(shifts))
        padded = np.pad(shifts, (0, width - len(shifts)), "edge").astype(np.complex64)
        return Operator(self._shared.blocks, padded, transpose)

    def _step(
        self, shifts: np.ndarray, transpose: bool, depth: int, vectors: list[np.ndarray], columns: np.ndarray
    ) -> np.ndarray:
        """K P⁻¹ vector, as the first columns of a block."""
        operator = self._padded(shifts[columns], transpose)
        block = self._shared.kernels.as_columns(vectors, len(operator.shift))
        v, _, force = self._preconditioned(operator, depth, block)
        if force is None:
            return operator.momentum(v)
        np.add(operator.momentum(v), force, out=block[: len(v)])
        block[len(v) :] = operator.lower(v)
        return block

    def _iterate(
        self, shifts: np.ndarray, residual: np.ndarray, transpose: bool, tolerances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The velocities for right-hand sides that it overwrites, which are solved, and their iterations."""
        sums, room, kernels = self._sums, _VECTORS_A_COLUMN * self._widest, self._shared.kernels
        errors, iterations = sums.column_norms(residual), np.zeros(len(shifts), int)
        velocity, targets = np.zeros((sums.local_size, len(shifts)), complex), tolerances * errors
        live, going = np.arange(len(shifts)), errors > targets
        while going.any():
            if not going.all():
                live, residual = live[going], residual[:, going]
            # P must stay the same after the slow columns have dropped out.
            depth, sizes = self._cycles.depth_for(shifts[live]), errors[live]
            step = partial(self._step, shifts[live], transpose, depth)
            reductions = np.maximum(targets[live] / sizes, _DEEPEST_CYCLE)
            combined, steps = gmres_cycle(sums, step, residual, sizes, reductions, room, kernels)
            operator = self._padded(shifts[live], transpose)
            parts = self._preconditioned(operator, depth, kernels.as_columns(combined, len(operator.shift)))
            del combined
            x = np.concatenate(parts[:2])
            if tolerances.min() < _CHECKED_IN_SINGLE:
                x = x[:, : len(live)].astype(complex)
                operator = Operator(self._shared.blocks, shifts[live], transpose)
            columns = live if len(live) < len(shifts) else slice(None)
            velocity[:, columns] += x[: len(velocity), : len(live)] * sizes
            residual -= operator(x)[:, : len(live)] * sizes
            errors[live] = sums.column_norms(residual)
            iterations[live] += steps
            going = (errors[live] > targets[live]) & (errors[live] < _LEAST_GAIN * sizes)
        return velocity, errors <= targets, iterations

    def solve(
        self,
        shifts: np.ndarray,
        block: np.ndarray,
        columns: np.ndarray,
        transpose: bool,
        tolerances: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        shared, shifts = self._shared, shifts[columns]
        shared.free_krylov_vectors()
        pairs, real = _paired(shifts), shifts.imag == 0
        block.imag[:, columns[real]] = 0
        norms, place = self._sums.column_norms(block)[columns], np.zeros(len(columns), int)
        units, packing = np.ones(len(columns), complex), np.zeros((block.shape[1], len(pairs)), complex)
        for n, pair in enumerate(pairs):
            place[pair], units[pair[1:]] = n, 1j
        packing[columns, place] = units / np.where(norms > 0, norms, np.inf)
        rhs = np.zeros((len(block) + shared.pencil.pressure.local_size, len(pairs)), complex)
        np.matmul(block, packing, out=rhs[: len(block)])
        if shared.walls is not None:
            rhs[: len(block)][shared.walls.velocities] = 0  # The walls' multipliers take these forces.
        # A preconditioner that breaks down gives infinities, and the residual check deals with them.
        with np.errstate(all="ignore"):
            packed_shifts = shifts[[pair[0] for pair in pairs]]
            tightest = np.array([tolerances[columns[pair]].min() for pair in pairs])
            velocity, solved, iterations = self._iterate(packed_shifts, rhs, transpose, tightest)
        done = solved[place]
        velocity = velocity.take(place[done], axis=1)
        velocity *= (norms / units)[done]
        velocity.imag[:, real[done]] = 0
        block[:, columns[done]] = velocity
        self._counts["iterations"] += int(iterations.sum())
        self._counts["solves"] += int(np.count_nonzero(solved & (iterations > 0)))
        return done, (iterations / np.bincount(place))[place]
