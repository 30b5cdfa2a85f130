"""The input during a run: the user's signal, plus the value that a sampled feedback holds or ramps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import InputError
from parqb.names import chosen_numbers
from parqb.signals.input import InputSignal
from parqb.signals.outline import Outline
from parqb.stepping.esdirk import NODES

Feedback = Callable[[float, np.ndarray], ArrayLike]
Channels = Sequence[int | str] | None
T = TypeVar("T")

NOT_A_FUNCTION = "`feedback` must be a function of t and y, such as lambda t, y: -K @ y"

_TO_CUBIC = np.linalg.inv(np.vander(NODES))
_POWERS = np.arange(3, -1, -1)
# Below this share of its range, a signal's own rounding errors would look like features.
_NOISE = 1e-9


class Share(Protocol):
    def __call__(self, work: Callable[[], T], /) -> T: ...


class Survey(NamedTuple):
    breaks: np.ndarray
    """The times of jumps and kinks."""
    peaks: list[float]
    """The times at which the inputs that vary are furthest from their first values."""
    duration: float
    """The least, over those inputs, of ∫ |u − u(t₀)| dt / max |u − u(t₀)|: the width of a pulse."""


class Wiring(NamedTuple):
    """How a feedback is connected: the inputs that it drives, the outputs that it sees, and its hold."""

    actuators: list[int] | slice = slice(None)
    sensors: list[int] | slice = slice(None)
    ramps: bool = False

    @classmethod
    def of(
        cls, hold: str, actuators: Channels, sensors: Channels, inputs: Sequence[str], outputs: Sequence[str]
    ) -> "Wiring":
        """From the user's keywords, and the names of all inputs and outputs."""
        if not (isinstance(hold, str) and hold in ("constant", "linear")):
            raise InputError(f"`hold` must be one of constant, linear, not {hold!r}")
        return cls(
            chosen_numbers("actuators", actuators, "input", len(inputs), inputs),
            chosen_numbers("sensors", sensors, "output", len(outputs), outputs),
            hold == "linear",
        )


class Forcing:
    """u(t), plus the feedback's part: `held` at the latest sample time, and a ramp from there to the next.

    The user's code runs only inside `share`, which on several ranks runs it on one and gives all its result
    or its error. So a function that fails, or that differs between ranks, cannot split them.
    """

    def __init__(
        self,
        signal: InputSignal,
        feedback: Feedback | None = None,
        share: Share = lambda work: work(),
        wiring: Wiring | None = None,
    ) -> None:
        self.signal, self._feedback, self._share, self.wiring = signal, feedback, share, wiring or Wiring()
        self.closed_loop: bool = share(self._has_feedback)
        self.held = np.zeros(signal.inputs)
        self._ramp: tuple[float, float, np.ndarray] | None = None
        """Its start, its length, and the value at its end."""
        self._recent: dict[float, np.ndarray] = {}
        self._outlines: list[tuple[slice, Outline, np.ndarray, np.ndarray]] = []

    def _has_feedback(self) -> bool:
        if self._feedback is not None and not callable(self._feedback):
            raise InputError(NOT_A_FUNCTION)
        return self._feedback is not None

    def with_feedback(self, feedback: Feedback | None) -> "Forcing":
        """For another run from the same start, on this rank alone."""
        other = Forcing(self.signal, feedback, wiring=self.wiring)
        other.held = self.held.copy()
        return other

    def __call__(self, t: float) -> np.ndarray:
        return self._share(lambda: self._value(t)) + self._fed_back(t)

    def derivative(self, t: float) -> np.ndarray:
        """u'(t). Until `feed_back` is called at a sample time, the ramp that ends there gives its slope."""
        slope = self._share(lambda: self.signal.derivative(t))
        return slope if self._ramp is None else slope + (self._ramp[2] - self.held) / self._ramp[1]

    def _fed_back(self, t: float) -> np.ndarray:
        if self._ramp is None:
            return self.held
        start, length, target = self._ramp
        share = min(max((t - start) / length, 0.0), 1.0)
        return (1 - share) * self.held + share * target

    def _value(self, t: float) -> np.ndarray:
        if t not in self._recent:
            if len(self._recent) > 16:
                self._recent.clear()
            self._recent[t] = self.signal(t)
        return self._recent[t]

    def feed_back(self, times: np.ndarray, k: int, y: np.ndarray) -> None:
        """Call the feedback, if there is one, at `times[k]`. Its value holds at once, or by the next time."""
        if not self.closed_loop:
            return
        t, value = float(times[k]), np.zeros(self.signal.inputs)
        value[self.wiring.actuators] = self._share(lambda: self._checked_feedback(t, y))
        if not self.wiring.ramps:
            self.held = value
        elif k + 1 < len(times):
            self.ramp(t, float(times[k + 1]), self._fed_back(t), value)

    def ramp(self, start: float, end: float, first: np.ndarray, last: np.ndarray) -> None:
        """Let the feedback's part go from `first` to `last` between these times."""
        self.held, self._ramp = first, (start, end - start, last)

    def _checked_feedback(self, t: float, y: np.ndarray) -> np.ndarray:
        assert self._feedback is not None
        value = np.asarray(self._feedback(t, y[self.wiring.sensors].copy()))
        count = len(self.held[self.wiring.actuators])
        if value.dtype.kind not in "biuf" or value.size != count or not np.isfinite(value).all():
            each = "input, or choose some by `actuators`" if count == len(self.held) else "of `actuators`"
            raise InputError(
                f"`feedback` gives {value} at t = {t:g}. Return {count} finite real number(s), one for each "
                f"{each}"
            )
        return value.astype(float).ravel()

    def survey(self, times: np.ndarray, tol: float) -> Survey:
        """Look over the whole signal, once, before any call of `variation`."""
        return self._share(lambda: self._survey(times, max(tol, _NOISE)))

    def _survey(self, times: np.ndarray, tol: float) -> Survey:
        breaks, peaks, duration = [np.zeros(0)], set(), float(times[-1] - times[0])
        self._outlines = []
        for place, outline in self.signal.outlines(times, tol):
            t, values = outline.times, outline.values
            breaks.append(outline.breaks)
            ranges = np.ptp(values, axis=0)
            for column in abs(values - values[0]).T[ranges > 0]:
                peaks.add(float(t[column.argmax()]))
                duration = min(duration, (column[1:] + column[:-1]) @ np.diff(t) / (2 * column.max()))
            if ranges.any():
                allowed = tol * ranges + 1e-13 * abs(values).max(axis=0)
                self._outlines.append((place, outline, allowed, np.where(ranges > 0, ranges, np.inf)))
        return Survey(np.concatenate(breaks), sorted(peaks), duration)

    def variation(self, stages: tuple[float, ...]) -> float | None:
        """The largest change of an input over a step with these four stage times, as a share of its range.

        None if the stages would overlook something: the cubic through them misses a sample of the outline.
        """
        return self._share(lambda: self._variation(stages))

    def _variation(self, stages: tuple[float, ...]) -> float | None:
        if not self._outlines:
            return 0.0
        start, end, largest = stages[0], stages[-1], 0.0
        u = np.array([self._value(t) for t in stages])
        for place, (times, values, _), allowed, ranges in self._outlines:
            seen = u[:, place]
            first, stop = times.searchsorted(start, "right"), times.searchsorted(end)
            if first < stop:
                shares = (times[first:stop, None] - start) / (end - start)
                if (abs(shares**_POWERS @ (_TO_CUBIC @ seen) - values[first:stop]) > allowed).any():
                    return None
            largest = max(largest, float((abs(seen - seen[0]) / ranges).max()))
        return largest
