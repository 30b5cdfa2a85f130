"""The right-hand sides of a sweep's second stage, in real arithmetic."""

import numpy as np

from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import triangular_factor
from parqb.reducers.tqb_irka.target import Iterate, Target

_TYPICAL_RANK = 24
"""Of a Sylvester solution, for each right-hand side. At lower orders, looking for the rank would not pay."""
_ROUNDING = 1e-15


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
