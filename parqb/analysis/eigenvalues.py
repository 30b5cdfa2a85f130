"""The rightmost finite eigenvalues of the system linearised about its steady state.

Shift-and-invert finds eigenvalues near its shift, but a wake's critical pair lies far up the imaginary
axis. So the nearest ones only draw a line, and Cayley transforms at a ladder of real shifts then look for
whatever lies right of it, each at frequencies of about its own size (after Cliffe, Garratt and Spence).
"""

from collections.abc import Callable
from numbers import Integral

import numpy as np

from parqb.analysis.arnoldi import LOOSE, Arnoldi, Survey
from parqb.analysis.dense import all_eigenvalues
from parqb.errors import InputError, SolverError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.matrices import multiply, to_rows

MOST_EIGENVALUES = 500
DENSE_SIZE = 200
"""Up to this n_v, all eigenvalues at once cost less than a few."""

_SURVEY_STEPS = 50
_RUNG_RATIO = 6.0
"""Between the search's shifts. A Cayley transform separates frequencies within a few times its own shift."""
_MOST_RUNGS = 20
"""At that ratio they span the 16 digits of the arithmetic."""
_ESTIMATE_STEPS = 36
_ESTIMATE_ROUNDS = 4
_ROUGH = 3e-3
"""The loosest Krylov solves of an estimate. They take half the iterations, and leave about three digits."""


def check_count(count: int) -> None:
    """Refuse a number of eigenvalues that cannot be asked for."""
    if not (isinstance(count, Integral) and 0 <= count <= MOST_EIGENVALUES):
        raise InputError(f"`count` must be a whole number from 0 to {MOST_EIGENVALUES}, not {count!r}")


def first_shift(dynamics: Dynamics) -> float:
    """A shift among the system's frequencies, in its own unit of time, found without a solve.

    The skew part of A bounds the frequencies. Without one, the stiffest decay rate has to give the scale.
    """
    velocity, A = dynamics.velocity, dynamics.A
    weights = (
        np.asarray(abs(to_rows(dynamics.E)).max(axis=1).todense()).ravel() ** -0.5
        if velocity.local_size
        else 1.0
    )

    def radius(apply: Callable[[np.ndarray], np.ndarray]) -> float:
        x, size = velocity.probe(0)[:, 0], 1.0
        for _ in range(8):
            x = weights * apply(weights * x / size)
            if not (size := velocity.norm(x)):
                break
        return size

    frequency = radius(lambda x: (multiply(A, x) - multiply(A, x, transpose=True)) / 2)
    stiffness = radius(lambda x: multiply(A, x))
    # Odd factors keep the shift off the round numbers that made-up systems have as eigenvalues.
    return max(frequency / 13.7, stiffness / 970) or 1.0


def tidied(values: np.ndarray, count: int, noise: float) -> np.ndarray:
    """The `count` rightmost. A part within the noise is zero, so that rounding never decides stability."""
    real, imaginary = (np.where(abs(part) <= noise, 0.0, part) for part in (values.real, values.imag))
    return np.sort(real + 1j * imaginary)[::-1][:count].copy()


def dense_rightmost(dynamics: Dynamics, count: int) -> np.ndarray:
    """The `count` rightmost, from all eigenvalues at once."""
    values = all_eigenvalues(dynamics)
    return tidied(values, count, 1e-14 * abs(values).max())


def _slow_scale(arnoldi: Arnoldi, shift: float, count: int) -> float:
    """About the size of the few smallest eigenvalues."""
    for _ in range(_MOST_RUNGS):
        sizes = np.sort(abs(arnoldi.survey(shift, 20).values))
        sizes = sizes[sizes > 10 * LOOSE * shift]
        if not len(sizes):
            break
        previous, shift = shift, 0.73 * float(sizes[: min(count, 3)].max())
        if shift > previous / 30:
            break
    return shift


def _lock_right_of_line(arnoldi: Arnoldi, distance: float, count: int) -> Survey:
    """Lock what one Cayley transform finds right of the `count`-th eigenvalue so far."""
    for _ in range(count + 10):
        line = float(arnoldi.locked_eigenvalues()[count - 1].real)
        shift = max(line, 0.0) + distance
        survey = values, errors = arnoldi.survey(shift, _SURVEY_STEPS)
        lead, reach = values.real - line, abs(values - shift)
        # A larger shift separates far eigenvalues better, and a rough estimate may be no eigenvalue at all.
        beyond = (
            (lead > 10 * LOOSE * reach) & (errors < 0.05 * reach) & (reach < 2 * _RUNG_RATIO * (shift - line))
        )
        if not beyond.any():
            return survey
        sure = int((beyond & (errors < 0.01 * lead)).sum())
        locked = arnoldi.lock(shift, min(max(sure, 1), count + 1), 60 if sure else 8, right_of=line)
        if not locked and sure:
            break
        if not sure and arnoldi.locked_eigenvalues()[count - 1].real <= line + LOOSE * distance:
            return survey
    raise SolverError(f"the eigenvalues right of Re λ = {line:.6g} did not converge. Lower `count`")


def search_rightmost(arnoldi: Arnoldi, shift: float, count: int) -> np.ndarray:
    """The `count` rightmost by SLEPc, from a `first_shift`, for a `count` well below the number of states."""
    distance = slow = _slow_scale(arnoldi, shift, count)
    while (missing := count - arnoldi.locked.shape[1]) > 0:
        if not arnoldi.lock(slow, missing, 100):
            raise SolverError(f"the eigenvalues near {slow:.3g} did not converge. Lower `count`")
    for _ in range(_MOST_RUNGS):
        distance *= _RUNG_RATIO**0.5
        if abs(_lock_right_of_line(arnoldi, distance, count).values).max() < _RUNG_RATIO * distance:
            break
        distance *= _RUNG_RATIO**0.5
    return tidied(arnoldi.locked_eigenvalues(), count, 1e-8 * slow)


def rightmost_eigenvalues(dynamics: Dynamics, count: int) -> np.ndarray:
    """The `count` rightmost, or all n_v − n_p if that is fewer. Of a pair, the upper one comes first."""
    check_count(count)
    system = dynamics.system
    if not count:
        return np.zeros(0, complex)
    if system.n_v <= DENSE_SIZE or system.n_v - system.n_p <= 4 * count + _SURVEY_STEPS:
        return dense_rightmost(dynamics, count)
    with Arnoldi(dynamics) as arnoldi:
        return search_rightmost(arnoldi, first_shift(dynamics), count)


def _sufficient_tolerance(values: np.ndarray, shift: float) -> float:
    """The residual of the solves that moves none of these Ritz values a third of its way to the axis.

    It changes 1/(σ − λ) by about that share of the largest one. Instability is never judged so roughly.
    """
    reach = abs(values - shift)
    return max(LOOSE, float((-0.3 * values.real * reach.min() / reach**2).min()))


def _credible(arnoldi: Arnoldi, shift: float, steps: int, tolerance: float) -> Survey:
    values, errors = arnoldi.survey(shift, steps, tolerance)
    credible = errors < 0.1 * abs(values - shift)
    return Survey(values[credible], errors[credible])


def _is_settled(survey: Survey, shift: float) -> bool:
    """Whether the rightmost Ritz value is accurate enough to tell its side of the imaginary axis."""
    (values, errors), noise = survey, LOOSE * shift
    size, real = abs(values[0]), values[0].real
    # A false alarm is possible where A is far from normal, so instability needs the smaller residual.
    allowed = 0.3 * -real if real < 0 else min(1e-3 * size, 0.1 * real)
    return bool(
        errors[0] <= max(allowed, noise) and (abs(real) > noise or shift < 30 * abs(values[:2]).max())
    )


def estimate_rightmost(dynamics: Dynamics) -> np.ndarray:
    """The rightmost eigenvalue and the next, well enough to judge stability, and cheap enough for every run.

    One set-up and three dozen loose solves usually do. Otherwise the shift moves to the eigenvalue in doubt.
    Krylov solves are rough at first, and are repeated more exactly if the verdict could depend on that.
    """
    if dynamics.system.n_v <= DENSE_SIZE:
        return dense_rightmost(dynamics, 2)
    shift, previous, steps = first_shift(dynamics), np.inf, _ESTIMATE_STEPS
    tolerance = LOOSE if dynamics.solver == "direct" else _ROUGH
    with Arnoldi(dynamics) as arnoldi:
        for _ in range(_ESTIMATE_ROUNDS):
            if shift > previous / 3:  # A much smaller shift converges faster by itself.
                steps += 2 * steps // 3
            previous = shift
            survey = _credible(arnoldi, shift, steps, tolerance)
            if not len(survey.values):
                continue
            settled = _is_settled(survey, shift)
            if tolerance > _sufficient_tolerance(survey.values, shift):
                tolerance = LOOSE
                if settled and len((again := _credible(arnoldi, shift, steps, LOOSE)).values):
                    survey, settled = again, _is_settled(again, shift)
                else:
                    settled = False
            values, errors = survey
            if settled:
                return tidied(values.real + 1j * abs(values.imag), 2, LOOSE * shift)
            rivals = values[:4][(values.real + 3 * errors >= values[0].real)[:4]]
            shift = max(1.3 * float(abs(rivals).max()), shift / 300)
    raise SolverError("the rightmost eigenvalue did not converge")
