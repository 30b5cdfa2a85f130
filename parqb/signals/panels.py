"""Inputs as piecewise polynomials, the one form in which compiled code reads formulas, samples and functions.

The pieces, called panels, end at every jump and kink. They are halved until a Chebyshev series of fixed
length matches the signal, and every sample of its outline, far more closely than the run's tolerance. So a
pulse has panels of its own, and a time step that stays within one panel cannot pass over it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parqb.signals.family import Family, shape_of
from parqb.signals.formula import Formula
from parqb.signals.input import InputSignal, Samples
from parqb.signals.outline import Outline, time_resolution

_TERMS = 20
_NODES = -np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_MOST_PANELS = 200_000
_SHORT = 64
"""Above this many straight panels, they and not the accuracy are likely to set a run's steps."""


def chebyshev_values(x: np.ndarray, count: int) -> np.ndarray:
    """T_0(x) … T_(count − 1)(x) along a new last axis, for |x| ≤ 1 up to rounding."""
    return np.cos(np.arccos(np.minimum(np.maximum(x, -1), 1))[..., None] * np.arange(count))


_TO_SERIES = np.linalg.inv(chebyshev_values(_NODES, _TERMS))


class Panels(NamedTuple):
    """The panels of several runs' inputs. Those of one run follow each other in time."""

    first: np.ndarray
    """The first panel of each run."""
    starts: np.ndarray
    ends: np.ndarray
    series: np.ndarray
    """[panel, input, term]."""
    are_short: bool = False

    def values(self, panels: np.ndarray, t: np.ndarray) -> np.ndarray:
        """[input, i, j], for times `t[i, j]` in `panels[i]`."""
        starts, ends = self.starts[panels, None], self.ends[panels, None]
        basis = chebyshev_values(2 * (t - starts) / (ends - starts) - 1, self.series.shape[2])
        return (basis @ self.series[panels].transpose(0, 2, 1)).transpose(2, 0, 1)

    def of(self, runs: Sequence[int]) -> "Panels":
        return self._replace(first=self.first[list(runs)])


class Group(NamedTuple):
    """Signals that are stepped together."""

    members: list[int]
    panels: Panels
    values: Callable[[np.ndarray], np.ndarray]
    """The signals themselves at given times, as [member, time, input]."""


def tabulate(
    signals: Sequence[InputSignal],
    times: np.ndarray,
    tol: float,
    begin: Callable[[int], None] = lambda k: None,
) -> Iterator[Group]:
    """The signals that panels can follow over `times`. `begin` is told whose error the next would be."""
    rest, shapes = [], dict[object, list[int]]()
    for k, signal in enumerate(signals):
        if all(isinstance(source, Formula) for source in signal.sources):
            shapes.setdefault(tuple(map(shape_of, _programs(signal))), []).append(k)
        else:
            rest.append(k)
    plain = []
    for members in shapes.values():
        group = _plain_formulas(signals, members, times, tol)
        plain += [] if group is None else [group]
        rest += members if group is None else sorted(set(members) - set(group.members))
    kinds = {(_TERMS, False): plain}
    for k in sorted(rest):
        begin(k)
        if (panels := _of_signal(signals[k], times, tol)) is not None:

            def values(t: np.ndarray, k: int = k) -> np.ndarray:
                begin(k)
                return signals[k].values(t)[None]

            kinds.setdefault((panels.series.shape[2], panels.are_short), []).append(
                Group([k], panels, values)
            )
    return map(_joined, filter(None, kinds.values()))


def _joined(groups: list[Group]) -> Group:
    if len(groups) == 1:
        return groups[0]
    parts = [group.panels for group in groups]
    offsets = np.cumsum([0] + [len(part.ends) for part in parts[:-1]])
    first = np.concatenate([part.first + offset for part, offset in zip(parts, offsets, strict=True)])
    starts, ends, series = (
        np.concatenate(arrays) for arrays in zip(*(part[1:4] for part in parts), strict=True)
    )
    return Group(
        [k for group in groups for k in group.members],
        Panels(first, starts, ends, series, parts[0].are_short),
        lambda t: np.concatenate([group.values(t) for group in groups]),
    )


def _programs(signal: InputSignal) -> list[list]:
    return [source.program for source in signal.sources if isinstance(source, Formula)]


def _plain_formulas(
    signals: Sequence[InputSignal], members: list[int], times: np.ndarray, tol: float
) -> Group | None:
    """Those of these formulas of one shape that need no outline, all at once."""
    start, end, inputs = times[0], times[-1], signals[members[0]].inputs
    families = [Family(programs) for programs in zip(*(_programs(signals[k]) for k in members), strict=True)]
    looks = [family.look(start, end) for family in families]
    if not len(kept := np.flatnonzero(np.all([look.plain for look in looks], axis=0))):
        return None

    def values(runs: np.ndarray, t: np.ndarray) -> np.ndarray:
        u = np.empty((len(runs), t.shape[1], inputs))
        for k, family in enumerate(families):
            u[:, :, slice(k, k + 1 if len(families) > 1 else None)] = family.values(kept[runs], t)[..., None]
        return u

    counts = np.max([look.panels[kept] for look in looks], axis=0, initial=1)[:, None]
    even = start + (end - start) * np.arange(1, counts.max()) / counts
    cuts = np.hstack([even, *(look.breaks[kept] for look in looks)])
    if (panels := _fit(values, *_between(cuts, start, end), tol)) is None:
        return None
    return Group([members[k] for k in kept], panels, lambda t: values(np.arange(len(kept)), t[None]))


def _between(cuts: np.ndarray, start: float, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The run, start and end of each panel, from a row of cuts for each run. Rounding makes no panel."""
    gap = 4 * time_resolution(start, end)
    edges = np.full((len(cuts), cuts.shape[1] + 2), end)
    edges[:, 0], edges[:, 1:-1] = start, np.where((cuts > start + gap) & (cuts < end - gap), cuts, end)
    edges.sort(axis=1)
    runs, places = np.nonzero(edges[:, 1:] - edges[:, :-1] > gap)
    ends = edges[runs, places + 1]
    starts = np.concatenate([[start], ends[:-1]])
    return runs, np.where(starts == end, start, starts), ends


def _of_signal(signal: InputSignal, times: np.ndarray, tol: float) -> Panels | None:
    start, end = times[0], times[-1]
    signal.check_covers(start, end)
    # Below this share of its range, a signal's own rounding errors would look like features.
    outlines = signal.outlines(times, max(tol, 1e-9))
    knots, breaks = (
        sum(len(part) for part in parts) for parts in zip(*(o[::2] for _, o in outlines), strict=True)
    )
    if all(isinstance(source, Samples) for source in signal.sources) and knots <= 8 * breaks:
        edges = outlines[0][1].times
        for _, outline in outlines[1:]:
            edges = np.union1d(edges, outline.times)
        u = outlines[0][1].values if len(outlines) == 1 else signal.values(edges)
        series = np.empty((len(edges) - 1, signal.inputs, 2))
        series[:, :, 0], series[:, :, 1] = (u[1:] + u[:-1]) / 2, (u[1:] - u[:-1]) / 2
        return Panels(np.zeros(1, np.int64), edges[:-1], edges[1:], series, len(series) > _SHORT)

    def values(runs: np.ndarray, t: np.ndarray) -> np.ndarray:
        return signal.values(t.ravel()).reshape(*t.shape, -1)

    cuts = np.concatenate([outline.breaks for _, outline in outlines])
    return _fit(values, *_between(cuts[None], start, end), tol, outlines)


def _fit(
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    runs: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    tol: float,
    outlines: Sequence[tuple[slice, Outline]] = (),
) -> Panels | None:
    """Halve these panels until they fit. None if a value is not finite, or if that takes too many."""
    resolution = time_resolution(starts[0], ends[-1]) if len(runs) else 0.0
    found, count, ranges, before = [], len(runs), None, np.full(len(runs), np.inf)
    while 0 < count <= _MOST_PANELS:
        middles, halves = (starts + ends) / 2, (ends - starts) / 2
        u = values(runs, middles[:, None] + halves[:, None] * _NODES)
        if not abs(u).max() < 1e150:
            return None
        # About one of its values, a constant has an exact series.
        series = (_TO_SERIES @ (u - u[:, :1])).transpose(0, 2, 1)
        series[:, :, 0] += u[:, 0]
        low, high = u.min(axis=1), u.max(axis=1)
        if ranges is None:
            firsts = runs.searchsorted(np.arange(runs[-1] + 1))
            ranges = np.maximum.reduceat(high, firsts) - np.minimum.reduceat(low, firsts)
            for place, outline in outlines:
                ranges[0, place] = np.maximum(ranges[0, place], np.ptp(outline.values, axis=0))
        whole, size = ranges[runs], np.maximum(high, -low)
        rounding = 1e-14 * size + (high - low) * (resolution / 8 / halves[:, None]) + 1e-300
        tight = 1e-2 * tol * np.clip(size, 1e-3 * whole, whole) + rounding
        loose = max(tol / 2, 1e-9) * whole + rounding
        tails = abs(series[:, :, -3:]).max(axis=2)
        excess = (tails / tight).max(axis=1)
        # Where halving gains little, there is noise or a slight kink, and the run's own tolerance must do.
        fits = (excess <= 1) | ((excess > before / 8) & (4 * tails <= loose).all(axis=1))
        for place, outline in outlines:
            fits[fits] = _matches(outline, starts[fits], ends[fits], series[fits, place], loose[fits, place])
        fits |= halves <= 256 * resolution
        found.append((runs[fits], starts[fits], ends[fits], series[fits]))
        if fits.all():
            runs, starts, ends, series = (np.concatenate(parts) for parts in zip(*found, strict=True))
            order = np.lexsort((starts, runs))
            first = runs[order].searchsorted(np.arange(len(ranges)))
            return Panels(first, starts[order], ends[order], np.ascontiguousarray(series[order]))
        split = np.flatnonzero(~fits)
        twice, count = split.repeat(2), count + len(split)
        runs, starts, ends, before = runs[twice], starts[twice], ends[twice], excess[twice]
        starts[1::2] = ends[::2] = middles[split]
    return None


def _matches(
    outline: Outline, starts: np.ndarray, ends: np.ndarray, series: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """Whether each panel's series meets the samples that are clearly inside it."""
    margin = 8 * time_resolution(outline.times[0], outline.times[-1])
    first = outline.times.searchsorted(starts + margin)
    counts = np.maximum(outline.times.searchsorted(ends - margin) - first, 0)
    if not counts.any():
        return np.ones(len(starts), bool)
    panel = np.arange(len(starts)).repeat(counts)
    samples = np.arange(len(panel)) + (first - counts.cumsum() + counts).repeat(counts)
    doubled = 4 * (outline.times[samples] - starts[panel]) / (ends - starts)[panel] - 2
    # Clenshaw's recurrence.
    terms, later, last = series.T, np.zeros(1), np.zeros(1)
    for term in terms[:0:-1]:
        following = term.repeat(counts, axis=1)
        following += doubled * later
        following -= last
        later, last = following, later
    misses = terms[0].repeat(counts, axis=1) + doubled / 2 * later - last - outline.values[samples].T
    missed = (abs(misses) > allowed.T.repeat(counts, axis=1)).any(axis=0)
    return np.bincount(panel[missed], minlength=len(starts)) == 0
