"""One pass through the loop of Algorithm 3 in Benner and Goyal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parqb.linearised.bases import test_basis, trial_basis
from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import triangular_factor
from parqb.reducers.tqb_irka.target import Iterate, Target

_TYPICAL_RANK = 24
"""Of a Sylvester solution, for each right-hand side. At lower orders, looking for the rank would not pay."""
_ROUNDING = 1e-15


class Solves(Protocol):
    """The shifted solves of one sweep: `begin` names the shifts σ_i for the calls of `solve` that follow."""

    def begin(self, shifts: np.ndarray) -> None: ...

    def solve(self, sides: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Column i of the first block with K(σ_i), and of the second with its transpose."""


@dataclass
class Sweep:
    """What one sweep found."""

    result: Iterate
    solutions: list[list[np.ndarray]]
    """Real columns that span V1 and V2, and W1 and W2."""
    overlap: float
    """The truncated H2 inner product of the system with the model that the sweep began from."""


def sweep(target: Target, model: Iterate, solves: Solves) -> Sweep:
    """The next iterate, from four Sylvester equations on the constraint.

    With Â = Y Λ X, and B̃, C̃, H̃ and Ñ_k the model's other arrays in that eigenbasis,

        −E V1 Λ − A V1   = B B̃ᵀ
        −Eᵀ W1 Λ − Aᵀ W1 = Cᵀ C̃
        −E V2 Λ − A V2   = H (V1 ⊗ V1) H̃ᵀ + Σ N_k V1 Ñ_kᵀ
        −Eᵀ W2 Λ − Aᵀ W2 = 2 H⁽²⁾ (V1 ⊗ W1) H̃⁽²⁾ᵀ + Σ N_kᵀ W1 Ñ_k

    Λ is diagonal, so column i of each is one saddle-point solve at the shift −λ_i. The new bases span
    V1 + V2 and W1 + W2.

    Parameters
    ----------
    target : Target
    model : Iterate
    solves : Solves
        Full-size ones, or Galerkin solves in the recycled subspaces.

    Returns
    -------
    Sweep
    """
    modes, solutions = model.modes, sylvester_solutions(target, model, solves)
    spans = [[modes.real_columns(block) for block in side] for side in solutions]
    V, W = (sum(side[1:], side[0]) for side in spans)
    with target.watch.phase("orthogonalisation"):
        bases = trial_basis(target.dynamics, V), test_basis(target.dynamics, W)
    return Sweep(target.project(bases), spans, sum(_overlap(target, model, block) for block in solutions[0]))


def sylvester_solutions(target: Target, model: Iterate, solves: Solves) -> list[list[np.ndarray]]:
    """V1 and V2, and W1 and W2, with one column for each kept mode. A linear system has only the first."""
    modes = model.modes
    X, Y = modes.X, modes.Y
    solves.begin(target.shifts(modes))
    V1, W1 = solves.solve([target.B @ (X @ model.B).T, target.Ct @ (model.C @ Y)])
    if target.linear:
        return [[V1], [W1]]
    # With V1 Yᵀ and W1 X, which are real, no complex tensor is needed.
    right, left = second_stage_sources(target, model, modes.real_sum(V1, Y.T), modes.real_sum(W1, X))
    V2, W2 = solves.solve([right @ X.T, left @ Y])
    return [[V1, V2], [W1, W2]]


def _overlap(target: Target, model: Iterate, V: np.ndarray) -> float:
    """trace(C V Yᵀ Ĉᵀ): V Yᵀ is the cross term of the error system's truncated Gramian."""
    outputs = model.modes.real_sum(target.velocity.inner(target.Ct, V), model.modes.Y.T)
    return float(np.vdot(outputs, model.C))


def overlap(target: Target, model: Iterate, solves: Solves) -> float:
    """`Sweep.overlap` from the forward half of a sweep alone."""
    modes = model.modes
    solves.begin(target.shifts(modes))
    [V] = solves.solve([target.B @ (modes.X @ model.B).T])
    if not target.linear:
        [right] = second_stage_sources(target, model, modes.real_sum(V, modes.Y.T), None)
        V = V + solves.solve([right @ modes.X.T])[0]
    return _overlap(target, model, V)


def _row_space(layout: Layout, block: np.ndarray, right_hand_sides: int) -> np.ndarray | None:
    """Orthonormal Z with block = block Z Zᵀ to rounding, if that saves much.

    V1 and W1 solve Sylvester equations with few right-hand sides, so their numerical rank is often far
    below a large r. The contractions then shrink with it, and lose only what rounding would lose anyway.
    """
    order = block.shape[1]
    if order < _TYPICAL_RANK * (1 + right_hand_sides):
        return None
    R = triangular_factor(layout, block)

    def leading() -> np.ndarray | None:
        _, values, directions = np.linalg.svd(R)
        rank = max(1, np.count_nonzero(values > _ROUNDING * values[0]))
        return np.ascontiguousarray(directions[:rank].T) if rank < 0.85 * order else None

    return on_root(layout.comm, leading)


def second_stage_sources(
    target: Target, model: Iterate, V1: np.ndarray, W1: np.ndarray | None
) -> list[np.ndarray]:
    """H (V1 ⊗ V1) Ĥᵀ + Σ N_k V1 N̂_kᵀ and, if W1 is given, 2 H⁽²⁾ (V1 ⊗ W1) Ĥ⁽²⁾ᵀ + Σ N_kᵀ W1 N̂_k."""
    dynamics, T = target.dynamics, model.H
    sources = [np.zeros_like(V1) for block in (V1, W1) if block is not None]
    with target.watch.phase("contractions"):
        if model.N is not None:
            for matrix, reduced in zip(dynamics.N, model.N, strict=False):
                sources[0] += multiply(matrix, V1) @ reduced.T
                if W1 is not None:
                    sources[1] += multiply(matrix, W1, transpose=True) @ reduced
        if dynamics.H is not None and T is not None:
            both = T
            if (Z := _row_space(target.velocity, V1, target.B.shape[1])) is not None:
                V1, T = V1 @ Z, np.tensordot(T, Z, 1)
                both = Z.T @ T
            if W1 is None:
                sources[0] += dynamics.H.combine(V1, both)
            else:
                if (Z := _row_space(target.velocity, W1, target.Ct.shape[1])) is not None:
                    W1, T = W1 @ Z, np.tensordot(Z.T, T, 1)
                terms = dynamics.H.combine_both(W1, V1, both, 2 * T.transpose(1, 0, 2))
                for source, term in zip(sources, terms, strict=True):
                    source += term
    return [target.input_scale * source for source in sources]
