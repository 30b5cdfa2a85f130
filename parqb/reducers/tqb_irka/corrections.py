"""Full-size sweeps that only correct the recycled subspaces, by loose solves of their residuals."""

from collections.abc import Sequence

import numpy as np

from parqb.parallel.matrices import real_span
from parqb.reducers.tqb_irka.recycling import Recycler
from parqb.reducers.tqb_irka.sweep import sylvester_solutions
from parqb.reducers.tqb_irka.target import Iterate, Target
from parqb.solvers.farm import Farm

_REDUCTION = 3e-2
"""Of each residual. The Galerkin solves that follow gain more, since they combine the shifts' corrections."""
_DEPENDENT = 1e-7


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
