"""Runs of the full system under given inputs, and adjoints along them, on one group of ranks."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from parqb.checking.ensemble.stepping import BlockStepper
from parqb.parallel.matrices import multiply

_ADJOINT_TOLERANCE = 2e-3
"""Only the adjoints' leading directions matter."""
_FORGETTING, _FORGETTING_SHARE = 4.0, 0.2
"""Once in each memory span, over this share of it, an adjoint is damped by a factor of e to this power."""


Steps = Iterator[tuple[np.ndarray, np.ndarray]]
"""At each time a block of states, and one of outputs."""


def _as_function(values: Sequence[np.ndarray], duration: float) -> CubicSpline:
    """u(t) as [input, run], from each run's even samples. Kinks between them would shorten the steps."""
    times = np.linspace(0, duration, max(map(len, values)))
    # A fast example has more samples than the draws beside it.
    alike = [u if len(u) == len(times) else _as_function([u], duration)(times)[:, :, 0] for u in values]
    return CubicSpline(times, np.stack(alike, axis=2))


def forward(
    stepper: BlockStepper,
    inputs: Sequence[np.ndarray],
    start: np.ndarray,
    times: np.ndarray,
    tolerance: float,
    twins: int,
    rejoin: Collection[int],
) -> Steps:
    """The states w and the outputs y − y0 − Ddot u', with a column for each run and twin.

    The `inputs` are sampled from t = 0, and the `times` may begin later.
    """
    dynamics, inputs = stepper.dynamics, [*inputs, *inputs[:twins]]
    u, peaks = _as_function(inputs, times[-1]), np.array([abs(values).max(axis=0) for values in inputs]).T
    typical = dynamics.force(np.zeros_like(start), peaks)
    states = stepper.run(
        lambda t, w: dynamics.force(w, u(t)), start, typical, times, tolerance, twins=twins, rejoin=rejoin
    )
    for t, w in zip(times, states, strict=True):
        with np.errstate(invalid="ignore"):  # A run that has blown up is NaN.
            y = dynamics.output_change(w, u(t))
        yield w, y


def interpolated(factor: np.ndarray, x: np.ndarray, duration: float) -> Callable[[float], np.ndarray]:
    """w(t) for each run, by cubics through the snapshots `factor` · x, where x is [run, time, column]."""
    last, nodes = x.shape[1] - 1, np.arange(min(4, x.shape[1]))
    weights = np.linalg.inv(np.vander(nodes, increasing=True))

    @lru_cache(maxsize=6)
    def snapshot(index: int) -> np.ndarray:
        return factor @ x[:, index].T.astype(float)

    def state_at(t: float) -> np.ndarray:
        place = t / duration * last
        first = max(min(int(place) - 1, last - nodes[-1]), 0)
        lagrange = (place - first) ** nodes @ weights
        state = lagrange[0] * snapshot(first)
        for node in nodes[1:]:
            state += lagrange[node] * snapshot(first + node)
        return state

    return state_at


def adjoints(
    stepper: BlockStepper,
    state_at: Callable[[float], np.ndarray],
    inputs: Sequence[np.ndarray],
    start: np.ndarray,
    times: np.ndarray,
    noise: np.ndarray,
    memory: float,
    phases: np.ndarray,
) -> Steps:
    """One adjoint λ for each run, and no outputs. The `times` count backwards from the runs' end.

    With the Jacobians J of the force and C of the outputs along the run, and A12ᵀ λ = 0,

        −Eᵀ λ' = Jᵀ λ + Cᵀ ξ(t) − α(t) Eᵀ λ + A21ᵀ q,        C = C1 − Zᵀ J.

    ξ passes smoothly through the `noise` [sample, output, run], so the covariance of λ samples the
    observability Gramian along the run, up to the noise's frequency. Where the flow amplifies, λ would grow
    without limit. So α is a short pulse once in every `memory`, at each run's own phase, from 0 to 1.
    """
    dynamics, end, u = stepper.dynamics, times[-1], _as_function(inputs, times[-1])
    drive = CubicSpline(np.linspace(0, end, len(noise)), noise)

    def force(backwards: float, tests: np.ndarray, xi: np.ndarray | None = None) -> np.ndarray:
        t, xi = max(end - backwards, 0.0), drive(backwards) if xi is None else xi
        seen = tests if dynamics.Z is None else tests - dynamics.Z @ xi
        result = dynamics.force_adjoint(state_at(t), u(t), seen) + dynamics.system.C1.T @ xi
        within = (backwards / memory + phases) % 1 / _FORGETTING_SHARE
        if (damped := np.flatnonzero(within < 1)).size:
            rate = 2 * _FORGETTING / (_FORGETTING_SHARE * memory) * np.sin(np.pi * within[damped]) ** 2
            result[:, damped] -= rate * multiply(dynamics.E, tests[:, damped], transpose=True)
        return result

    typical = force(end / 2, np.zeros_like(start), abs(noise).mean(axis=0))
    for tests in stepper.run(force, start, typical, times, _ADJOINT_TOLERANCE, transpose=True):
        yield tests, np.zeros((0, len(inputs)))
