"""Cutting simplices to a box, so that quadrature over the box is exact."""

import numpy as np

_ON_PLANE = 1e-12


def _below(simplices: np.ndarray, origin: np.ndarray, axis: int, level: float, sign: int) -> list[np.ndarray]:
    """The pieces where sign · (x[axis] − level) ≤ 0. An edge that crosses is split, until none does."""
    pieces, origins = [simplices[:0]], [origin[:0]]
    while len(simplices):
        height = sign * (simplices[:, :, axis] - level)
        above, below = height.max(axis=1) > _ON_PLANE, height.min(axis=1) < -_ON_PLANE
        pieces.append(simplices[~above])
        origins.append(origin[~above])
        simplices, origin, height = (array[above & below] for array in (simplices, origin, height))
        each, top, bottom = np.arange(len(height)), height.argmax(axis=1), height.argmin(axis=1)
        share = (height[each, top] / (height[each, top] - height[each, bottom]))[:, None]
        crossing = (1 - share) * simplices[each, top] + share * simplices[each, bottom]
        lower, upper = simplices.copy(), simplices.copy()
        lower[each, top] = upper[each, bottom] = crossing
        simplices, origin = np.concatenate([lower, upper]), np.tile(origin, 2)
    return [np.concatenate(pieces), np.concatenate(origins)]


def clip(simplices: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simplices that tile the part inside `box[axis] = (low, high)`, and the simplex that each came from."""
    origin = np.flatnonzero(
        ((simplices.max(axis=1) > box[:, 0]) & (simplices.min(axis=1) < box[:, 1])).all(1)
    )
    simplices = simplices[origin]
    for axis, (low, high) in enumerate(box):
        simplices, origin = _below(simplices, origin, axis, low, -1)
        simplices, origin = _below(simplices, origin, axis, high, 1)
    return simplices, origin
