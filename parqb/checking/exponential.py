"""Fixed-step exponential time integration of a small model, for many inputs at once.

The linear part is integrated exactly, so its stiffness costs nothing, and a step needs no solve. The scheme
is the fourth-order Runge–Kutta method of Krogstad (J. Comput. Phys. 203, 2005).
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided

from parqb.rom.quadratic_form import QuadraticForm

_TAYLOR_TERMS = 12
_STEPS_BETWEEN_CHECKS = 64
_SINGLE_RANGE = 1e8
"""With larger or smaller numbers, their products might leave the range of single precision."""


def _doubled(phi: list[np.ndarray]) -> list[np.ndarray]:
    """φ_0 … φ_3 of 2 Z, from those of Z."""
    return [
        (phi[0] @ phi[k] + sum(phi[j] / math.factorial(k - j) for j in range(1, k + 1))) / 2**k
        for k in range(4)
    ]


def _phi_functions(Z: np.ndarray) -> list[np.ndarray]:
    """φ_k(Z) = Σ_j Z^j / (j + k)! for k = 0 … 3, by scaling and squaring."""
    halvings = max(0, math.frexp(np.linalg.norm(Z, 1))[1] + 1)
    Z, identity = Z / 2**halvings, np.eye(len(Z))
    phi = [identity / math.factorial(_TAYLOR_TERMS)]
    for k in reversed(range(_TAYLOR_TERMS)):
        phi = [Z @ phi[0] + identity / math.factorial(k), *phi[:3]]
    for _ in range(halvings):
        phi = _doubled(phi)
    return phi


def _stage_matrices(A: np.ndarray, h: float) -> list[np.ndarray]:
    """Each gives the next stage, and the last the next state, from x and the nonlinear terms so far."""
    half = _phi_functions(h / 2 * A)
    exp, phi1, phi2, phi3 = _doubled(half)
    middle = h * (2 * phi2 - 4 * phi3)
    rows = [
        [half[0], h / 2 * half[1]],
        [half[0], h * (half[1] / 2 - half[2]), h * half[2]],
        [exp, h * (phi1 - 2 * phi2), 0 * exp, 2 * h * phi2],
        [exp, h * (phi1 - 3 * phi2 + 4 * phi3), middle, middle, h * (4 * phi3 - phi2)],
    ]
    return [np.hstack(row) for row in rows]


def _cyclic_packing(form: QuadraticForm) -> np.ndarray:
    """All but A, with one column for each product z_j z_(j + d), indices cyclic and 0 ≤ d ≤ n/2."""
    size = form.dynamics.shape[1]
    first = np.tile(np.arange(size), size // 2 + 1)
    gap = np.repeat(np.arange(size // 2 + 1), size)
    second = (first + gap) % size
    linear = (np.minimum(first, second) < form.order) & (np.maximum(first, second) == size - 1)
    weights = np.where(linear, 0, np.where(2 * gap % size, 2, 1))
    return form.dynamics.reshape(form.order, -1).take(first * size + second, axis=1) * weights


def integrate(
    form: QuadraticForm,
    x0: np.ndarray,
    u: np.ndarray,
    h: float,
    stride: int,
    each_step: Callable[[], None] = lambda: None,
    single_precision: bool = False,
) -> np.ndarray:
    """The states [run, time, state] after every `stride` steps of length h. A blow-up leaves NaN.

    `x0` has a row for each run, and `u` is [run, time, input] at every half step. With
    `single_precision`, six digits will do in all terms but A x.
    """
    (runs, order), size, steps = x0.shape, form.dynamics.shape[1], u.shape[1] // 2
    states = np.full((steps // stride + 1, order, runs), np.nan)
    if not runs:
        return states.transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        packed = _cyclic_packing(form)
    sizes = np.array([abs(array).max(initial=0.0) for array in (packed, u)])
    if single_precision and ((sizes > 1 / _SINGLE_RANGE) & (sizes < _SINGLE_RANGE)).all():
        packed = packed.astype(np.float32)
    # With z stored twice in a row, one multiplication of two views forms all the products.
    twice = np.ones((2, size, runs), packed.dtype)
    z, x_part, u_part = twice[0], twice[:, :order], twice[:, order:-1]
    rotations = as_strided(twice, (size // 2 + 1, size, runs), (z.strides[0], *z.strides), writeable=False)
    products = np.empty(rotations.shape, packed.dtype)
    flat, inputs = products.reshape(-1, runs), np.ascontiguousarray(u.transpose(1, 2, 0))
    known = np.empty((5 * order, runs))
    with np.errstate(all="ignore"):
        stages = [
            (offset, known[matrix.shape[1] - order : matrix.shape[1]], matrix, known[: matrix.shape[1]])
            for offset, matrix in zip((0, 1, 1, 2), _stage_matrices(form.A, h), strict=True)
        ]
        x = states[0] = x0.T
        for step in range(steps):
            each_step()
            known[:order] = x
            for offset, term, matrix, so_far in stages:
                x_part[:], u_part[:] = x, inputs[2 * step + offset]
                np.multiply(rotations, z, out=products)
                term[:] = np.dot(packed, flat)
                x = np.dot(matrix, so_far)
            if (step + 1) % stride == 0:
                states[(step + 1) // stride] = x
            if step % _STEPS_BETWEEN_CHECKS == 0 and not np.isfinite(x).any():
                break
        states[~(abs(states) < 1e100)] = np.nan
    return states.transpose(2, 0, 1)
