"""The reduced model."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError, ParqbError, ParqbWarning
from parqb.files import PathLike
from parqb.names import are_given
from parqb.rom.arrays import ModelArrays, inverse_mass, real_array
from parqb.rom.file import read_model, write_fields
from parqb.rom.open_loop import OpenLoop
from parqb.rom.quadratic_form import OUTPUT_TERMS, STATE_TERMS, QuadraticMap, stacked
from parqb.rom.reynolds import at_reynolds
from parqb.rom.simulation import MODEL_TOLERANCE, checked_vector, simulate_model
from parqb.rom.trajectory import Trajectory
from parqb.rom.validity import departure, validity_warning
from parqb.signals.input import InputLike, as_input, input_on
from parqb.stepping.adaptive import checked_tolerance
from parqb.stepping.esdirk import checked_times
from parqb.stepping.forcing import Channels, Feedback, Forcing, Wiring

if TYPE_CHECKING:
    from casadi import Function
    from control import NonlinearIOSystem, StateSpace
    from pymor.models.basic import InstationaryModel
    from pymor.models.iosys import LTIModel

ONE_REYNOLDS_NUMBER = (
    "this model covers Re = {:g} to {:g}. Choose one value with `reynolds`, or by its method at"
)


class ReducedModel(ModelArrays):
    """A quadratic-bilinear model with r states, m inputs and p outputs. An array that is None is zero.

    ::

        E x' = A x + H (x ⊗ x) + Σ N[k] x u_k + B u + Buu (u ⊗ u) + f,          x(0) = x0
           y = y0 + C x + CH (x ⊗ x) + Σ CN[k] x u_k + D u + Duu (u ⊗ u) + Ddot u'
           v = v_steady + V x + Omega u

    An input `u` is a formula in t, a function of t, a constant, None for zero, the path of a CSV file, or a
    list with one of these for each input. The parameters are keywords, and become attributes.

    Parameters
    ----------
    E, A, B, C : array
        Of shapes (r, r), (r, r), (r, m) and (p, r). E must be invertible.
    H, CH : array, optional
        Of shapes (r, r²) and (p, r²). Column j·r + k multiplies x_j x_k.
    N, CN : array, optional
        Of shapes (m, r, r) and (m, p, r).
    Buu, Duu : array, optional
        Of shapes (r, m²) and (p, m²). Column j·m + k multiplies u_j u_k.
    D, Ddot : array of shape (p, m), optional
        The feed-through of u and of u'.
    f, x0, y0 : array, optional
        Vectors of r, r and p entries.
    reynolds : array of shape (3,), optional
        For a model that covers a range of Reynolds numbers: Re₀, and the ends of the range.
    A_visc, B_visc, f_visc, C_visc, D_visc, y_visc : array, optional
        What θ = Re₀/Re − 1 multiplies in such a model, with the shapes of A, B, f, C, D and y0.
    V, W : array of shape (n_v, r), optional
        The trial and the test basis.
    v_steady, Omega : array, optional
        Of shapes (n_v,) and (n_v, m): the steady velocity, and the part that follows the input directly.
    coordinates, components : array, optional
        The place and the direction of each entry of v.
    input_names, output_names : sequence of str, optional
        A name for each input and output, kept as a tuple: by default u1, u2, … and y1, y2, ….
    history : dict of arrays, optional
        The course of the reduction, with one entry of each array for each iteration.
    settings, versions : dict, optional
        The options of the reduction, and the software that made it.

    Examples
    --------
    The model x' = −2 x − x² + u, y = 4 x:

    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
    >>> rom
    ReducedModel(order=1, inputs=1, outputs=1)
    """

    @overload
    def simulate(
        self,
        u: InputLike,
        times: ArrayLike,
        *,
        tol: float | None = ...,
        fixed_steps: bool = ...,
        feedback: Feedback | None = ...,
        hold: str = ...,
        actuators: Channels = ...,
        sensors: Channels = ...,
        x0: ArrayLike | None = ...,
        v0: ArrayLike | None = ...,
        full_output: Literal[False] = ...,
        progress: Callable[[str], None] | None = ...,
    ) -> np.ndarray: ...

    @overload
    def simulate(
        self,
        u: InputLike,
        times: ArrayLike,
        *,
        tol: float | None = ...,
        fixed_steps: bool = ...,
        feedback: Feedback | None = ...,
        hold: str = ...,
        actuators: Channels = ...,
        sensors: Channels = ...,
        x0: ArrayLike | None = ...,
        v0: ArrayLike | None = ...,
        full_output: Literal[True],
        progress: Callable[[str], None] | None = ...,
    ) -> Trajectory: ...

    def simulate(
        self,
        u: InputLike,
        times: ArrayLike,
        *,
        tol: float | None = None,
        fixed_steps: bool = False,
        feedback: Feedback | None = None,
        hold: str = "constant",
        actuators: Channels = None,
        sensors: Channels = None,
        x0: ArrayLike | None = None,
        v0: ArrayLike | None = None,
        full_output: bool = False,
        progress: Callable[[str], None] | None = None,
    ) -> np.ndarray | Trajectory:
        """Simulate the model, in an open or a closed loop.

        Parameters
        ----------
        u : input signal
            As the class describes, or an array with one row for each of `times`.
        times : array of shape (k,)
            The increasing times at which outputs are wanted. The run starts at the first.
        tol : float, optional
            The estimated error of the time stepping, relative to ‖x‖; 1e-5 by default.
        fixed_steps : bool
            Take one step from each of `times` to the next, without error control.
        feedback : callable, optional
            ``feedback(t, y)`` is called once at each of `times`, with the physical outputs. It returns one
            number for each input, which is added to `u`.
        hold : {"constant", "linear"}
            The feedback's value is held until the next time, or is reached by then along a ramp. The ramp's
            slope enters u', and the outputs at each of `times` have the slope of the ramp that ends there.
        actuators, sensors : list of int or str, optional
            The inputs that `feedback` drives and the outputs that it gets, in its own order, by name or by
            number from 0. By default they are all.
        x0 : array of shape (r,), optional
            The state to start from, in place of the model's own.
        v0 : array of shape (n_v,), optional
            A velocity, in place of `x0`. The run starts from the state whose velocity is nearest to it.
        full_output : bool
            Return a `Trajectory`, which also has the applied input and the states.
        progress : callable, optional
            This receives a line of text at least once a minute in a long run.

        Returns
        -------
        ndarray of shape (k, p), or Trajectory
            The physical outputs, one row for each of `times`.

        Raises
        ------
        SolverError
            If the solution blows up. The message gives the time.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
        >>> rom.simulate("3 * (1 - exp(-t))", np.linspace(0, 20, 101))[-1].round(3)
        array([4.])
        >>> rom.simulate(3, np.linspace(0, 20, 101), feedback=lambda t, y: -0.875 * y)[-1].round(3)
        array([2.])
        """
        if (limits := self.reynolds_range) is not None:
            raise InputError(ONE_REYNOLDS_NUMBER.format(*limits))
        grid, tol = checked_times(times), checked_tolerance(tol, fixed_steps, MODEL_TOLERANCE)
        wiring = Wiring.of(hold, actuators, sensors, self.input_names, self.output_names)
        if feedback is None:
            loop = OpenLoop(self, grid, tol, lambda k, u0: self._initial_state(x0, v0, u0), progress)
            [run] = loop.runs([u])
            messages = [doubts.get(0) for doubts in loop.doubts]
        else:
            signal = input_on(grid, u, self.inputs, self.input_names)
            forcing = Forcing(signal, feedback, wiring=wiring)
            start = self._initial_state(x0, v0, forcing(grid[0]))
            run = simulate_model(self, forcing, grid, start, tol, progress)
            messages = [validity_warning(self, run, signal, fixed_steps)]
        for message in filter(None, messages):
            warnings.warn(message, ParqbWarning, stacklevel=2)
        return run if full_output else run.outputs

    @overload
    def simulate_many(
        self,
        inputs: Iterable[InputLike],
        times: ArrayLike,
        *,
        tol: float | None = ...,
        fixed_steps: bool = ...,
        x0: ArrayLike | None = ...,
        v0: ArrayLike | None = ...,
        full_output: Literal[False] = ...,
        progress: Callable[[str], None] | None = ...,
    ) -> list[np.ndarray]: ...

    @overload
    def simulate_many(
        self,
        inputs: Iterable[InputLike],
        times: ArrayLike,
        *,
        tol: float | None = ...,
        fixed_steps: bool = ...,
        x0: ArrayLike | None = ...,
        v0: ArrayLike | None = ...,
        full_output: Literal[True],
        progress: Callable[[str], None] | None = ...,
    ) -> list[Trajectory]: ...

    def simulate_many(
        self,
        inputs: Iterable[InputLike],
        times: ArrayLike,
        *,
        tol: float | None = None,
        fixed_steps: bool = False,
        x0: ArrayLike | None = None,
        v0: ArrayLike | None = None,
        full_output: bool = False,
        progress: Callable[[str], None] | None = None,
    ) -> list[np.ndarray] | list[Trajectory]:
        """Simulate the model in an open loop under each of many inputs, much faster than one by one.

        Each run has its own steps, and the checks of `simulate`. An error names the input that it belongs
        to, and a warning the first such input and their number.

        Parameters
        ----------
        inputs : list of input signals
            Each is what `simulate` takes as `u`.
        times, tol, fixed_steps, v0, full_output, progress
            As for `simulate`.
        x0 : array of shape (r,) or (len(inputs), r), optional
            The state from which all runs start, or one for each.

        Returns
        -------
        list
            What `simulate` returns, for each input.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
        >>> [y[-1].round(3) for y in rom.simulate_many([3, "8 * tanh(t)"], np.linspace(0, 20, 101))]
        [array([4.]), array([8.])]
        """
        if (limits := self.reynolds_range) is not None:
            raise InputError(ONE_REYNOLDS_NUMBER.format(*limits))
        grid, tol = checked_times(times), checked_tolerance(tol, fixed_steps, MODEL_TOLERANCE)
        if isinstance(inputs, str | bytes | Mapping) or not np.iterable(inputs):
            raise InputError("`inputs` must be a list with an input for each run. For one run, use simulate")
        inputs = list(inputs)
        starts = None if x0 is None else real_array("`x0`", x0)
        if starts is not None and starts.shape != (len(inputs), self.order):
            if starts.size != self.order:
                shapes = f"{(self.order,)} or {(len(inputs), self.order)}"
                raise InputError(f"`x0` has shape {starts.shape}, but must have shape {shapes}")
            starts = np.tile(starts.ravel(), (len(inputs), 1))

        def start(k: int, u0: np.ndarray) -> np.ndarray:
            return self._initial_state(None if starts is None else starts[k], v0, u0)

        loop = OpenLoop(self, grid, tol, start, progress)
        try:
            runs = loop.runs(inputs)
        except ParqbError as error:
            error.args = (f"inputs[{loop.current}]: {error}",)
            raise
        except Exception as error:
            error.add_note(f"This happened for inputs[{loop.current}]")
            raise
        for doubts in filter(None, loop.doubts):
            first = min(doubts)
            others = f", the first of {len(doubts)} runs with a warning" if len(doubts) > 1 else ""
            warnings.warn(f"inputs[{first}]{others}: {doubts[first]}", ParqbWarning, stacklevel=2)
        return runs if full_output else [run.outputs for run in runs]

    def _initial_state(self, x0: ArrayLike | None, v0: ArrayLike | None, u: np.ndarray) -> np.ndarray:
        if v0 is None:
            x0 = self.x0 if x0 is None else x0
            return np.zeros(self.order) if x0 is None else checked_vector("x0", x0, self.order)
        if x0 is not None:
            raise InputError("`x0` and `v0` both say where to start. Give one of them")
        if self.V is None:
            raise InputError("`v0` needs the basis V, and this model has none. Give `x0`")
        deviation = checked_vector("v0", v0, len(self.V)) - self.velocity(np.zeros(self.order), u)
        return np.linalg.lstsq(self.V, deviation, rcond=None)[0]

    def states(
        self,
        u: InputLike,
        times: ArrayLike,
        *,
        tol: float | None = None,
        fixed_steps: bool = False,
        feedback: Feedback | None = None,
        hold: str = "constant",
        actuators: Channels = None,
        sensors: Channels = None,
        x0: ArrayLike | None = None,
        v0: ArrayLike | None = None,
    ) -> np.ndarray:
        """The states of the run that `simulate` makes.

        Parameters
        ----------
        u, times, tol, fixed_steps, feedback, hold, actuators, sensors, x0, v0
            As for `simulate`.

        Returns
        -------
        ndarray of shape (k, r)
            x at each of `times`.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
        >>> rom.states(None, [0, 0.5], x0=[1]).round(3)
        array([[1.   ],
               [0.368]])
        """
        run = self.simulate(
            u,
            times,
            tol=tol,
            fixed_steps=fixed_steps,
            feedback=feedback,
            hold=hold,
            actuators=actuators,
            sensors=sensors,
            x0=x0,
            v0=v0,
            full_output=True,
        )
        assert run.states is not None
        return run.states

    def outside_range(
        self, x: ArrayLike | None = None, u: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> str | None:
        """How states or inputs leave the range that the model was checked for, by the tests of `simulate`.

        Parameters
        ----------
        x : array of shape (r,) or (k, r), optional
            One state, such as a filter's estimate, or one in each row.
        u : array of shape (m,) or (k, m), optional
            One input, or one in each row.
        times : array of shape (k,), optional
            The times of the rows of `u`, which is straight between them. With these its rate and the run's
            length are tested too.

        Returns
        -------
        str or None
            The first cause that is found, or None within the range.

        Raises
        ------
        InputError
            If the model records no range of inputs, or for `x` none of states.

        Examples
        --------
        >>> with parqb.QBSystem(A=[[-1.0]], B=[[1.0]], C=[[1.0]], H=[[-0.1]]) as system:
        ...     rom = parqb.reduce(system, error=0.01, amplitude=1, bandwidth=2).rom
        >>> rom.outside_range(x=[0.0], u=[0.5]) is None
        True
        >>> rom.outside_range(u=[3])
        '|u1| reaches 3, above the amplitude 1'
        """
        states = None if x is None else _rows("x", x, self.order).reshape(-1, self.order)
        if u is None:
            return departure(self, states, None, None)
        if times is None:
            return departure(self, states, _rows("u", u, self.inputs).reshape(-1, self.inputs), None)
        grid = checked_times(times)
        return departure(self, states, _rows("u", u, self.inputs, beside=grid[:, None]), grid)

    def is_stable(self) -> bool:
        """Whether the linear part is stable.

        Returns
        -------
        bool
            True if every pole has a negative real part. A strong input may still make the model blow up.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
        >>> rom.is_stable()
        True
        """
        return bool(self.poles()[0].real < 0)

    def transfer_function(self, s: ArrayLike) -> np.ndarray:
        """The transfer function of the linear part, C (s E − A)⁻¹ B + D + s Ddot.

        Parameters
        ----------
        s : complex or array
            The points, such as ``1j * frequencies``. A pole raises `InputError`.

        Returns
        -------
        ndarray of shape s.shape + (p, m)
            The complex values.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
        >>> rom.transfer_function(2j)
        array([[1.-1.j]])
        """
        points = np.asarray(s, dtype=complex)
        values = np.empty((*points.shape, self.outputs, self.inputs), dtype=complex)
        for index, point in np.ndenumerate(points):
            try:
                values[index] = self.C @ np.linalg.solve(point * self.E - self.A, self.B)
            except np.linalg.LinAlgError as error:
                raise InputError(f"s = {point} is a pole, where the transfer function is infinite") from error
        if self.D is not None:
            values += self.D
        if self.Ddot is not None:
            values += points[..., None, None] * self.Ddot
        return values

    def output(self, x: ArrayLike, u: ArrayLike | None = None, du: ArrayLike | None = None) -> np.ndarray:
        """The physical outputs for given states and inputs.

        Parameters
        ----------
        x : array of shape (r,) or (k, r)
            One state, or one in each row.
        u, du : array of shape (m,) or (k, m), optional
            The input and its derivative; zero if left out.

        Returns
        -------
        ndarray of shape (p,) or (k, p)
            y, with every term.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], D=[[1.0]])
        >>> rom.output([0.5], u=[1])
        array([3.])
        """
        x = _rows("x", x, self.order)
        u, du = _rows("u", u, self.inputs, beside=x), _rows("du", du, self.inputs, beside=x)
        z = stacked(x, u, du)
        # As rows, since listing the monomials does not pay for one call.
        return QuadraticMap.of_outputs(self)(np.atleast_2d(z)).reshape(*z.shape[:-1], self.outputs)

    def velocity(self, x: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """The velocity that a state stands for: v_steady + V x + Omega u.

        Parameters
        ----------
        x : array of shape (r,) or (k, r)
            One state, or one in each row.
        u : array of shape (m,) or (k, m), optional
            The input, which matters only if B2 ≠ 0.

        Returns
        -------
        ndarray of shape (n_v,) or (k, n_v)
            The physical velocity, in the order of the user's matrices.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], V=[[1.0], [-1.0]])
        >>> rom.velocity([0.5])
        array([ 0.5, -0.5])
        """
        if self.V is None:
            raise InputError("this model has no basis V, so it cannot rebuild the velocity")
        x = _rows("x", x, self.order)
        u = _rows("u", u, self.inputs, beside=x)
        velocity = x @ self.V.T
        if self.v_steady is not None:
            velocity += self.v_steady
        if self.Omega is not None:
            velocity += u @ self.Omega.T
        return velocity

    @property
    def reynolds_range(self) -> tuple[float, float] | None:
        """The least and the greatest Reynolds number of a model that covers a range, or else None."""
        return None if self.reynolds is None else (float(self.reynolds[1]), float(self.reynolds[2]))

    def at(self, reynolds: float) -> Self:
        """The ordinary model for one Reynolds number, of a model that covers a range.

        Parameters
        ----------
        reynolds : float
            A value outside the range gets a `ParqbWarning`.

        Returns
        -------
        ReducedModel
            Written about the steady state that this model finds for that value.

        Examples
        --------
        >>> arrays = {"E": [[1.0]], "A": [[-2.0]], "B": [[1.0]], "C": [[4.0]]}
        >>> family = parqb.ReducedModel(**arrays, A_visc=[[-1.0]], reynolds=[100, 50, 200])
        >>> family.at(50).A
        array([[-3.]])
        """
        if (limits := self.reynolds_range) is None:
            raise InputError("this model is for one Reynolds number, which `reynolds` cannot change")
        if not (isinstance(reynolds, Real) and 0 < reynolds < np.inf):
            raise InputError(f"`reynolds` must be one positive number, not {reynolds!r}")
        if not limits[0] <= reynolds <= limits[1]:
            message = f"Re = {reynolds:g} is outside the range {limits[0]:g} to {limits[1]:g} of this model"
            warnings.warn(f"{message}, so its estimated error does not hold", ParqbWarning, stacklevel=2)
        return at_reynolds(self, float(reynolds))

    def rhs(self, u: InputLike) -> Callable[[float, np.ndarray], np.ndarray]:
        """The right-hand side under an input, for `scipy.integrate.solve_ivp`.

        Parameters
        ----------
        u : input signal
            As the class describes.

        Returns
        -------
        callable
            (t, x) ↦ x', with E folded in.

        Examples
        --------
        >>> from scipy.integrate import solve_ivp
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
        >>> solve_ivp(rom.rhs(3), (0, 20), [0.0], method="Radau", jac=rom.jacobian(3)).y[:, -1].round(3)
        array([1.])
        """
        rates, signal = QuadraticMap.of_rates(self), as_input(u, self.inputs, self.input_names)
        return lambda t, x: rates(stacked(np.asarray(x), signal(t)))

    def jacobian(self, u: InputLike) -> Callable[[float, np.ndarray], np.ndarray]:
        """The Jacobian that goes with `rhs`.

        Parameters
        ----------
        u : input signal
            As the class describes.

        Returns
        -------
        callable
            (t, x) ↦ ∂x'/∂x, of shape (r, r).

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], H=[[-1.0]])
        >>> rom.jacobian(None)(0.0, np.array([1.0]))
        array([[-4.]])
        """
        rates, signal = QuadraticMap.of_rates(self), as_input(u, self.inputs, self.input_names)
        return lambda t, x: rates.jacobian(stacked(np.asarray(x), signal(t)))

    def input_jacobian(self, x: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """The derivative of the rate x' by the input, with E folded in as in `rhs`.

        Parameters
        ----------
        x : array of shape (r,) or (k, r)
            One state, or one in each row.
        u : array of shape (m,) or (k, m), optional
            The input's value; zero if left out.

        Returns
        -------
        ndarray of shape (r, m) or (k, r, m)
            ∂x'/∂u.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[2.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], N=[[[3.0]]])
        >>> rom.input_jacobian([1.0], [0.5])
        array([[2.]])
        """
        x = _rows("x", x, self.order)
        z = stacked(x, _rows("u", u, self.inputs, beside=x))
        return inverse_mass(self.E) @ QuadraticMap.of(self, STATE_TERMS, without="H").input_jacobian(z)

    def output_jacobians(self, x: ArrayLike, u: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the outputs by the state and by the input. That by u' is `Ddot`.

        Parameters
        ----------
        x, u
            As for `input_jacobian`.

        Returns
        -------
        tuple of two ndarrays
            ∂y/∂x and ∂y/∂u, of shapes (p, r) and (p, m), or with a first axis of k.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]], CH=[[1.0]], D=[[3.0]])
        >>> rom.output_jacobians([0.5])
        (array([[5.]]), array([[3.]]))
        """
        x = _rows("x", x, self.order)
        z = stacked(x, _rows("u", u, self.inputs, beside=x))
        outputs = QuadraticMap.of(self, OUTPUT_TERMS[:-1])
        return outputs.jacobian(z), outputs.input_jacobian(z)

    def save(self, path: PathLike) -> None:
        """Write the model. A failed write leaves an existing file as it was.

        Parameters
        ----------
        path : path
            A file that ends in .mat or .npz is written in that format, and any other in HDF5.

        Examples
        --------
        >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
        >>> rom.save("for-matlab.mat")
        """
        write_fields(vars(self), path)

    def to_casadi(self) -> "Function":
        """The whole model for CasADi. For a range of Reynolds numbers, call `at` first.

        Returns
        -------
        casadi.Function
            (x, u, du) ↦ (dx, y), where du is u' and dx is x', with E folded in. It has every term, and the
            attributes `input_names` and `output_names`. Give `x0` to its simulations yourself.
        """
        if (limits := self.reynolds_range) is not None:
            raise InputError(
                "this model covers Re = {:g} to {:g}. Choose one value by its method at".format(*limits)
            )
        from parqb.rom.casadi import to_function

        return to_function(self)

    def to_pymor(self, t_end: float = 1.0, steps: int = 100) -> "InstationaryModel":
        """The whole model for pyMOR.

        Parameters
        ----------
        t_end : float
            The model runs on 0 ≤ t ≤ `t_end`.
        steps : int
            The number of equal time steps.

        Returns
        -------
        pymor.models.basic.InstationaryModel
            It has every term, and takes u as its parameter ``input``.
        """
        from parqb.rom.pymor import to_instationary_model

        return to_instationary_model(self, t_end, steps)

    def to_pymor_lti(self) -> "LTIModel":
        """The linear part for pyMOR. A term in u' is left out, with a warning.

        Returns
        -------
        pymor.models.iosys.LTIModel
            (E, A, B, C, D). Its output is the deviation from y0.
        """
        from parqb.rom.pymor import to_lti_model

        return to_lti_model(self)

    def to_control(self) -> "NonlinearIOSystem":
        """The whole model for python-control. A term in u' is left out, with a warning.

        Returns
        -------
        control.NonlinearIOSystem
            It has the model's states and physical outputs. Give `x0` to its simulations yourself, and limit
            their steps to the spacing of the input's samples, with ``solve_ivp_kwargs={"max_step": …}``.
        """
        rates, output, du = QuadraticMap.of_rates(self), QuadraticMap.of_outputs(self), np.zeros(self.inputs)
        return _python_control(self).nlsys(
            lambda t, x, u, params: rates(stacked(np.asarray(x), u)),
            lambda t, x, u, params: output(stacked(np.asarray(x), u, du)),
            states=self.order,
            **_control_signals(self),
            dt=0,
        )

    def to_control_lti(self) -> "StateSpace":
        """The linear part for python-control. A term in u' is left out, with a warning.

        Returns
        -------
        control.StateSpace
            (E⁻¹ A, E⁻¹ B, C, D), with the model's states. Its output is the deviation from y0.
        """
        A, B = (inverse_mass(self.E) @ matrix for matrix in (self.A, self.B))
        D = np.zeros((self.outputs, self.inputs)) if self.D is None else self.D
        return _python_control(self).ss(
            A, B, self.C, D, dt=0, remove_useless_states=False, **_control_signals(self)
        )


def _python_control(model: ModelArrays) -> ModuleType:
    try:
        import control
    except ImportError as error:
        raise ParqbError("this export needs python-control. Install it with `pip install control`") from error
    if not hasattr(control, "nlsys"):
        raise ParqbError(
            "this export needs python-control 0.10 or newer. Run `pip install --upgrade control`"
        )
    if model.Ddot is not None and model.Ddot.any():
        warnings.warn("python-control's systems have no term in u', so Ddot is left out", ParqbWarning, 3)
    return control


def _control_signals(model: ModelArrays) -> dict[str, int | list[str]]:
    """python-control numbers unnamed signals in its own way, and keeps the dot for those of subsystems."""
    signals: dict[str, int | list[str]] = {}
    for key, names, letter in (("inputs", model.input_names, "u"), ("outputs", model.output_names, "y")):
        labels = [name.replace(".", "_") for name in names]
        signals[key] = labels if are_given(names, letter) and len(set(labels)) == len(labels) else len(labels)
    return signals


def _rows(name: str, values: ArrayLike | None, width: int, beside: np.ndarray | None = None) -> np.ndarray:
    """A vector of `width` entries or rows of them, and as many rows as `beside` has."""
    array = np.zeros(width) if values is None else np.atleast_1d(real_array(name, values))
    if width == 1 and beside is not None and array.shape == beside.shape[:-1]:
        array = array[..., None]
    leading = array.shape[:-1] if beside is None else beside.shape[:-1]
    if array.shape not in ((width,), (*leading, width)):
        raise InputError(f"{name} has shape {array.shape}, but must have shape {(*leading, width)}")
    return np.broadcast_to(array, (*leading, width))


def load_rom(path: PathLike) -> ReducedModel:
    """Read a reduced-model file. Anything wrong with it raises `InputError`.

    Parameters
    ----------
    path : path
        A file that `ReducedModel.save` or the command wrote.

    Returns
    -------
    ReducedModel
        The model, with its bases if the file has them.

    Examples
    --------
    >>> rom = parqb.ReducedModel(E=[[1.0]], A=[[-2.0]], B=[[1.0]], C=[[4.0]])
    >>> rom.save("small.h5")
    >>> parqb.load_rom("small.h5").A
    array([[-2.]])
    """
    return read_model(path, ReducedModel)
