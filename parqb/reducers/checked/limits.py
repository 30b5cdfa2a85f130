"""The largest ranges of inputs that can be checked. Beyond them, a digit has most likely slipped."""

from collections.abc import Sequence

import numpy as np

from parqb.checking.ranges import InputRange
from parqb.errors import InputError
from parqb.reducers.options import Options
from parqb.reducers.training.runs import check_strength
from parqb.signals.input import InputSignal
from parqb.signals.outline import scan_times
from parqb.system.distributed import DistributedSystem

_MOST_RADIANS = 20_000
"""Of the highest frequency in one run. The most time steps that a run may take are two to each."""
_MOST_INTERVALS = 20_000
_MOST_STRETCHES = 500
_MOST_INPUTS = 1000
"""Of a nonlinear system, whose small models hold a term for each pair of them."""
_PROBES = 300
_UNRESOLVED = 0.3
_FINER_SAMPLES = (2**14 + 1, 2**16 + 1)


def check_length(options: Options, frequency: float, duration: float) -> None:
    """Refuse runs of this duration, with inputs of up to this frequency."""
    if frequency * duration > _MOST_RADIANS:
        slower = "lower `bandwidth`" if options.amplitude is not None else "give slower signals to `train`"
        raise InputError(
            f"a run up to t = {duration:g} at {frequency:.3g} rad per unit time covers "
            f"{frequency * duration:.3g} rad, and the limit is {_MOST_RADIANS:,}. "
            f"Shorten `train_time`, or {slower}"
        )
    if options.horizon and duration > _MOST_STRETCHES * options.horizon:
        raise InputError(f"a run may have at most {_MOST_STRETCHES} stretches. Give a longer `horizon`")


def check_sizes(system: DistributedSystem, options: Options) -> None:
    """What can be refused of a nonlinear system's range before its defaults are known."""
    if system.inputs > _MOST_INPUTS:
        raise InputError(
            f"a nonlinear system may have at most {_MOST_INPUTS:,} inputs for a checked model, not "
            f"{system.inputs:,}. Choose some with `inputs`"
        )
    if (options.train_steps or 0) > _MOST_INTERVALS:
        raise InputError(
            f"`train_steps` is above the limit of {_MOST_INTERVALS:,} for a checked model. Lower it"
        )
    check_length(options, options.bandwidth or 0.0, options.train_time or 0.0)


def _is_resolved(signal: InputSignal, times: np.ndarray) -> bool:
    """Whether straight lines between the signal's values at these even times are near to it."""
    probes = scan_times(0.0, times[-1], _PROBES)[20:-1]
    places = times.searchsorted(probes, "right")
    before, between, after = (np.array([*map(signal, t)]) for t in (times[places - 1], probes, times[places]))
    shares = (probes - times[places - 1])[:, None] / times[1]
    gap = np.linalg.norm(between - (1 - shares) * before - shares * after)
    return bool(gap <= _UNRESOLVED * np.linalg.norm(between))


def resolving_times(signals: Sequence[InputSignal], options: Options) -> np.ndarray:
    """Even times that show all of these examples. Too few would turn a fast signal into a slow one."""
    least = InputRange.sample_times(options.train_time or 0.0, options.bandwidth or 0.0)
    check_strength(signals, least[-1])
    for count in (len(least), *(count for count in _FINER_SAMPLES if count > len(least))):
        times = np.linspace(0, least[-1], count)
        if all(_is_resolved(signal, times) for signal in signals):
            return times
    raise InputError(
        f"`train`: an input changes too fast for {len(times):,} samples of a run to follow. Give a slower "
        "one, or shorten `train_time`"
    )
