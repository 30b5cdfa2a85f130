"""Whether the next sweep is cheap or full-size, and how exactly a Krylov solver should do it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from parqb.io.checkpoint import Saved
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import real_span
from parqb.parallel.qr import triangular_factor
from parqb.reducers.options import Options
from parqb.reducers.tqb_irka import recycling
from parqb.reducers.tqb_irka.coordinates import Coordinates, SubspaceCoordinates
from parqb.reducers.tqb_irka.recycling import Recycler
from parqb.reducers.tqb_irka.sweep import Solves, Sweep, sweep, sylvester_solutions
from parqb.reducers.tqb_irka.target import Iterate, Target
from parqb.solvers.farm import Farm
from parqb.solvers.shifted import TIGHT

_LOOSEST_TOLERANCE = 1e-3
"""Of a Krylov solve. Looser solutions would add mostly their own error to the recycled subspace."""
_FIRST_TOLERANCE = 1e-2
"""The random start's solutions only seed the subspaces, which later sweeps correct."""
_NEARLY = 10
_LARGE_POLE_CHANGE = 0.1
_SMALL_POLE_CHANGE = 1e-3
"""Below it convergence should be fast, so a full-size sweep that gains little blames the cheap ones."""
_SETTLED, _SETTLED_BETWEEN_CORRECTIONS = 0.01, 0.1
"""Cheap sweeps end at this share of the last full-size pole change. Corrections cost less, so come sooner."""
_MOST_CHEAP_IN_A_ROW = 30
"""Cheap sweeps that have not settled by then need a better subspace, not more steps."""
_REDUCTION = 1e-2
"""Of each residual. With rougher corrections, some starts take a further round of them."""
_DEPENDENT = 1e-7


@dataclass
class _FullSolves:
    farm: Farm
    recycler: Recycler | None
    tolerance: float

    def begin(self, shifts: np.ndarray) -> None:
        self.farm.begin(shifts)
        if self.recycler is not None:
            self.recycler.begin(shifts)

    def solve(self, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.farm.solve(
            sides, () if self.recycler is None else self.recycler.solve(sides), self.tolerance
        )


@dataclass
class ScheduleState:
    """What the schedule remembers. Checkpoints hold these fields by name."""

    full_sweeps: int = 0
    full_change: float = 1.0
    cheap_left: int = 0
    settled: bool = False
    """Whether the last cheap sweeps came to rest."""
    setbacks: int = 0
    """How often cheap sweeps came to rest without halving the pole change of the next full-size one."""
    full_only: int = 0
    """The full-size sweeps that must pass before the next cheap one."""
    condition: float = 1e3
    """Of the bases before they are orthogonalised: how much they magnify a solve's error."""


class Schedule:
    """Chooses the solves of each sweep, and owns the recycled subspaces.

    Parameters
    ----------
    target : Target
    farm : Farm
    order : int
    options : Options
    """

    def __init__(self, target: Target, farm: Farm, order: int, options: Options) -> None:
        self._target, self._farm, self._tol = target, farm, options.tol
        self._inexact = farm.plan.solver == "fieldsplit" and not options.plain
        # A given model may be the answer already, which only an exact sweep can show.
        self._state = ScheduleState(full_change=1.0 if options.init is None else 0.0)
        seconds = farm.plan.estimate.seconds_per_shift
        self._cheap = not options.plain and recycling.recycling_is_cheaper(target, order, seconds)
        self._recycler = Recycler(target, order) if self._cheap or self._inexact else None
        self.coordinates = Coordinates(target.velocity)
        """For the mixing. The subspaces hold the iterates more exactly than Krylov solves know them."""
        if self._inexact and self._recycler is not None:
            rows = recycling.most_columns(order)
            self.coordinates = SubspaceCoordinates(target.velocity, self._recycler.sides, rows)

    @property
    def full(self) -> bool:
        """Whether the next sweep is full-size."""
        return not self._state.cheap_left

    def _tolerance(self) -> float:
        if not self._inexact or not self._state.full_change:
            return TIGHT
        if self._cheap and not self._state.full_sweeps:
            return _FIRST_TOLERANCE
        expected_change = max(self._tol, 0.1 * self._state.full_change)
        return float(np.clip(expected_change / self._state.condition, TIGHT, _LOOSEST_TOLERANCE))

    @property
    def corrects(self) -> bool:
        """Whether a full-size sweep now would only correct the subspaces."""
        ready = self._recycler is not None and self._recycler.ready
        return self._inexact and self._cheap and ready and not self._state.full_only

    @property
    def may_converge(self) -> bool:
        """Whether the next sweep may declare convergence. A loose solve could return its guess unchanged."""
        tolerance = self._tolerance()
        exact = tolerance == TIGHT or tolerance * self._state.condition <= 3 * self._tol
        return self.full and (exact or self.corrects)

    @property
    def shows_the_poles(self) -> bool:
        """Whether its pole change can be trusted. One correction leaves a part of what the last one found."""
        return self.may_converge and (not self.corrects or self._state.full_change < _NEARLY * self._tol)

    def full_solves(self) -> Solves:
        ready = self._inexact and self._recycler is not None and self._recycler.ready
        return _FullSolves(self._farm, self._recycler if ready else None, self._tolerance())

    def sweep(self, model: Iterate) -> Sweep:
        """The next sweep, from `model`."""
        target, recycler = self._target, self._recycler
        if recycler is None or (self.full and not self.corrects):
            return sweep(target, model, self.full_solves())
        if self.full:
            correct(target, model, recycler, self._farm, max(TIGHT, 0.3 * self._tol / self._state.condition))
        return recycler.sweep(target, model, self.full) if self._inexact else sweep(target, model, recycler)

    def end_cheap_sweeps(self) -> None:
        """Make the next sweep solve in full."""
        self._state.cheap_left, self._state.full_only = 0, max(1, self._state.full_only)

    def _condition(self, swept: Sweep) -> float:
        layout, worst = self._target.velocity, 1.0
        for blocks in swept.solutions:
            R = triangular_factor(layout, np.sum(blocks, axis=0))
            scaled = R / np.maximum(np.linalg.norm(R, axis=0), np.finfo(float).tiny)
            worst = max(worst, on_root(layout.comm, partial(np.linalg.cond, scaled)))
        return float(min(worst, 1e16))

    def update(self, model: Iterate, swept: Sweep, pole_change: float) -> list[np.ndarray]:
        """Take in the sweep from `model`, and decide on the next. Returns how the subspaces have turned."""
        state, corrected = self._state, self.corrects
        if not self.full:
            # Going further would only fit the subspace's own error.
            share = _SETTLED_BETWEEN_CORRECTIONS if corrected else _SETTLED
            state.settled = pole_change < max(0.3 * self._tol, share * state.full_change)
            state.cheap_left = 0 if state.settled else state.cheap_left - 1
            return []
        if state.settled and 0.5 * state.full_change < pole_change < _SMALL_POLE_CHANGE:
            # The cheap sweeps have met their own rounding errors. Full-size ones must finish the job.
            state.setbacks += 1
            state.full_only = 2 ** (state.setbacks + 1)
        state.settled, state.full_only = False, max(0, state.full_only - 1)
        state.full_sweeps, state.full_change = state.full_sweeps + 1, pole_change
        if self._inexact:
            state.condition = self._condition(swept)
        if self._recycler is None:
            return []
        kept = swept.solutions
        if self._inexact:
            iterates = [model.bases, None if corrected else swept.result.bases]
            kept = [blocks + [bases[side] for bases in iterates if bases] for side, blocks in enumerate(kept)]
        directions = self._recycler.add(kept, inside=corrected)
        if self._cheap and self._recycler.ready and not state.full_only:
            # The first corrections still move the fixed point far, so there is little use in nearing it.
            rounds = state.full_sweeps - 3 * (self._inexact and pole_change > _LARGE_POLE_CHANGE)
            state.cheap_left = min(_MOST_CHEAP_IN_A_ROW, max(4, 5 * rounds))
        return directions

    def save(self, with_vectors: bool) -> Saved:
        blocks, weights = (
            self._recycler.save()[:2] if self._recycler is not None and with_vectors else ({}, None)
        )
        return Saved(blocks, {"pace": asdict(self._state), "weights": weights})

    def restore(self, saved: Saved) -> None:
        self._state = ScheduleState(**saved.values["pace"])
        if self._recycler is not None and saved.values["weights"] is not None:
            self._recycler.restore(Saved(saved.blocks, saved.values["weights"]))
        if not (self._cheap and self._recycler is not None and self._recycler.ready):
            self._state.cheap_left = 0


class _Residuals:
    """`Solves` in the subspaces that note their residuals, or zero for those within `tolerance`."""

    def __init__(self, target: Target, recycler: Recycler, tolerance: float) -> None:
        self._target, self._recycler, self._tolerance = target, recycler, tolerance
        self.by_side: tuple[list[np.ndarray], ...] = [], []

    def begin(self, shifts: np.ndarray) -> None:
        self.shifts = shifts
        self._recycler.begin(shifts)

    def solve(self, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
        solutions, norms = self._recycler.solve(sides), self._target.velocity.column_norms
        with self._target.watch.phase("recycling"):
            for subspace, rhs, x, found in zip(
                self._recycler.sides, sides, solutions, self.by_side, strict=True
            ):
                residuals = subspace.residuals(self.shifts, x, rhs, 0.1 * self._tolerance)
                residuals *= norms(residuals) > self._tolerance * norms(rhs)
                found.append(residuals)
        return solutions


def correct(target: Target, model: Iterate, recycler: Recycler, farm: Farm, tolerance: float) -> None:
    """Extend the subspaces by K(σ_i)⁻¹ r_i, for the residuals r_i of a cheap sweep from `model`.

    This is one step of iterative refinement, so a sweep in the new subspaces shows nearly all that an exact
    one would change. The residuals of both stages are known at once, and complex PETSc solves the two of a
    real shift as one.

    Parameters
    ----------
    target : Target
    model : Iterate
    recycler : Recycler
    farm : Farm
    tolerance : float
        The relative residual below which a solution needs no correction.
    """
    residuals = _Residuals(target, recycler, tolerance)
    stages = len(sylvester_solutions(target, model, residuals)[0])
    shifts, blocks = np.tile(residuals.shifts, stages), list(map(np.hstack, residuals.by_side))
    del residuals
    farm.begin(shifts)
    farm.free_work_space()
    blocks = farm.solve(blocks, tolerance=_REDUCTION, overwrite=True)
    farm.free_work_space()
    with target.watch.phase("recycling"):
        blocks = [real_span(block, shifts) for block in blocks]
        for subspace in recycler.sides:
            subspace.extend(blocks.pop(0), _DEPENDENT)
