"""The time stepper for E x' = F(t, x), shared by reduced and full models.

Sharing it gives both the same discretisation error, so their difference is the error of the reduction.
The method is ESDIRK3(2)4L[2]SA of Kennedy and Carpenter: third order, stage order two, L-stable and
stiffly accurate. A step of length h from (t, x) solves, for the increments Z_i,

    E Z_i = h Σ_{j ≤ i} a_ij K_j,        K_j = F(t + c_j h, x + Z_j),

and ends at x + Z_4. A state may be one rank's rows only, so no branch looks at its entries.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError, SolverError
from parqb.stepping.newton import Problem, StageSolver, StepFailure
from parqb.stepping.predictor import StagePredictor

__all__ = ["Problem", "blow_up", "checked_times", "integrate"]

GAMMA = 0.43586652150845899941601945
_C2, _C3 = 2 * GAMMA, 3 / 5
_A32 = _C3 * (_C3 - _C2) / (4 * GAMMA)
_B2 = (3 * _C3 - 2 + 6 * GAMMA * (1 - _C3)) / (12 * GAMMA * (_C3 - _C2))
_B3 = (1 - 6 * GAMMA + 6 * GAMMA**2) / (3 * _C3 * (_C3 - _C2))
NODES = np.array([0, _C2, _C3, 1])
TABLEAU = np.array(
    [
        [0, 0, 0, 0],
        [GAMMA, GAMMA, 0, 0],
        [_C3 - _A32 - GAMMA, _A32, GAMMA, 0],
        [1 - _B2 - _B3 - GAMMA, _B2, _B3, GAMMA],
    ]
)

MAX_HALVINGS = 30
MAX_FAILURES_PER_INTERVAL = 2000
# The squares inside a norm overflow from 1e154.
LARGEST_NORM = 1e150


def integrate(
    problem: Problem, x0: np.ndarray, times: ArrayLike, *, tolerance: float = 1e-10
) -> Iterator[np.ndarray]:
    """Yield the state at each of `times`, `x0` first.

    Each interval is one step, halved only where Newton's method fails or the solution grows faster than
    the step can follow. `tolerance` bounds the Newton error of a stage, relative to the size of the
    solution. A blow-up raises `SolverError`.
    """
    grid = checked_times(times)
    x = np.array(x0, dtype=float)
    yield x.copy()
    with np.errstate(all="ignore"):
        stepper = _Stepper(problem, float(grid[0]), x, tolerance)
    for end, length in zip(grid[1:], _step_lengths(grid), strict=True):
        with np.errstate(all="ignore"):
            stepper.cross_interval(float(end), float(length))
        yield stepper.x.copy()


def checked_times(times: ArrayLike) -> np.ndarray:
    """`times` as an array, refused unless they are finite and increasing."""
    try:
        grid = np.asarray(times).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError("times must be a list of real numbers") from error
    if grid.ndim != 1 or grid.size == 0:
        raise InputError(f"times has shape {grid.shape}. Give a list, such as numpy.linspace(0, 10, 501)")
    if not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise InputError("times must be finite and strictly increasing")
    return grid


def blow_up(t: float, symptom: str) -> SolverError:
    """The error for a simulation that cannot go on beyond `t`."""
    return SolverError(
        f"the simulation blew up at t = {t:.6g}: {symptom}. Try a weaker input or more `times`; for a "
        "reduced model, reduce again with `train` on a similar input, a smaller `input_scale` or a "
        "higher order"
    )


def _step_lengths(grid: np.ndarray) -> np.ndarray:
    """The intervals, with those that differ only by rounding made equal, to share a factorisation."""
    lengths = np.diff(grid)
    rounding = 8 * np.finfo(float).eps * np.abs(grid).max()
    shared = -np.inf
    for index in np.argsort(lengths):
        if lengths[index] - shared > min(rounding, 1e-6 * lengths[index]):
            shared = lengths[index]
        lengths[index] = shared
    return lengths


class _Stepper:
    """The solution (t, x), and what one step hands to the next."""

    def __init__(self, problem: Problem, t: float, x: np.ndarray, tolerance: float) -> None:
        self.problem = problem
        self.t, self.x = t, x
        self.force = np.array(problem.rhs(t, x))
        self.newton = StageSolver(problem, tolerance)
        self.newton.note_size(problem.norm(x))
        self.predictor = StagePredictor(NODES[1:], len(x), problem.norm)
        self.failures = 0

    def cross_interval(self, end: float, length: float) -> None:
        self.failures = 0
        self._advance(end, length, halvings=0)

    def _advance(self, end: float, length: float, halvings: int) -> None:
        try:
            self._step(end, length)
            return
        except StepFailure:
            self.failures += 1
        middle = self.t + length / 2
        if halvings == MAX_HALVINGS or self.failures > MAX_FAILURES_PER_INTERVAL or not self.t < middle < end:
            raise blow_up(self.t, f"even a step of {length:.1e} cannot follow the solution")
        self.predictor.forget()
        self.newton.linearise_at_start(self.t, self.x)
        self._advance(middle, length / 2, halvings + 1)
        self._advance(end, length / 2, halvings + 1)

    def _step(self, end: float, length: float) -> None:
        shift = 1 / (GAMMA * length)
        forces = [self.force]
        self.predictor.begin_step(self.t, length)
        for stage in (1, 2, 3):
            t = end if stage == 3 else self.t + NODES[stage] * length
            known = (TABLEAU[stage, :stage] / GAMMA) @ np.array(forces)
            increment = self.newton.solve(t, self.x, self.predictor.guess(), shift, known)
            self.predictor.record(increment)
            # Taking K from the stage equation saves evaluating F, whose stiff part magnifies Newton's error.
            forces.append(shift * self.problem.mass(increment) - known)
        x = self.x + increment
        size = self.problem.norm(x)
        if not size < LARGEST_NORM:
            raise blow_up(end, f"the state grew beyond {LARGEST_NORM:.0e}")
        self.newton.note_size(size)
        self.predictor.end_step()
        self.t, self.x, self.force = end, x, forces[-1]
