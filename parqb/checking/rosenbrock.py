"""Linearly implicit time steps of a small model whose nonlinear terms are stiff, for many inputs at once.

The scheme is RODAS3 (Sandu and others, Atmos. Environ. 31, 1997), of third order and L-stable. With the
Jacobian J of x' = f(t, x) at the start of a step, and M = (2 I / h − J)⁻¹,

    k1 = M (f(t, x) + h/2 ∂f/∂t),
    k2 = M (f(t, x) + 4 k1 / h + 3h/2 ∂f/∂t),
    k3 = M (f(t + h, x + 2 k1) + (k1 − k2) / h),
    k4 = M (f(t + h, x + 2 k1 + k3) + (k1 − k2 − 8/3 k3) / h).

The next state is x + 2 k1 + k3 + k4, and k4 estimates its error. Each run has steps of its own.
"""

from collections.abc import Callable

import numpy as np

from parqb.rom.quadratic_form import QuadraticForm, stacked

_SHORTEST_STEP, _MOST_STEPS = 1e-12, 200
"""In intervals, and for each interval on average. A run that needs more is taken to blow up."""
_EXPLOSION = 1e4
"""So is one whose state grows by this factor within an interval."""
_FLOOR = 1e-4


def _inverses(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # The step is refused, and a shorter one has another matrix.
        return np.full_like(matrices, np.nan)


def _step(
    form: QuadraticForm, x: np.ndarray, h: np.ndarray, u: np.ndarray, du: np.ndarray, last_u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next states, and their errors. u and u' hold at the start of the step, and `last_u` at its end."""
    order, size = form.dynamics.shape[:2]
    rows = form.dynamics.reshape(-1, size).T

    def halved_jacobians(z: np.ndarray) -> np.ndarray:
        return (z @ rows).reshape(-1, order, size)

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (matrices @ vectors[:, :, None])[:, :, 0]

    def slopes(x: np.ndarray) -> np.ndarray:
        return times(halved_jacobians(z := stacked(x, last_u)), z)

    half = halved_jacobians(z := stacked(x, u))
    M = _inverses(np.eye(order) / h[:, :, None] - half[:, :, :order]) / 2
    f, drift = times(half, z), h * times(half[:, :, order:-1], du)
    k1 = times(M, f + drift)
    k2 = times(M, f + 4 * k1 / h + 3 * drift)
    k3 = times(M, slopes(x + 2 * k1) + (k1 - k2) / h)
    k4 = times(M, slopes(x + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h)
    return x + 2 * k1 + k3 + k4, k4


def integrate_stiff(
    form: QuadraticForm,
    x0: np.ndarray,
    u: np.ndarray,
    interval: float,
    stride: int,
    tolerance: float,
    each_step: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """The states [run, time, state] at the end of every interval. A blow-up leaves NaN.

    `u` is [run, time, input], with `stride` samples in each interval. The error of a step is held to
    `tolerance` times the largest state of its run so far.
    """
    (runs, order), intervals = x0.shape, u.shape[1] // stride
    states = np.full((runs, intervals + 1, order), np.nan)
    states[:, 0], x, du = x0, x0.copy(), np.diff(u, axis=1) * stride / interval

    def inputs(which: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample = np.minimum((t * stride).astype(int), du.shape[1] - 1)
        slope = du[which, sample]
        return u[which, sample] + ((t - sample / stride) * interval)[:, None] * slope, slope

    with np.errstate(all="ignore"):
        # Until a run has a size of its own, it takes one from the linear answer to its largest input.
        forces = 2 * abs(u).max(axis=1) @ abs(form.dynamics[:, order:-1, -1].T)
        kicks = forces @ _inverses(np.eye(order) / interval - form.A).T
        kicks, starts = np.fmax(np.linalg.norm(kicks, axis=1), 1e-140), np.linalg.norm(x, axis=1)
        sizes, limits = _FLOOR * kicks + starts, _EXPLOSION * (kicks + starts)
        t, lengths = np.zeros(runs), np.ones(runs)
        active, taken = np.flatnonzero(np.isfinite(sizes)), 0
        while len(active):
            each_step()
            now, taken = t[active], taken + 1
            left = np.floor(now) + 1 - now
            h = left / np.ceil(left / lengths[active] - 0.05).clip(1)
            later = np.where(h == left, np.floor(now) + 1, now + h)
            new, error = _step(
                form, x[active], interval * h[:, None], *inputs(active, now), inputs(active, later)[0]
            )
            errors, moves = np.linalg.norm([error / tolerance, new - x[active]], axis=2) / sizes[active]
            # The scheme is exact for x' = x², and would pass through its pole unnoticed.
            errors = np.nan_to_num(np.maximum(errors, moves**3), nan=np.inf)
            lengths[active] = h * np.clip(0.85 * errors ** (-1 / 3), 0.1, 4)
            moved, arrived = active[errors <= 1], active[(errors <= 1) & (h == left)]
            x[moved], t[moved] = new[errors <= 1], later[errors <= 1]
            sizes[moved] = np.maximum(sizes[moved], np.linalg.norm(x[moved], axis=1))
            states[arrived, t[arrived].astype(int)] = x[arrived]
            limits[arrived] = np.maximum(limits[arrived], _EXPLOSION * sizes[arrived])
            sound = (lengths > _SHORTEST_STEP) & (sizes < limits) & (taken < _MOST_STEPS * (t + 10))
            active = active[(sound & (t < intervals))[active]]
    states[~(abs(states) < 1e100)] = np.nan
    return states
