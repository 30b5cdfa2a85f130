"""Time steps of the full system for many runs at once, as the columns of one block."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import takewhile

import numpy as np

from parqb.errors import SolverError
from parqb.kernels import loading
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.lifetime import Destroyable
from parqb.parallel.matrices import multiply, speed_up
from parqb.solvers.block_lu import MOST_UNKNOWNS, BlockLU, elimination_order
from parqb.solvers.choice import make_solver

Force = Callable[[float, np.ndarray], np.ndarray]

VECTORS_A_RUN = 12
"""Real vectors of length n_v that a column takes while it is stepped."""

_GAMMA = 3 / 2
_RUNGS = 3
"""Step lengths lie on a ladder with this many rungs to each halving, so that their set-ups recur."""
_FIRST_RUNGS, _DEPTH = (5 * _RUNGS, 16 * _RUNGS, 27 * _RUNGS), 11 * _RUNGS
"""A run that needs steps so many rungs below its first has blown up. But if that happens at once, the
uncontrolled first steps may have jumped a stiff layer, and all runs start again from a lower rung."""
_SETTLING_STEPS = 3
"""After a start, the third difference means nothing for this many steps."""
_LONGEST_WAIT = 256
_MOST_STEPS_AN_INTERVAL = 400
_KRYLOV_REDUCTION = 3e-3
"""Of a step's residual. What is left is below the scheme's own error."""
_COMPILED_FROM_UNKNOWNS = 1000
_BLOWN_UP = 1e12


def _newton_basis(s: float) -> np.ndarray:
    """The weights of ∇⁰ … ∇³ at t in the polynomial's value at t + s h."""
    return np.cumprod([1.0, *((s + j) / (j + 1) for j in range(3))])


def _rescaling(ratio: float) -> np.ndarray:
    """From the backward differences for a step h to those of the same polynomial for ratio · h."""
    values = np.array([_newton_basis(-j * ratio) for j in range(4)])
    return np.array([_newton_basis(-j) for j in range(4)]) @ values


class _StepControl:
    """Goes down the ladder at once, and back up to a rung that failed only after a wait.

    The explicit terms limit the step by stability, which the error estimate shows only late. So each
    further failure on the same rung doubles the wait.
    """

    def __init__(self, rung: int) -> None:
        self.rung, self.last_rung, self._calm = rung, rung + _DEPTH, 0
        self._waits: defaultdict[int, int] = defaultdict(lambda: _SETTLING_STEPS)

    def accepts(self, error: float) -> bool:
        """`error` is in units of the tolerance. Sets the rung for the next step, or for this one again."""
        rungs = _RUNGS * math.log2(max(error, 1e-12) / 0.7) / 3 if error < math.inf else _RUNGS
        if not error <= 1:
            self._waits[self.rung], self._calm = min(2 * self._waits[self.rung], _LONGEST_WAIT), 0
            self.rung += min(math.ceil(rungs), _RUNGS)
            return False
        higher = range(self.rung - 1, self.rung - 1 - min(math.floor(-rungs), _RUNGS, self.rung), -1)
        self._calm = self._calm + 1 if higher else 0
        if reached := list(takewhile(lambda rung: self._calm > self._waits[rung], higher)):
            self.rung, self._calm = reached[-1], 0
        return True


class BlockStepper(Destroyable):
    """E w' = F(t, w) + A12 q with A21 w = 0, or with all matrices transposed. Every method is collective.

    The scheme is BDF2, implicit in A and with the rest of F at the extrapolated state w*: SBDF2 (Ascher,
    Ruuth and Wetton, SIAM J. Numer. Anal. 32, 1995). In backward differences, with γ = 3/2,

        w* = w + ∇w,        (γ E / h − A) d = F(t + h, w*) − E ∇w / h,

    and the next state is w* + d. All columns share h, and so one factorisation or preconditioner. The local
    error is 2/9 ∇³w. BDF3 would need steps half as long, because convection leaves its region of stability.
    """

    def __init__(self, dynamics: Dynamics, solver: str, kept_shifts: int) -> None:
        self.dynamics, self._kept = dynamics, kept_shifts
        self._iterative, self._solver = solver != "direct", make_solver(dynamics.pencil, solver, kept_shifts)
        self._factors: dict[float, BlockLU | None] = {}
        """The last few shifts, the latest last."""
        comm, system = dynamics.comm, dynamics.system
        large = system.n_v >= _COMPILED_FROM_UNKNOWNS
        for matrix in (dynamics.E, dynamics.A, *dynamics.N):
            speed_up(matrix, comm, large)
        if dynamics.H is not None:
            dynamics.H.speed_up_columns(large)
        self._in_blocks = not self._iterative and comm.size == 1 and system.n_v + system.n_p <= MOST_UNKNOWNS
        self._kernels = loading.load("sparse", comm, large) if self._in_blocks else None
        self._order: np.ndarray | None = None
        self.steps = 0

    def _correction(self, shift: float, force: np.ndarray, guess: np.ndarray, transpose: bool) -> np.ndarray:
        """d. A Krylov solve also corrects the pressure, in the further rows of `guess`.

        The pressure's share of the force never shrinks, and would make a relative tolerance useless.
        """
        pencil, rows = self.dynamics.pencil, len(force)
        factors = self._factors.pop(shift, None)
        self._factors = dict([*self._factors.items(), (shift, factors)][-self._kept :])
        if self._in_blocks:
            self._order = elimination_order(pencil, shift) if self._order is None else self._order
            factors = factors or BlockLU(pencil, self._order, shift, transpose, self._kernels)
            self._factors[shift] = factors
            return factors.solve(force)
        self._solver.release(keep=self._factors)
        if not self._iterative:
            return self._solver.solve(shift, force, transpose=transpose).velocity
        gradient, divergence = (pencil.A21, pencil.A12) if transpose else (pencil.A12, pencil.A21)
        sign = -1 if transpose else 1
        force = force + sign * multiply(gradient, guess[rows:], transpose=transpose)
        defect = -sign * multiply(divergence, guess[:rows], transpose=transpose)
        return np.vstack(
            self._solver.solve(
                shift, force, constraint=defect, transpose=transpose, tolerance=_KRYLOV_REDUCTION
            )
        )

    def run(
        self,
        force: Force,
        start: np.ndarray,
        typical: np.ndarray,
        times: np.ndarray,
        tolerance: float,
        *,
        transpose: bool = False,
        twins: int = 0,
        rejoin: Collection[int] = (),
    ) -> Iterator[np.ndarray]:
        """The states at each of the evenly spaced `times`. A column that has blown up is NaN.

        Parameters
        ----------
        force : callable
            F, for a time and a block.
        start, typical : ndarray
            The first states, and forces of the size that each run will have.
        tolerance : float
            For each step's error, relative to the largest state of its run.
        twins : int
            So many last columns repeat the first ones, by a scheme of third order: a deferred correction
            with the differences of their originals. The gap between the two estimates the global error.
        rejoin : collection of int
            After the times with these indices, the twins start again from their originals.
        """
        dynamics, (rows, columns), interval = self.dynamics, start.shape, times[1] - times[0]
        self._factors.clear()  # They may be those of the other direction.
        norms, runs = dynamics.velocity.column_norms, columns - twins
        D = np.zeros((4, rows + self._iterative * dynamics.pencil.pressure.local_size, columns))
        flat, dead = D.reshape(4, -1), ~np.isfinite(norms(start))
        start = np.where(dead, 0, start)
        floors = norms(self._correction(_GAMMA / interval, typical, D[0], transpose)[:rows]) + norms(start)
        sizes = np.maximum(floors, 1e-150)

        def begin(rung: int) -> tuple[_StepControl, float, float, int]:
            """One implicit Euler step gives the first slope."""
            h, D[:] = interval * 2 ** (-rung / _RUNGS), 0
            D[0, :rows] = start
            first = self._correction(_GAMMA / h, force(times[0], start), D[0], transpose)
            D[1, :rows], D[0, rows:] = _GAMMA * first[:rows], first[rows:]
            D[:, :, dead] = 0
            return _StepControl(rung), h, times[0], 0

        first_rungs = list(_FIRST_RUNGS)
        index, (control, h, t, taken) = 1, begin(first_rungs.pop(0))
        early = t + 2 * _SETTLING_STEPS * h
        yield start
        while index < len(times):
            if taken > _MOST_STEPS_AN_INTERVAL * (index + 20):
                raise SolverError(
                    f"the runs of the full system need steps as short as {h:.1e}, at t = {t:.3g}"
                )
            guess, slope = D[0] + D[1], D[1, :rows] / h
            if twins:
                guess[:, runs:] += D[2, :, :twins]
                slope[:, runs:] += (_GAMMA * D[2, :rows, :twins] + D[3, :rows, :twins] / 3) / h
            with np.errstate(all="ignore"):  # A run may be blowing up.
                residual = force(t + h, guess[:rows])
            residual -= multiply(dynamics.E, slope, transpose=transpose)
            residual[:, dead] = 0
            second = self._correction(_GAMMA / h, residual, guess, transpose)
            second[:, runs:] += D[2, :, :twins]
            third = second - D[2]
            errors = dynamics.comm.bcast(2 / 9 * norms(third[:rows])[:runs] / (tolerance * sizes[:runs]))
            rung, taken, self.steps = control.rung, taken + 1, self.steps + 1
            if taken <= _SETTLING_STEPS or control.accepts(float(errors.max(initial=0.0))):
                D[3], D[2], t = third, second, t + h
                for order in (1, 0):
                    D[order] += D[order + 1]
                while index < len(times) and times[index] <= t:
                    states = (_newton_basis((times[index] - t) / h) @ flat).reshape(-1, columns)[:rows]
                    sizes = np.maximum(sizes, norms(states))
                    dead |= dynamics.comm.bcast(sizes > _BLOWN_UP * (floors + floors.max()))
                    D[:, :, dead], states[:, dead] = 0, np.nan
                    yield states
                    if index in rejoin:
                        D[:, :, runs:] = D[:, :, :twins]
                    index += 1
            elif control.rung > control.last_rung and first_rungs and t < early:
                control, h, t, taken = begin(first_rungs.pop(0))
                early = t + 2 * _SETTLING_STEPS * h
                continue
            elif control.rung > control.last_rung:
                worst = int(np.argmax(np.nan_to_num(errors, nan=np.inf)))
                dead[[worst, runs + worst] if worst < twins else worst] = True
                D[:, :, dead], control.rung = 0, rung
            if control.rung != rung:
                ratio, h = 2 ** ((rung - control.rung) / _RUNGS), interval * 2 ** (-control.rung / _RUNGS)
                flat[:] = _rescaling(ratio) @ flat

    def destroy(self) -> None:
        self._factors.clear()
        self._solver.destroy()
