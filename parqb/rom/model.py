"""The reduced model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parqb.files import PathLike
from parqb.rom.dynamics import DenseProblem, StateEquation
from parqb.rom.equations import Equations
from parqb.rom.file import read_model, write_fields
from parqb.signals.input import InputSignal, as_input, input_on
from parqb.stepping.esdirk import blow_up, checked_times, integrate


class ReducedModel(Equations):
    """A quadratic-bilinear model with r states, m inputs and p outputs. An array that is None is zero.

        E x' = A x + H (x ⊗ x) + Σ N[k] x u_k + B u + Buu (u ⊗ u) + f,          x(0) = x0
           y = y0 + C x + CH (x ⊗ x) + Σ CN[k] x u_k + D u + Duu (u ⊗ u) + Ddot u'
           v = v_steady + V x + Omega u

    `W` is the test basis. `coordinates` and `components` give the place and direction of each entry of the
    velocity v. `history` has one entry for each sweep; `settings` and `versions` describe the run.

    An input `u` is a formula in t, a function of t, a constant, the path of a CSV file, or a list with one
    of these for each input.
    """

    def simulate(self, u: Any, times: ArrayLike) -> np.ndarray:
        """The physical outputs, one row for each of `times`, starting from x0 at the first.

        Each interval is one third-order step. `u` may also be an array with one row for each of `times`.
        """
        grid = checked_times(times)
        signal = self._signal(u, grid)
        x = self._states(signal, grid)
        du = None if self.Ddot is None else [signal.derivative(t) for t in grid]
        with np.errstate(all="ignore"):
            y = self.output(x, [signal(t) for t in grid], du)
        finite = np.isfinite(y).all(axis=1)
        if not finite.all():
            raise blow_up(grid[finite.argmin()], "the output overflowed")
        return y

    def states(self, u: Any, times: ArrayLike) -> np.ndarray:
        """The states x of the run that `simulate` makes, one row for each of `times`."""
        grid = checked_times(times)
        return self._states(self._signal(u, grid), grid)

    def _states(self, signal: InputSignal, grid: np.ndarray) -> np.ndarray:
        equation = StateEquation(self)
        x0 = np.zeros(self.order) if self.x0 is None else self.x0
        problem = DenseProblem(
            lambda t, x: equation.derivative(x, signal(t)),
            lambda t, x: equation.jacobian(x, signal(t)),
            grid[0],
            x0,
        )
        return np.array(list(integrate(problem, x0, grid)))

    def rhs(self, u: Any) -> Callable[[float, np.ndarray], np.ndarray]:
        """The function (t, x) ↦ x' under the input `u`, for `scipy.integrate.solve_ivp`."""
        equation, signal = StateEquation(self), self._signal(u)
        return lambda t, x: equation.derivative(np.asarray(x), signal(t))

    def jacobian(self, u: Any) -> Callable[[float, np.ndarray], np.ndarray]:
        """The function (t, x) ↦ ∂x'/∂x that goes with `rhs`."""
        equation, signal = StateEquation(self), self._signal(u)
        return lambda t, x: equation.jacobian(np.asarray(x), signal(t))

    def save(self, path: PathLike) -> None:
        """Write the reduced-model file, or an export if `path` ends in .mat or .npz."""
        write_fields(vars(self), path)

    def to_pymor(self, t_end: float = 1.0, steps: int = 100) -> Any:
        """The whole model as a pyMOR `InstationaryModel` on 0 ≤ t ≤ `t_end`."""
        from parqb.rom.pymor import to_instationary_model

        return to_instationary_model(self, t_end, steps)

    def to_pymor_lti(self) -> Any:
        """The linear part (E, A, B, C, D) as a pyMOR `LTIModel`."""
        from parqb.rom.pymor import to_lti_model

        return to_lti_model(self)

    def _signal(self, u: Any, times: np.ndarray | None = None) -> InputSignal:
        return as_input(u, self.inputs) if times is None else input_on(times, u, self.inputs)


def load_rom(path: PathLike) -> ReducedModel:
    """Read a reduced-model file. Anything wrong with it raises `InputError`."""
    return read_model(path, ReducedModel)
