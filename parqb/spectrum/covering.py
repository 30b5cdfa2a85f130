"""Finding the rightmost eigenvalues by ruling out all others right of a line.

The eigenvalues nearest to a shift need not be the rightmost: hundreds of slow modes may hide an unstable
pair far up the imaginary axis. So a rational Krylov space grows until its Ritz values right of the line have
converged, and its bound rules out an eigenvalue at every frequency on the line. The bound is large only
around Ritz values, so that covers the half-plane. Each new shift goes where the bound is worst.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from parqb.errors import SolverError
from parqb.parallel.failure import on_root
from parqb.parallel.qr import qr
from parqb.rom.poles import POLE_ROUNDING
from parqb.solvers.choice import make_solver
from parqb.solvers.shifted import TIGHT, ShiftedSolver
from parqb.spectrum.krylov import RationalKrylov, Relation
from parqb.spectrum.operators import Operator, first_shift
from parqb.spectrum.result import Spectrum, sharpest, with_conjugates, without_noise

LOOSE = 1e-5
"""The relative residual of Krylov solves for a verdict."""

_CHANCE = 3e-3
"""A share this many times the usual one is too small for an eigenvalue. It is the chance of missing one."""
_POINTS_A_DECADE = 12
_FIRST_STEPS, _LEAST_STEPS = 12, 8
_LEAST_ANGLE = 0.5
"""Im σ over the distance from the line. Nearer the real axis, the two parts of a solution cancel."""
_SPAN = 1e9
"""The largest ratio of two shifts. Beyond it, the rounding of one solve would spoil what another finds."""
_SAME = 1e-6
"""The relative distance within which two eigenvalues may be copies of a repeated one."""


class Budget(NamedTuple):
    """The sizes of the space at which the search lowers its sights."""

    covering: int
    """From here on it leaves the line, and converges the promising values at hand."""
    pursuing: int
    """From here on it converges only the values nearest to zero."""
    most: int


@dataclass(frozen=True)
class _Found:
    """The Ritz values that may be eigenvalues, rightmost first, without the lower members of pairs."""

    values: np.ndarray
    errors: np.ndarray
    exact: np.ndarray
    """Whether further steps cannot improve each."""
    vectors: np.ndarray

    def __getitem__(self, which: np.ndarray | slice) -> "_Found":
        return _Found(self.values[which], self.errors[which], self.exact[which], self.vectors[:, which])

    def leading(self, count: int) -> "_Found":
        widths = 1 + (self.values.imag != 0)
        return self[np.cumsum(widths) - widths < count]

    def is_rough(self) -> np.ndarray:
        """Whether each is known to a few digits, and so is its distance from the axis."""
        real, size = self.values.real, abs(self.values)
        return self.exact | (
            self.errors <= np.where(real < 0, -0.03 * real, np.minimum(0.01 * real, 1e-4 * size))
        )

    def is_converged(self) -> np.ndarray:
        return self.exact | (self.errors <= 1e-8 * abs(self.values.real))

    def margin(self) -> float:
        """The least gap between the rightmost value and a line, which no bound can cover at a value."""
        sizes = abs(self.values[self.values != 0])
        return float(1e-5 * sizes[0]) if len(sizes) else 1.0


class _Aim(NamedTuple):
    """The values that are wanted, which of them are good enough, and the line that is to be covered."""

    wanted: _Found
    done: np.ndarray
    line: float
    points: np.ndarray | None = None
    """Where these are given, they take the place of the line."""


Goal = Callable[[_Found], _Aim]


def _verdict(count: int, found: _Found) -> _Aim:
    lead, margin, wanted = found.values[0].real, found.margin(), found.leading(count)
    return _Aim(wanted, wanted.is_rough(), 0.0 if lead < 0 else lead + max(0.1 * lead, margin))


def _values(count: int, found: _Found) -> _Aim:
    wanted = found.leading(count)
    last = wanted.values[-1].real
    enough = len(wanted.values) + np.count_nonzero(wanted.values.imag) >= count
    return _Aim(wanted, wanted.is_converged() & enough, last + (1e-3 * abs(last) or found.margin()))


def _unstable(found: _Found) -> _Aim:
    wanted = found[found.values.real >= 0]
    return _Aim(wanted, wanted.is_converged(), 0.0 if wanted.values.real.all() else found.margin())


def _copies(points: np.ndarray, found: _Found) -> _Aim:
    gaps = abs(found.values[:, None] - points)
    reach = _SAME * abs(points) + found.margin() * (points == 0)
    near = (gaps <= reach + np.minimum(found.errors[:, None], 1e3 * reach)).any(axis=1)
    left = points[(gaps > reach).all(axis=0)]
    return _Aim(found[near], found[near].is_converged(), float(points.real.min()), left)


class _Review(NamedTuple):
    aim: _Aim
    searched_to: float
    """The lowest frequency at which the line is not covered, or a value right of it is in doubt."""
    shift: complex | None
    """The next, unless there is nothing left to do."""
    credible: _Found
    """All values that are known roughly."""


def _candidates(relation: Relation, states: int, precision: float) -> _Found:
    shifts = np.unique(relation.shifts)
    least, most = abs(shifts).min(), abs(shifts).max()
    target = max(shifts.real.max(), 0.0) if most < 2 * least else min((least * most) ** 0.5, 1e4 * least)
    ritz = relation.ritz(float(target or most), states)
    distances = abs(ritz.values[:, None] - shifts).min(axis=1)
    stiffness = min(abs(ritz.values).max(), 1e3 * most)
    noise = precision * distances + POLE_ROUNDING * (max(stiffness, most) + abs(ritz.values) ** 2 / least)
    exact = ritz.residuals <= noise / 30
    errors = ritz.conditions * np.maximum(ritz.residuals, noise / 30)
    found = _Found(without_noise(ritz.values, noise), errors, exact, ritz.vectors)
    return found[exact | (ritz.shares > _CHANCE / states**0.5)]


def _frequencies(found: _Found, line: float, relation: Relation) -> np.ndarray:
    """A logarithmic grid that ends far beyond all Ritz values, and the frequencies of those near the line."""
    distances, least = abs(found.values - line), min(map(abs, relation.shifts))
    high = min(30 * distances.max(), 100 * _SPAN * least)
    low = min(max(np.sort(distances)[:2].max() / 10, least / _SPAN), high / 10)
    near = abs(found.values.real - line) < 0.3 * found.values.imag
    grid = np.geomspace(low, high, int(_POINTS_A_DECADE * np.log10(high / low)))
    return np.unique(np.concatenate([[0.0], grid, found.values.imag[near]]))


def _worst_band(frequencies: np.ndarray, deficits: np.ndarray) -> tuple[float, float]:
    """The lowest stretch of frequencies whose deficits are near the largest."""
    peak = int(np.argmax(deficits >= 0.8 * deficits.max()))
    outside = np.flatnonzero(deficits < 0.4 * deficits.max())
    first, last = (
        outside[outside < peak].max(initial=-1) + 1,
        outside[outside > peak].min(initial=len(deficits)) - 1,
    )
    return float(frequencies[first]), float(frequencies[last])


def _shift_for(found: _Found, line: float, low: float, high: float) -> complex:
    """The point that is equally near both ends of the band, in the half-plane's hyperbolic metric.

    It keeps about as far from the line as the values that have not converged are.
    """
    distances = abs(found.values - complex(line, low))
    nearest = np.sort(distances[~found.exact])[:2]
    clearance = float((nearest * [0.7, 0.3][: len(nearest)]).max(initial=0.0))
    clearance = clearance or 0.1 * float(abs(found.values).max()) or 1.0
    low = max(low, clearance)
    high = max(low, min(high, 1e3 * low, float(abs(found.values).max())))
    offset = max((low * high) ** 0.5 * (high - low) / (high + low), clearance)
    return complex(line + offset, max(2 * low * high / (low + high), _LEAST_ANGLE * offset))


def _within_reach(found: _Found, size: int, budget: Budget, count: int) -> np.ndarray:
    sizes = abs(found.values)
    slowest = sizes <= np.sort(sizes)[:count].max()
    promising = (found.errors < 0.1 * sizes) & (size < budget.pursuing)
    return found.is_rough() | slowest | promising | (size < budget.covering)


def _review(
    relation: Relation, goal: Goal, count: int, budget: Budget, states: int, precision: float
) -> _Review:
    found, size = _candidates(relation, states, precision), 2 * len(relation.shifts)
    if not len(found.values):
        raise SolverError("no eigenvalue converged")
    pursued = _within_reach(found, size, budget, count)
    aim = goal(found[pursued])
    if aim.points is None:
        points = aim.line + 1j * _frequencies(found, aim.line, relation)
    else:
        points = aim.points[np.argsort(aim.points.imag)]
    deficits = np.nan_to_num(np.log(relation.share_bounds(points) * states**0.5 / _CHANCE + 1e-300), nan=1.0)
    uncovered, pending, shift = np.flatnonzero(deficits > 0), aim.wanted.values[~aim.done], None
    if len(uncovered) and size < budget.covering:
        band = _worst_band(points.imag, deficits) if aim.points is None else [points[uncovered[0]].imag] * 2
        line = aim.line if aim.points is None else points[uncovered[0]].real
        shift = _shift_for(found, line, *band)
        if abs(shift - relation.shifts[-1]) < 0.3 * (shift.real - line):
            shift = relation.shifts[-1]  # That spares a factorisation.
    elif len(pending):
        shift = _shift_for(found, pending[0].real, pending[0].imag, pending[0].imag)
    neglected = found.values[~pursued & (found.values.real > aim.line)]
    doubtful = np.concatenate([points[np.maximum(uncovered - 1, 0)], pending, neglected])
    return _Review(aim, float(doubtful.imag.min(initial=math.inf)), shift, found[found.is_rough()])


class _Search:
    """One space, and the steps that bring it to a goal. Collective."""

    def __init__(
        self,
        operator: Operator,
        solver: ShiftedSolver,
        tolerance: float,
        budget: Budget,
        heed: Callable[[], None],
        locked: np.ndarray,
    ) -> None:
        self._operator, self._heed = operator, heed
        self._states = operator.layout.size - operator.dynamics.system.n_p
        most = min(budget.most, self._states - locked.shape[1] - 2) // 2 * 2
        self._budget, self._direct = Budget(*(min(size, most) for size in budget)), tolerance == TIGHT
        self.space = RationalKrylov(operator, solver, tolerance, most, locked)
        self._moduli: list[float] = []

    def advance(self, shift: complex, steps: int) -> None:
        space, moduli = self.space, self._moduli
        if not self._direct and shift.real < _LEAST_ANGLE * abs(shift) / 10:  # Preconditioners need that.
            shift = complex(_LEAST_ANGLE * abs(shift) / 10, max(shift.imag, _LEAST_ANGLE * abs(shift)))
        if moduli:
            shift *= np.clip(abs(shift), max(moduli) / _SPAN, min(moduli) * _SPAN) / abs(shift)
        moduli.append(abs(shift))
        for _ in range(min(steps, (self._budget.most - space.size) // 2)):
            self._heed()
            try:
                space.extend(shift)
            except SolverError:  # Far from normality, a shift can be nearly singular without an eigenvalue.
                shift = complex(abs(shift.real) + abs(shift), shift.imag)
                space.extend(shift)

    def reach(self, goal: Goal, count: int = 1) -> _Review:
        """Grow until the goal is reached or the budget is spent. It wants at least `count` values."""
        space, budget = self.space, self._budget
        precision = space.tolerance / 10 if self._direct else 3 * space.tolerance
        reviewed = partial(_review, space.relation, goal, count, budget, self._states, precision)
        while (review := on_root(self._operator.layout.comm, reviewed)).shift and space.size < budget.most:
            room = min(size for size in budget if size > space.size) - space.size
            self.advance(review.shift, min(max(_LEAST_STEPS, space.size // 12), (room + 1) // 2))
        return review

    def basis(self, found: _Found) -> np.ndarray:
        """Real columns that span these values' vectors."""
        parts = np.hstack([found.vectors.real, found.vectors.imag[:, found.values.imag != 0]])
        return self.space.basis[:, : len(parts)] @ parts


def _start(operator: Operator, make: Callable[[np.ndarray], _Search]) -> _Search:
    search = make(np.zeros((operator.layout.local_size, 0)))
    shift = operator.layout.comm.bcast(first_shift(operator.dynamics))
    search.advance(shift * complex(1, _LEAST_ANGLE), _FIRST_STEPS)
    return search


def _credible(review: _Review, count: int) -> _Found:
    found = review.aim.wanted if review.aim.done.all() else review.credible.leading(count)
    if not len(found.values):
        raise SolverError("the rightmost eigenvalue did not converge")
    return found


def _tolerance(operator: Operator, of_krylov_solves: float) -> float:
    return TIGHT if operator.dynamics.solver == "direct" else of_krylov_solves


def estimate_rightmost(operator: Operator, count: int, budget: Budget, heed: Callable[[], None]) -> Spectrum:
    """Up to `count` rightmost eigenvalues, accurate enough to judge stability. `heed` precedes each solve."""
    with make_solver(operator.dynamics.pencil, operator.dynamics.solver) as solver:
        make = partial(_Search, operator, solver, _tolerance(operator, LOOSE), budget, heed)
        review = _start(operator, make).reach(partial(_verdict, count), count)
    found = _credible(review, count)
    values, errors = with_conjugates(found.values, found.errors)
    sharp = sharpest(review.credible.values)
    return Spectrum(
        values[:count], errors[:count], review.searched_to, in_order=False, estimated=True, sharp=sharp
    )


def converge_rightmost(
    operator: Operator, count: int | None, budget: Budget, heed: Callable[[], None]
) -> Spectrum:
    """The `count` rightmost eigenvalues. With no `count`, all that are not stable, with their basis.

    One start vector shows only one copy of a repeated eigenvalue. So the vectors that were found are locked,
    and new spaces look for further copies.
    """
    with make_solver(operator.dynamics.pencil, operator.dynamics.solver) as solver:
        make = partial(_Search, operator, solver, _tolerance(operator, 1e-9), budget, heed)
        search = _start(operator, make)
        if count is None:
            review = verdict = search.reach(_unstable)
            if not review.aim.done.all():
                raise SolverError("the unstable eigenvalues did not converge")
            found = review.aim.wanted
        else:
            verdict = search.reach(partial(_verdict, 1))
            review = search.reach(partial(_values, count), count)
            found = _credible(review, count)
        values, errors = with_conjugates(found.values, found.errors)
        locked = qr(operator.layout, search.basis(found))[0] if len(found.values) else search.basis(found)
        while len(points := _may_repeat(found, values, count)):
            search = make(locked)
            size = abs(points).max() or abs(values).max() or first_shift(operator.dynamics) / 100
            search.advance(operator.layout.comm.bcast(points[0] + size * complex(0.2, 0.1)), _LEAST_STEPS)
            aim = search.reach(partial(_copies, points)).aim
            if not len((found := aim.wanted[aim.done]).values):
                break
            upper = values.imag >= 0
            values, errors = with_conjugates(
                np.append(values[upper], found.values), np.append(errors[upper], found.errors)
            )
            locked = qr(operator.layout, np.hstack([locked, search.basis(found)]))[0]
    in_order = math.isinf(review.searched_to)
    return Spectrum(
        values[:count],
        errors[:count],
        searched_to=math.inf if in_order else verdict.searched_to,
        in_order=in_order,
        estimated=not review.aim.done.all(),
        basis=locked if count is None else None,
    )


def _may_repeat(latest: _Found, known: np.ndarray, count: int | None) -> np.ndarray:
    """Of the latest values, those of which another copy would change the result."""
    values = latest.values[(latest.errors <= _SAME * abs(latest.values)) | (latest.values == 0)]
    if count is None or not len(values):
        return values
    last = known[:count][-1]
    return values[values.real > last.real + _SAME * abs(last)]
