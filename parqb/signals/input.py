"""The input u(t) of a system, from whichever form the user has it in."""

import math
import os
import re
from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.names import are_given, checked_names
from parqb.signals.csv_file import read_samples
from parqb.signals.formula import Formula
from parqb.signals.function import Function
from parqb.signals.outline import Outline, Source

_FILE_NAME = re.compile(r"\.(csv|tsv|txt|dat|xlsx?|ods)$|^(/|~|\.\.?/)", re.IGNORECASE)


class InputSignal:
    """u(t) for a system with `inputs` inputs. `as_input` and `sampled_input` make one.

    Calling it with a time gives the values of all inputs, as a vector.

    Attributes
    ----------
    inputs : int
        The number of inputs.
    sources : list
        The formulas, samples or functions behind it: one for all inputs, or one for each.
    """

    def __init__(self, sources: Sequence[Source], inputs: int) -> None:
        self.inputs = inputs
        self.sources = list(sources)
        self._places = [slice(None)] if len(sources) == 1 else [slice(k, k + 1) for k in range(inputs)]

    def __call__(self, t: float) -> np.ndarray:
        u = np.empty(self.inputs)
        for place, source in zip(self._places, self.sources, strict=True):
            u[place] = source.value(t)
        return u

    def derivative(self, t: float) -> np.ndarray:
        """The derivative u'(t).

        Parameters
        ----------
        t : float
            The time.

        Returns
        -------
        ndarray of shape (inputs,)
            The slopes. At a kink they are those on its right, and a jump adds no impulse.
        """
        slope = np.empty(self.inputs)
        for place, source in zip(self._places, self.sources, strict=True):
            slope[place] = source.slope(t)
        return slope

    def values(self, times: np.ndarray) -> np.ndarray:
        """The signal at many times.

        Parameters
        ----------
        times : ndarray of shape (k,)
            The times.

        Returns
        -------
        ndarray of shape (k, inputs)
            One row for each time.
        """
        u = np.empty((len(times), self.inputs))
        for place, source in zip(self._places, self.sources, strict=True):
            u[:, place] = source.values(times)
        return u

    def slopes(self, times: np.ndarray) -> np.ndarray:
        """The `derivative` at many times.

        Parameters
        ----------
        times : ndarray of shape (k,)
            The times.

        Returns
        -------
        ndarray of shape (k, inputs)
            One row for each time.
        """
        slopes = np.empty((len(times), self.inputs))
        for place, source in zip(self._places, self.sources, strict=True):
            slopes[:, place] = source.slopes(times)
        return slopes

    def check_covers(self, t_start: float, t_end: float) -> None:
        """Raise `InputError` unless the signal is defined and finite on a span of time.

        Parameters
        ----------
        t_start, t_end : float
            The ends of the span.
        """
        if not (math.isfinite(t_start) and math.isfinite(t_end)):
            raise InputError(f"the time span {t_start} to {t_end} is not finite. Give finite times")
        for source in self.sources:
            source.check_covers(t_start, t_end)

    def outlines(self, times: np.ndarray, tol: float) -> list[tuple[slice, Outline]]:
        """What the time stepper must know of the signal beforehand.

        Parameters
        ----------
        times : ndarray
            The output times of a run, at least two.
        tol : float
            The share of an input's range below which a kink may be stepped across.

        Returns
        -------
        list of (slice, Outline)
            Entries of u, each with its samples and the times of its jumps and kinks.
        """
        pairs = zip(self._places, self.sources, strict=True)
        return [(place, source.outline(times, tol)) for place, source in pairs]


_OneInput = float | PathLike | Callable[[float], ArrayLike] | InputSignal | None
InputLike = _OneInput | Sequence[_OneInput] | np.ndarray
"""Every form in which a user may give an input. Text is a formula in t, or the name of a file."""


def as_input(u: object, inputs: int, names: Sequence[str] | None = None) -> InputSignal:
    """Make the signal for a system with `inputs` inputs.

    Parameters
    ----------
    u : None, number, str, path, callable, InputSignal, or a sequence of these
        Zero, a constant, a formula in t, a CSV file or a function of t: one for each input, or one for all.
    inputs : int
        The number of inputs.
    names : sequence of str, optional
        The inputs' names, by which a CSV file's columns are chosen if its header has them.

    Returns
    -------
    InputSignal
        The signal.
    """
    if isinstance(u, np.ndarray):
        if u.ndim > 1:
            raise InputError("an array of samples needs its times. Use sampled_input(times, values, inputs)")
        u = u.tolist()
    names = checked_names("`names`", names, inputs) if are_given(names, "u") else None
    items = list(u) if isinstance(u, Sequence) and not isinstance(u, str | bytes) else [u]
    if len(items) == 1:
        if isinstance(items[0], InputSignal) and items[0].inputs == inputs:
            return items[0]
        return InputSignal([_source(items[0], inputs, names)], inputs)
    if len(items) != inputs:
        raise InputError(
            f"{len(items)} input signals were given, but the system takes {inputs}. "
            "Give one for each input, or one for all"
        )
    return InputSignal([_source(item, 1, names and names[k : k + 1]) for k, item in enumerate(items)], inputs)


def sampled_input(times: ArrayLike, values: ArrayLike, inputs: int) -> InputSignal:
    """Join samples by straight lines.

    Parameters
    ----------
    times : array of shape (k,)
        At least two increasing times.
    values : array of shape (k,) or (k, inputs)
        One column for all inputs, or one for each.
    inputs : int
        The number of inputs.

    Returns
    -------
    InputSignal
        The signal, which covers the span of `times`.
    """
    t, u = np.squeeze(_finite(times, "times")), _finite(values, "values")
    if t.ndim != 1 or t.size < 2 or (t[1:] <= t[:-1]).any():
        raise InputError("the sample times must be a vector of at least two times, in increasing order")
    if u.ndim not in (1, 2) or len(u) != len(t):
        raise InputError(
            f"the sample values have shape {u.shape}. Give one row for each of the {len(t)} times"
        )
    return InputSignal([_samples(t, u.reshape(len(t), -1), inputs, "the sampled input")], inputs)


def input_on(times: np.ndarray, u: object, inputs: int, names: Sequence[str] | None = None) -> InputSignal:
    """Make the signal for one run.

    Parameters
    ----------
    times : ndarray of shape (k,)
        The run's increasing output times.
    u : input signal
        As for `as_input`, or an array with one row for each of `times`, which is taken as samples.
    inputs : int
        The number of inputs.
    names : sequence of str, optional
        The inputs' names, by which a CSV file's columns are chosen if its header has them.

    Returns
    -------
    InputSignal
        The signal, checked to cover `times`.
    """
    if isinstance(u, np.ndarray) and u.ndim and u.shape != (inputs,):
        if len(u) != len(times):
            raise InputError(
                f"u has shape {u.shape}, but samples need one row for each of the {len(times)} times"
            )
        return sampled_input(times, u, inputs)
    signal = as_input(u, inputs, names)
    signal.check_covers(times[0], times[-1])
    return signal


class Samples:
    """`values` has a row for each of the increasing `times`. Beyond the ends, the end values hold."""

    def __init__(self, times: np.ndarray, values: np.ndarray, origin: str) -> None:
        self._times = times
        self._values = values
        self._slopes = np.diff(values, axis=0) / np.diff(times)[:, None]
        self._origin = origin

    def _interval(self, t: float) -> int:
        return min(max(int(self._times.searchsorted(t, side="right")) - 1, 0), len(self._slopes) - 1)

    def value(self, t: float) -> np.ndarray:
        t = min(max(t, self._times[0]), self._times[-1])
        i = self._interval(t)
        return self._values[i] + (t - self._times[i]) * self._slopes[i]

    def slope(self, t: float) -> np.ndarray:
        return self._slopes[self._interval(t)]

    def values(self, t: np.ndarray) -> np.ndarray:
        return np.array([np.interp(t, self._times, column) for column in self._values.T]).T

    def slopes(self, t: np.ndarray) -> np.ndarray:
        return self._slopes.take(self._times.searchsorted(t, side="right") - 1, axis=0, mode="clip")

    def check_covers(self, t_start: float, t_end: float) -> None:
        first, last = self._times[0], self._times[-1]
        # Times that were summed, or kept in single precision, miss the end by rounding.
        slack = 1e-7 * (last - first)
        if t_start < first - slack or t_end > last + slack:
            raise InputError(
                f"{self._origin} runs from t = {first:.9g} to {last:.9g}, but t = {t_start:.9g} to "
                f"{t_end:.9g} is needed. Add samples, or shorten the run"
            )

    def outline(self, times: np.ndarray, tol: float) -> Outline:
        """A sample is a break unless it lies on the chord of its neighbours, as in a finely sampled curve."""
        knots = self._times[(self._times > times[0]) & (self._times < times[-1])]
        knots = np.concatenate([times[:1], knots, times[-1:]])
        values = self.values(knots)
        share = ((knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2]))[:, None]
        off_chord = abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]))
        return Outline(knots, values, knots[1:-1][(off_chord > tol / 2 * np.ptp(values, axis=0)).any(axis=1)])


def _finite(numbers: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(numbers)
    except ValueError as error:
        raise InputError(f"the sample {name} have rows of different lengths. Give an array") from error
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"the sample {name} must be finite real numbers")
    return array.astype(np.float64)


def _source(item: object, width: int, names: Sequence[str] | None) -> Source:
    """The source of one item, which feeds `width` inputs."""
    if item is None:
        return Formula("0")
    if isinstance(item, InputSignal):
        if item.inputs != 1:
            raise InputError(f"this signal is for {item.inputs} inputs, not {width}. Make one that fits")
        return item.sources[0]
    if isinstance(item, Real):
        if not math.isfinite(item):
            raise InputError(f"the input {item} is not finite. Give a finite number")
        return Formula(repr(float(item)))
    if isinstance(item, os.PathLike):
        return _file(item, width, names)
    if isinstance(item, str):
        return _formula_or_file(item, width, names)
    if callable(item):
        return Function(item, width)
    raise InputError(
        f"a {type(item).__name__} is not an input signal. "
        "Give a real number, a formula in t, a CSV file, a function, or sampled_input(times, values, inputs)"
    )


def _formula_or_file(text: str, width: int, names: Sequence[str] | None) -> Source:
    # The formula goes first, so that a stray file called "t" or "1" changes nothing.
    try:
        return Formula(text)
    except InputError:
        if "\0" in text or not (os.path.isfile(text) or _FILE_NAME.search(text)):
            raise
    return _file(os.path.expanduser(text), width, names)


def _file(path: PathLike, width: int, names: Sequence[str] | None) -> Samples:
    return _samples(*read_samples(path, names), width, str(path))


def _samples(times: np.ndarray, values: np.ndarray, width: int, origin: str) -> Samples:
    if values.shape[1] not in (1, width):
        wanted = "one" if width == 1 else f"one for all inputs, or one for each of the {width}"
        raise InputError(f"{origin} has {values.shape[1]} columns of values beside the time. Give {wanted}")
    return Samples(times, values, origin)
