"""Steps whose lengths follow an estimate of their error.

The run is cut at the input's jumps and kinks. A piece of length D is crossed in steps of D / 2ᵏ, so that
the steps end on it exactly and the same few factorisations serve again and again. States between the ends
of steps are interpolated. The rule for the next length is the elementary one of Hairer, Nørsett and Wanner,
Solving Ordinary Differential Equations I, section II.4.
"""

import math
from collections.abc import Callable, Iterator
from numbers import Real

import numpy as np

from parqb.errors import InputError
from parqb.signals.outline import time_resolution
from parqb.stepping.esdirk import BlowUp, Step, Stepper, interval_lengths, stage_times
from parqb.stepping.forcing import Forcing
from parqb.stepping.newton import LOOSEST_SOLVE, Problem, StageSolver, StepFailure

TOLERANCES = (1e-12, 0.1)
_FIRST_STEPS = 128
_SAFETY = 0.85
_MOST_GROWTH = 4.0
_STEPS_AFTER_REJECTION = 3
# Errors count relative to the state, but to no less than this share of the largest state so far.
_SHARE_OF_PEAK = 0.1
# Steps that cannot be shortened are taken regardless, which crosses a singularity of the input.
_MOST_FORCED_STEPS = 200


def checked_tolerance(tol: float | None, fixed_steps: bool, default: float) -> float | None:
    """The tolerance that the user's two keywords ask for, or None for fixed steps."""
    if tol is None:
        return None if fixed_steps else default
    if fixed_steps:
        raise InputError("`fixed_steps` switches error control off, so `tol` has no effect. Give one of them")
    if not (isinstance(tol, Real) and TOLERANCES[0] <= tol <= TOLERANCES[1]):
        raise InputError(f"`tol` must be a number from {TOLERANCES[0]:g} to {TOLERANCES[1]:g}, not {tol!r}")
    return float(tol)


def integrate_adaptively(
    problem: Problem,
    forcing: Forcing,
    x0: np.ndarray,
    times: np.ndarray,
    tol: float,
    *,
    loose_solves: bool = False,
    watch: Callable[[float], None] = lambda t: None,
) -> Iterator[np.ndarray]:
    """Yield the state at each of `times`, `x0` first, for a `problem` whose input is `forcing`.

    In a closed loop, steps end at each of `times`, and the caller may then change the held input. `watch`
    is told the time before each attempt at a step.
    """
    x = np.array(x0, dtype=float)
    yield x.copy()
    if len(times) == 1:
        return
    with np.errstate(all="ignore"):
        control = AdaptiveSteps(problem, forcing, x, times, tol, loose_solves, watch)
    stepper, done = control.stepper, 1
    for stop, length in zip(control.stops[1:], interval_lengths(control.stops), strict=True):
        for step in control.cross(float(stop), float(length)):
            while done < len(times) and times[done] <= stepper.t:
                yield stepper.x.copy() if times[done] == stepper.t else step.state_at(times[done])
                done += 1


def _stops(required: np.ndarray, breaks: np.ndarray, gap: float) -> np.ndarray:
    """The `required` times, and the `breaks` between them that are more than `gap` from any other stop."""
    breaks = np.sort(breaks[(breaks > required[0]) & (breaks < required[-1])])
    after = required.searchsorted(breaks)
    breaks = breaks[np.minimum(required[after] - breaks, breaks - required[after - 1]) > gap]
    return np.union1d(required, breaks[np.diff(breaks, prepend=-np.inf) > gap])


class AdaptiveSteps:
    """Chooses the lengths of its `stepper`'s steps, so that states at `times` can be interpolated."""

    def __init__(
        self,
        problem: Problem,
        forcing: Forcing,
        x: np.ndarray,
        times: np.ndarray,
        tol: float,
        loose_solves: bool,
        watch: Callable[[float], None],
    ) -> None:
        self.problem, self.forcing, self.times, self.tol, self.watch = problem, forcing, times, tol, watch
        start, end = float(times[0]), float(times[-1])
        resolution = time_resolution(start, end)
        # The input is read this far inside a piece, and so on the proper side of every jump near its ends.
        self.margin, self.shortest = 4 * resolution, 32 * resolution
        survey = forcing.survey(times, tol)
        self.stops = _stops(times if forcing.closed_loop else times[[0, -1]], survey.breaks, resolution)
        # Newton may err by about as much as one step truly does, which is of the order of tol^(4/3).
        self.stepper = Stepper(problem, start, x, StageSolver(problem, 2 * tol ** (4 / 3), loose_solves))
        self.wanted = (end - start) / _FIRST_STEPS
        self.previous_length = math.inf
        self.steps_before_growth = self.forced_steps = 0

        self.pulse_width = survey.duration
        # Unequal weights keep the peaks of different inputs from cancelling.
        weights = 1 / (np.pi + np.arange(len(survey.peaks)))
        self.push = np.zeros_like(x)
        for weight, t in zip(weights / weights.sum(), survey.peaks, strict=True):
            self.push += weight * (problem.rhs(t, x) - self.stepper.force)
        self.responses: dict[float, float] = {}

    def cross(self, stop: float, whole: float) -> Iterator[Step]:
        """Step to `stop`, which is `whole` away, and yield each step once it is accepted."""
        start = self.stepper.t
        margin = min(self.margin, whole / 4)
        with np.errstate(all="ignore"):
            self.stepper.restart(start + margin)
        taken, parts = 0, 1
        while taken < parts:
            while parts > 1 and taken % 2 == 0 and 2 * whole / parts <= self.wanted:
                taken, parts = taken // 2, parts // 2
            while whole / parts > max(self.wanted * (1 + 1e-6), self.shortest):
                taken, parts = 2 * taken, 2 * parts
            end = stop if taken + 1 == parts else start + (stop - start) * ((taken + 1) / parts)
            t, length = self.stepper.t, whole / parts
            self.watch(t)
            stages = (max(t, start + margin), *stage_times(t, min(end, stop - margin), length))
            with np.errstate(all="ignore"):
                step = self._try(stages, end, length)
            if step is not None:
                taken += 1
                yield step

    def _try(self, stages: tuple[float, ...], end: float, length: float) -> Step | None:
        """Take the step or reject it, and say in `wanted` how long the next may be."""
        stepper, shortest = self.stepper, length <= self.shortest
        variation = self.forcing.variation(stages)
        if variation is None and not shortest:
            self.wanted = length / 2
            return None
        if length > 2.1 * self.previous_length:
            stepper.predictor.forget()
        try:
            step = stepper.attempt(stages[-1], length)
            excess = self._excess(step, end, 1.0 if variation is None else variation)
        except StepFailure:
            stepper.recover()
            excess = math.inf
        if not excess <= 1:
            self.steps_before_growth = _STEPS_AFTER_REJECTION
            if not shortest:
                self.wanted = length * (max(_SAFETY * excess ** (-1 / 3), 0.1) if excess < math.inf else 0.5)
                return None
            self.forced_steps += 1
            if not excess < math.inf or self.forced_steps > _MOST_FORCED_STEPS:
                raise BlowUp.at(stepper.t, f"even a step of {length:.1e} cannot follow the solution")
        stepper.accept(step, end)
        growth = 1.0 if self.steps_before_growth else _MOST_GROWTH
        self.steps_before_growth = max(self.steps_before_growth - 1, 0)
        affordable = length * max(_SAFETY * (excess + 1e-30) ** (-1 / 3), 1.0)
        self.wanted, self.previous_length = min(affordable, max(growth * length, self.wanted)), length
        return step

    def _excess(self, step: Step, end: float, variation: float) -> float:
        """The estimated error, over what the tolerance allows."""
        stepper = self.stepper
        error = stepper.error(step)
        if self.times[self.times.searchsorted(step.t, "right")] < end:
            error = max(error, stepper.interpolation_error(step))
        if not error:
            return 0.0
        size = max(self.problem.norm(step.x + step.increments[-1]), _SHARE_OF_PEAK * stepper.newton.peak_size)
        allowed = self.tol * size
        if variation and error > 0.05 * allowed:
            allowed = max(allowed, min(self.tol, variation) * self._response(step))
        return error / max(allowed, 1e-150)

    def _response(self, step: Step) -> float:
        """How far the input at its peak would move the state in this step.

        A state that is only leaving rest has no size yet to measure errors by. This lends it one.
        """
        if step.shift not in self.responses:
            self.responses[step.shift] = self.problem.norm(
                self.problem.solve(step.shift, self.push, LOOSEST_SOLVE)
            )
        time = min(max(step.length, 1e-3 * self.pulse_width), self.pulse_width)
        return self.responses[step.shift] * time / step.length
