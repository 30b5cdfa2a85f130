"""Warnings for a run that a model was not made for."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypedDict, cast

import numpy as np
from scipy.fft import next_fast_len

from parqb.errors import InputError, ParqbError
from parqb.rom.arrays import ModelArrays, with_arrays
from parqb.rom.trajectory import RecordedInput, Trajectory
from parqb.signals.input import InputSignal
from parqb.signals.outline import scan_times

_REMEDY = "Check the error for this input with `parqb compare --estimate`"
_LOOP_REMEDY = "Check this run by `compare`, or reduce again with that of the full system in `train_runs`"
_OVERSHOOT = 1.02
_FAST_SHARE, _JUMP, _JUMP_RADIANS = 0.03, 0.6, 0.2
"""An input is too fast with this share of its energy above the bandwidth, or if it moves by this share of the
amplitude within so many radians of the bandwidth. That is three times what a sine can do."""
_LIKE_THE_EXAMPLES, _LIKE_THE_STATES = 1.5, 2.0
_FAINTEST_STATE = 1e-6
"""A state that the checked runs left at rounding level counts as this share of the largest."""
_STRONGLY_NONLINEAR = 0.1
"""Beyond this share of the response, the higher Volterra kernels, which TQB-IRKA neglects, matter."""
_SAMPLES = 2048, 100_000
"""The fewest and the most."""


class Extent(TypedDict, total=False):
    """What a model records of its range, besides its amplitude, bandwidth and duration."""

    least: list[float]
    greatest: list[float]
    """Of each input."""
    fast_share: float
    jump: float
    """The largest `roughness` of the example inputs."""
    states: list[float]
    """The largest size of each state in the runs that checked the model."""


_window = lru_cache(maxsize=4)(np.hanning)


def roughness(u: np.ndarray, duration: float, bandwidth: float, amplitude: np.ndarray) -> tuple[float, float]:
    """For even samples [time, input]: the share of an input's energy that is clearly above the bandwidth,
    seen through a Hann window, and its largest quick change as a share of its amplitude."""
    padded = next_fast_len(len(u), real=True)
    energy = abs(np.fft.rfft(u * _window(len(u))[:, None], padded, axis=0)) ** 2
    fast = 2 * np.pi / duration * (np.arange(len(energy)) * (len(u) / padded) - 2) > 1.1 * bandwidth
    energy[0] /= 2  # The other frequencies stand for their negatives too.
    scaled = 1 / np.where(amplitude > 0, amplitude, np.inf)
    share = energy[fast].sum(axis=0) @ scaled**2 / (energy.sum(axis=0) @ scaled**2 or 1.0)
    lag = min(int(_JUMP_RADIANS / (bandwidth * duration) * len(u)), len(u) - 1)
    return float(share), float((abs(u[lag:] - u[: len(u) - lag]) * scaled).max())


def _sample_count(duration: float, bandwidth: float) -> int:
    return int(np.clip(2 * bandwidth * duration / _JUMP_RADIANS, *_SAMPLES))


def _even_samples(given: RecordedInput, signal: InputSignal | None, bandwidth: float) -> np.ndarray:
    """A `signal` that is part of the input is read at uneven times, so that no frequency can pass for a lower
    one. The rest is the feedback's, and is straight between the given times."""
    start, end = given.times[[0, -1]]
    even = np.linspace(start, end, _sample_count(end - start, bandwidth))
    if signal is None:
        return given.at(even)
    uneven = scan_times(start, end, len(even))
    u = np.column_stack([np.interp(even, uneven, column) for column in signal.values(uneven).T])
    if given.before is given.after:  # An open loop has no rest.
        return u
    known = signal.values(given.times)
    return u + RecordedInput(given.times, given.after - known, given.before - known).at(even)


def _roughness_from(
    first: int, samples: np.ndarray, duration: float, bandwidth: float, amplitude: np.ndarray
) -> tuple[float, float]:
    if len(samples) - first < 3:
        return 0.0, 0.0
    return roughness(samples[first:], duration * (1 - first / len(samples)), bandwidth, amplitude)


def _opening(samples: np.ndarray, duration: float, bandwidth: float, at_rest: bool) -> int:
    """How many samples belong to the jump with which a run may begin. A wait at rest only delays it.

    A ramp that is too quick to tell from a jump counts as one.
    """
    wait = int(samples.any(axis=1).argmax()) if at_rest else 0
    return wait + 2 + int(_JUMP_RADIANS / (bandwidth * duration) * len(samples)) * (not samples[0].any())


def roughness_of(given: RecordedInput, bandwidth: float, amplitude: np.ndarray) -> tuple[float, float]:
    """The `roughness` of a recorded input, as a run under it will be judged."""
    samples, duration = _even_samples(given, None, bandwidth), float(np.ptp(given.times))
    firsts = {_opening(samples, duration, bandwidth, at_rest) for at_rest in (False, True)}
    share, jump = np.max(
        [_roughness_from(k, samples, duration, bandwidth, amplitude) for k in firsts], axis=0
    )
    return float(share), float(jump)


def _extent(model: ModelArrays) -> Extent:
    return cast(Extent, model.settings.get("extent") or {})


def _size_departure(model: ModelArrays, u: np.ndarray) -> str | None:
    """How the inputs in these rows leave the model's range."""
    extent, amplitude = _extent(model), np.asarray(model.settings["range"]["amplitude"])
    bounds = zip(extent.get("least", -amplitude), extent.get("greatest", amplitude), strict=True)
    for name, values, size, (least, greatest) in zip(model.input_names, u.T, amplitude, bounds, strict=True):
        if (peak := abs(values).max(initial=0.0)) > _OVERSHOOT * size:
            return f"|{name}| reaches {peak:.3g}, above the amplitude {size:.3g}"
        if (beyond := abs(values - np.clip(values, least, greatest))).max(initial=0.0) > (
            _OVERSHOOT - 1
        ) * size:
            worst = values[beyond.argmax()]
            return f"{name} reaches {worst:.3g}, but was checked from {least:.3g} to {greatest:.3g}"
    return None


def _input_departure(
    model: ModelArrays, given: RecordedInput, signal: InputSignal | None, at_rest: bool
) -> str | None:
    """How a run's input leaves the model's range. `signal` is its part that is known between the times."""
    limits, extent, duration = model.settings["range"], _extent(model), float(np.ptp(given.times))
    if not duration:
        return _size_departure(model, given.after)
    samples, bandwidth = _even_samples(given, signal, limits["bandwidth"]), limits["bandwidth"]
    if left := _size_departure(model, np.vstack([given.values, samples])):
        return left
    # A model without an extent was promised longer runs, if it settles within its own.
    settles = duration <= 2 * limits["duration"] or -model.poles()[0].real * limits["duration"] >= 2
    if duration > _OVERSHOOT * limits["duration"] and (extent or not settles):
        return f"it lasts beyond t = {limits['duration']:g}, the length of the runs that were checked"
    first = _opening(samples, duration, bandwidth, at_rest)
    share, jump = _roughness_from(first, samples, duration, bandwidth, np.asarray(limits["amplitude"]))
    if share > max(_FAST_SHARE, _LIKE_THE_EXAMPLES * extent.get("fast_share", 0)):
        return f"it is faster than the bandwidth, {bandwidth:.3g} rad per unit time"
    if jump > max(_JUMP, _LIKE_THE_EXAMPLES * extent.get("jump", 0)):
        return f"it jumps faster than the bandwidth allows, {bandwidth:.3g} rad per unit time"
    return None


def _state_departure(model: ModelArrays, x: np.ndarray) -> str | None:
    """How far the states in these rows are beyond those of the checked runs, if the model records them."""
    sizes = np.asarray(_extent(model).get("states", ()))
    if len(sizes) != model.order:
        return None
    with np.errstate(over="ignore"):
        ratios = abs(x).max(axis=0, initial=0.0) / np.maximum(sizes, _FAINTEST_STATE * sizes.max() + 1e-300)
    if ratios.max() <= _LIKE_THE_STATES:
        return None
    return f"state {ratios.argmax()} reaches {ratios.max():.2g} times its largest size in the checked runs"


def departure(
    model: ModelArrays, x: np.ndarray | None, u: np.ndarray | None, times: np.ndarray | None
) -> str | None:
    """How the states and the inputs in these rows leave the model's range."""
    if not isinstance(model.settings.get("range"), dict):
        raise InputError("this model records no range. Only a checked model of a nonlinear system has one")
    if x is not None and len(_extent(model).get("states", ())) != model.order:
        raise InputError("this model records no range of states. Leave `x` out")
    if not any(rows is not None and len(rows) for rows in (x, u)):
        raise InputError("give a state `x`, or an input `u`")
    left = None
    if u is not None and times is not None:
        left = _input_departure(model, RecordedInput(times, u, u), None, x is None or not x[:1].any())
    elif u is not None:
        left = _size_departure(model, u)
    return left or (None if x is None else _state_departure(model, x))


def _state_warning(model: ModelArrays, x: np.ndarray, closed_loop: bool) -> str | None:
    """From the model's own start, an open loop within the range has no states outside it."""
    elsewhere = not np.array_equal(x[0], 0 * x[0] if model.x0 is None else model.x0)
    if elsewhere and len(_extent(model).get("states", ())) != model.order:
        return "this model's error was estimated for its own initial state, and this run starts elsewhere"
    if elsewhere and _state_departure(model, x[:1]):
        return (
            "this run starts elsewhere than the states of the runs by which the model's error was estimated"
        )
    if (elsewhere or closed_loop) and (left := _state_departure(model, x)):
        return f"this run leaves the states that the model was checked for: {left}. {_LOOP_REMEDY}"
    return None


def linear_part(model: ModelArrays) -> ModelArrays:
    return with_arrays(model, dict.fromkeys(("H", "N", "Buu", "CH", "CN", "Duu", "V", "W")))


LinearRun = Callable[[float | None], Trajectory]
"""Repeats a run with the model's `linear_part`, at a tolerance or by fixed steps."""


def _nonlinearity_warning(run: Trajectory, linear_run: LinearRun, fixed_steps: bool) -> str | None:
    try:
        linear = linear_run(None if fixed_steps else 1e-3).outputs
    except ParqbError:
        return None
    y = run.outputs
    gap, motion = np.linalg.norm(y - linear), np.linalg.norm(y - y[0])
    if not gap > _STRONGLY_NONLINEAR * motion > 0:
        return None
    distance = f"{gap / motion:.0%}" if gap < 10 * motion else "far"
    return (
        f"this input is strongly nonlinear for the model: its linear part is {distance} off, and its "
        f"own error has not been estimated. {_REMEDY}"
    )


def cause_of_blow_up(model: ModelArrays, signal: InputSignal, times: np.ndarray) -> str:
    """A sentence to add to that error, if the input leaves the model's range."""
    if not isinstance(model.settings.get("range"), dict):
        return ""
    u = signal.values(times)
    left = _input_departure(model, RecordedInput(times, u, u), signal, model.x0 is None)
    return "" if left is None else f". The input leaves the range that this model was checked for: {left}"


def validity_warning(
    model: ModelArrays,
    run: Trajectory,
    signal: InputSignal,
    fixed_steps: bool,
    linear_run: LinearRun | None = None,
) -> str | None:
    """`signal` is the input without the feedback's part. Only a reduction says what its model is for."""
    closed_loop = run.inputs_before is not None
    if isinstance(model.settings.get("range"), dict):
        at_rest = run.states is not None and not run.states[0].any()
        if left := _input_departure(model, RecordedInput.of(run), signal, at_rest):
            remedy = _LOOP_REMEDY if closed_loop else _REMEDY
            return f"the input leaves the range that this model was checked for: {left}. {remedy}"
        return None if run.states is None else _state_warning(model, run.states, closed_loop)
    nonlinear = model.H is not None or model.N is not None
    if nonlinear and linear_run is not None and "converged" in model.settings:
        return _nonlinearity_warning(run, linear_run, fixed_steps)
    return None
