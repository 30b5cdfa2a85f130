"""The search for the inputs of a range on which a model is worst.

Random draws miss a narrow resonance. So the search begins with single tones: at the frequencies that can
drive the sharpest modes, and on a grid as fine as a run of finite length can tell apart. From the worst of
these it climbs by a (1 + λ) evolution strategy, over the points of the unit cube that `InputRange.at` turns
into inputs.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from parqb.checking.ranges import InputRange
from parqb.rom.quadratic_form import QuadraticForm
from parqb.spectrum.result import sharpest

_PAIRED_MODES = 3
_MOST_TONES = 48
"""On the grid, and again for resonances."""
_GENERATIONS, _CHILDREN = 8, 40
_SHORTEST_STEP, _STEP_RATIO = 0.03, 20.0
"""The least standard deviation of a coordinate's change, and the largest over the least."""

Errors = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For points in rows: the model's relative errors, and the size of the outputs for an input of size 1."""


class Rival(NamedTuple):
    """A more accurate model, which stands for the truth during the search."""

    form: QuadraticForm
    tests: np.ndarray | None
    """The test basis of the model under trial, in the rival's coordinates. Only stretches need it."""


def resonant_frequencies(inputs: InputRange, poles: np.ndarray) -> list[float]:
    """Those within the band that can drive lightly damped modes, the sharpest mode's first.

    A mode of frequency ω answers at ω. A bilinear term pumps it at 2 ω, a quadratic one drives it at ω/2, and
    either couples two modes at the sum and the difference of their frequencies.
    """
    if inputs.amplitude is None:
        return []
    modes = sharpest(poles, 2 * inputs.bandwidth).imag
    own = np.outer(modes, [1, 2, 0.5]).ravel()
    coupled = [abs(a + sign * b) for a, b in combinations(modes[:_PAIRED_MODES], 2) for sign in (1, -1)]
    resolution, found = 0.2 / inputs.duration, list[float]()
    for frequency in (*own[: 3 * _PAIRED_MODES], *coupled, *own[3 * _PAIRED_MODES :]):
        if frequency <= inputs.bandwidth and all(abs(frequency - known) > resolution for known in found):
            found.append(float(frequency))
    return found[:_MOST_TONES]


def _starts(inputs: InputRange, resonances: list[float], random: np.random.Generator) -> np.ndarray:
    points = []
    if inputs.amplitude is not None:
        count = int(np.clip(math.ceil(inputs.bandwidth * inputs.duration / 2), 16, _MOST_TONES))
        frequencies = [*resonances, *np.linspace(0, inputs.bandwidth, count), 0.0]
        points = [inputs.tone(frequency, random) for frequency in frequencies]
    if len(inputs.signals):
        points += [inputs.variant(share, random) for share in np.linspace(0, 1, _CHILDREN)]
    return np.array(points)


def grades(errors: np.ndarray) -> np.ndarray:
    """Equal for errors that differ by rounding, so that a seed gives the same search on any ranks."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.round(200 * np.log(errors)), nan=-np.inf, posinf=np.inf)


def _apart(inputs: InputRange, points: np.ndarray, scores: np.ndarray, count: int) -> list[int]:
    """The places of the highest scores, passing over a point's neighbours while there are others."""
    order, chosen = np.argsort(-scores, kind="stable").tolist(), list[int]()
    for place in order:
        if len(chosen) < count and not any(inputs.are_near(points[place], points[k]) for k in chosen):
            chosen.append(place)
    return [*chosen, *(place for place in order if place not in chosen)][:count]


def _children(inputs: InputRange, parents: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """As [parent, child, coordinate]. Each has a step length of its own, and moves some coordinates only."""
    shape = (len(parents), _CHILDREN // len(parents), parents.shape[1])
    steps = _SHORTEST_STEP * _STEP_RATIO ** random.random((*shape[:2], 1)) * random.standard_normal(shape)
    steps *= np.where(random.random(shape) < 0.7, inputs.step_scales(), 1) * (random.random(shape) < 0.5)
    return np.clip(parents[:, None] + steps, 0, 1)


def hardest_points(
    inputs: InputRange, errors_at: Errors, resonances: list[float], count: int, random: np.random.Generator
) -> np.ndarray:
    """`count` points with large errors. All ranks get the same, if `errors_at` gives them the same.

    A relative error has no bound where inputs cancel in the outputs. So the search gains nothing from making
    the outputs smaller than those of any of its starts.
    """
    points = _starts(inputs, resonances, random)
    errors, gains = errors_at(points)
    scores, least_gain = grades(errors), np.nanmin(gains, initial=np.inf)
    best = _apart(inputs, points, scores, count)
    points, scores = points[best], scores[best]
    for _ in range(_GENERATIONS if scores.max() < np.inf else 0):
        children = _children(inputs, points, random)
        errors, gains = (v.reshape(count, -1) for v in errors_at(children.reshape(-1, points.shape[1])))
        with np.errstate(all="ignore"):
            errors = grades(errors * np.minimum(gains / least_gain, 1))
        winners = np.arange(count), errors.argmax(axis=1)
        better = errors[winners] > scores
        points[better], scores[better] = children[winners][better], errors[winners][better]
    return points
