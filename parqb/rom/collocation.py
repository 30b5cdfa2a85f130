"""Open-loop runs of a small model by Radau IIA collocation, many at once and each with steps of its own.

A step of length h from (t, x) finds the polynomial of degree s through x that satisfies x' = F(t, x) at the s
Radau points t + c_i h. The method is L-stable and of order 2 s − 1 (Hairer and Wanner, Solving Ordinary
Differential Equations II, sections IV.5 and IV.8). With the increments to those points as the columns of Z,
and the matrix D = T diag(μ) T⁻¹ that differentiates the polynomial, the simplified Newton iteration is

    R = F(x + Z) − Z Dᵀ / h,        Z ← Z + V [(V⁻¹ R T⁻ᵀ)_jk / (μ_k / h − λ_j)] Tᵀ,

where V diag(λ) V⁻¹ is a Jacobian. No step needs a factorisation, so all stages of all runs go through the
same few matrix products. The Jacobian decides only how fast the iteration converges. It is that of the first
state, and a run whose steps the iteration keeps short goes on alone, with Jacobians of its own.

The error estimate is the polynomial's last Chebyshev coefficient, so it covers the inside of a step too.
`kernels/collocation.py` takes the same steps in compiled loops.
"""

import time
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import lapack
from scipy.special import roots_jacobi

from parqb.kernels import loading
from parqb.rom.quadratic_form import QuadraticMap, stacked
from parqb.signals.outline import time_resolution
from parqb.signals.panels import Panels, chebyshev_values
from parqb.stepping.esdirk import LARGEST_NORM

RUNNING, FINISHED, CRAMPED, FAILED = range(4)
_LANES = 32
"""The runs that a kernel steps side by side."""
_SINGLE_PRECISION_FROM = 1e-5
"""The tolerance from which the rounding of quadratic terms to 6e-8 is lost in the error of a step."""
_WORK_BETWEEN_RETURNS = 1e9
"""The multiplications after which a kernel lets Python see Ctrl-C and report progress."""


class Scheme(NamedTuple):
    """The matrices act on the right of Z. Of each conjugate pair in μ, one is kept."""

    nodes: np.ndarray
    slopes: np.ndarray
    shifts: np.ndarray
    to_modes: np.ndarray
    """Gives real and imaginary parts side by side."""
    from_modes: np.ndarray
    to_series: np.ndarray


@cache
def _scheme(stages: int) -> Scheme:
    points = np.concatenate([[-1], roots_jacobi(stages - 1, 1, 0)[0], [1]])
    to_series = np.linalg.inv(chebyshev.chebvander(points, stages))[:, 1:]
    slopes = 2 * chebyshev.chebval(points[1:], chebyshev.chebder(to_series))
    shifts, vectors = np.linalg.eig(slopes)
    kept = shifts.imag > 0
    to_modes = np.ascontiguousarray(vectors[:, kept]).view(float)
    arrays = (points[1:] + 1) / 2, slopes, shifts[kept], to_modes, np.linalg.inv(to_modes), to_series.T
    return Scheme(*map(np.ascontiguousarray, arrays))


def _stages(tol: float, panels: Panels) -> int:
    """An even number. Many stages allow long steps, which are of no use between close kinks."""
    digits = -np.log10(tol)
    return 2 * int(np.clip(digits / 3 + 0.5, 1, 4) if panels.are_short else np.clip(0.7 * digits + 0.6, 2, 6))


class Modes(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    inverse: np.ndarray


def modes_of(jacobian: np.ndarray) -> Modes:
    """Of this matrix or, if it is nearly defective, of one close to it."""
    size = len(jacobian)
    if not np.isfinite(jacobian).all():
        jacobian = np.zeros_like(jacobian)
    balanced, _, _, scales, _ = lapack.dgebal(jacobian, scale=1)
    for disturbance in (0, 1e-10, 1e-7, 1e-4):
        matrix = balanced
        if disturbance:
            matrix = matrix + disturbance * abs(matrix).max() * np.random.default_rng(0).random((size, size))
        try:
            values, vectors = np.linalg.eig(matrix)
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            continue
        if abs(inverse).max() < 1e8:
            vectors, inverse = scales[:, None] * vectors, inverse / scales
            return Modes(*(np.ascontiguousarray(part, complex) for part in (values, vectors, inverse)))
    return Modes(np.zeros(size, complex), np.eye(size, dtype=complex), np.eye(size, dtype=complex))


class Control(NamedTuple):
    """The constants of the choice of steps."""

    tol: float
    newton_share: float
    """Of `tol`, for the error that the iteration leaves."""
    iterations: float
    """Steps shrink if they take more, and fail at three times as many."""
    reach: float
    """A step that is less than so many times as long as the one before is guessed from it."""
    shortest: float
    """A run fails if a step of this length does."""
    creeping: float
    """It also fails after `most_creeping` steps shorter than this in one panel, as where x is only noise."""
    most_creeping: float
    largest: float


class Front(NamedTuple):
    """How far each run has come."""

    t: np.ndarray
    x: np.ndarray
    wanted: np.ndarray
    """The length of the next step."""
    peak: np.ndarray
    """The largest ‖x‖ so far. A state that is leaving rest has none, and borrows from rejected steps."""
    panel: np.ndarray
    done: np.ndarray
    """The number of output times that are passed."""
    patience: np.ndarray
    """How many more steps the iteration may keep short before the run is `CRAMPED`."""
    crept: np.ndarray
    status: np.ndarray
    series: np.ndarray
    """[run, term, state]: the Chebyshev series of the latest step, from which the next is guessed."""
    length: np.ndarray
    """That of the latest step, or zero after the iteration has failed."""


class Collocation:
    """The runs of x' = `rates`(x, u, 1) that give states at `times`."""

    def __init__(self, rates: QuadraticMap, times: np.ndarray, x0: np.ndarray, u0: np.ndarray) -> None:
        """All runs start with the Jacobian at (x0, u0)."""
        self._rates, self._times = rates, np.ascontiguousarray(times)
        with np.errstate(all="ignore"):
            self._modes = modes_of(rates.jacobian(stacked(x0, u0)))

    def states(
        self, panels: Panels, x0: np.ndarray, tol: float, watch: Callable[[float], None] = lambda t: None
    ) -> tuple[np.ndarray, np.ndarray]:
        """[run, time, state] from the rows of `x0`, and which runs reached the end."""
        times, count, scheme = self._times, len(x0), _scheme(_stages(tol, panels))
        span, resolution = times[-1] - times[0], time_resolution(times[0], times[-1])
        iterations = 3.5 - 0.5 * np.log10(tol)
        control = Control(tol, 0.2, iterations, 4.5, 32 * resolution, 1e-8 * span, 2000.0, LARGEST_NORM)
        states = np.zeros((count, len(times), x0.shape[1]))
        states[:, 0] = x0
        with np.errstate(all="ignore"):
            peak = np.sqrt((x0 * x0).sum(axis=1))
        front = Front(
            t=np.full(count, times[0]),
            x=x0.copy(),
            wanted=np.full(count, span / 32),
            peak=peak,
            panel=panels.first.copy(),
            done=np.ones(count, np.int64),
            patience=np.full(count, 20 + 5 * x0.shape[1]),
            crept=np.zeros(count, np.int64),
            status=np.full(count, RUNNING),
            series=np.zeros((count, len(scheme.nodes) + 1, x0.shape[1])),
            length=np.zeros(count),
        )

        def advance(runs: np.ndarray, modes: Modes, control: Control) -> None:
            while len(runs := runs[front.status[runs] == RUNNING]):
                watch(front.t[runs].min())
                self._advance(runs, modes, scheme, control, panels, front, states)

        advance(np.arange(count), self._modes, control)
        # Where the nonlinear terms are stiff, a guess may lead to a false solution.
        alone = control._replace(iterations=2 * iterations, reach=0.0)
        for run in np.flatnonzero(front.status == CRAMPED):
            while front.status[run] == CRAMPED:
                front.status[run], front.patience[run] = RUNNING, 2 + x0.shape[1] // 10
                u = panels.values(front.panel[[run]], front.t[[run], None])[:, 0, 0]
                with np.errstate(all="ignore"):
                    modes = modes_of(self._rates.jacobian(stacked(front.x[run], u)))
                advance(np.array([run]), modes, alone)
        watch(front.t.max())
        return states, front.status == FINISHED

    @property
    def _exact(self) -> tuple[np.ndarray, ...]:
        return *self._rates.monomials, np.zeros((self._rates.order, 0), np.float32)

    @cached_property
    def _mixed(self) -> tuple[np.ndarray, ...]:
        """The monomials with the quadratic ones last and in single precision, if their size suits that."""
        first, second, coefficients = self._rates.monomials
        quadratic = second < self._rates.columns.shape[1] - 1
        if not 1e-9 < abs(coefficients[:, quadratic]).max(initial=0) < 1e9:
            return self._exact
        order = np.argsort(quadratic, kind="stable")
        exact, rough = (coefficients.compress(kept, axis=1) for kept in (~quadratic, quadratic))
        return first[order], second[order], exact, rough.astype(np.float32)

    def _advance(
        self,
        runs: np.ndarray,
        modes: Modes,
        scheme: Scheme,
        control: Control,
        panels: Panels,
        front: Front,
        states: np.ndarray,
    ) -> None:
        monomials = self._rates.monomials
        if (kernels := loading.load_alone("collocation")) is not None:
            lanes = min(len(runs), _LANES)
            sweeps = int(_WORK_BETWEEN_RETURNS / (lanes * len(scheme.nodes) * (monomials[2].size + 5000)))
            limits = lanes, max(sweeps, 200)
            table = panels.starts, panels.ends, panels.series
            # A single run would gain little, since it waits for the coefficients and not for arithmetic.
            terms = self._mixed if lanes > 2 and control.tol >= _SINGLE_PRECISION_FROM else self._exact
            kernels.advance(runs, *limits, terms, modes, scheme, control, table, self._times, front, states)
            return
        began = time.perf_counter()
        # The products of so many runs still fit into the cache.
        most = max(2**18 // (len(scheme.nodes) * (len(monomials[0]) + 1)), _LANES)
        with np.errstate(all="ignore"):
            for start in range(0, len(runs), most):
                some = runs[start : start + most]
                _step(some, monomials, modes, scheme, control, panels, self._times, front, states)
        loading.note_work("collocation", time.perf_counter() - began)


def _guess(series: np.ndarray, ratios: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Z, from the previous step's series continued up to its smallest term. Higher terms hold only noise."""
    terms = np.arange(series.shape[1])
    changes = np.cosh(np.arccosh(1 + 2 * ratios[:, None, None] * nodes) * terms[:, None]) - 1
    sizes = np.sqrt((series * series).sum(axis=2)) * changes[:, :, -1]
    changes *= (terms <= (sizes[:, 1:-1] + sizes[:, 2:]).argmin(axis=1)[:, None] + 1)[:, :, None]
    return np.ascontiguousarray((series.transpose(0, 2, 1) @ changes).transpose(1, 0, 2))


def _iterate(
    monomials: tuple[np.ndarray, np.ndarray, np.ndarray],
    modes: Modes,
    scheme: Scheme,
    control: Control,
    x: np.ndarray,
    Z: np.ndarray,
    u: np.ndarray,
    lengths: np.ndarray,
    least_size: np.ndarray,
) -> np.ndarray:
    """Improve Z[state, run, stage]. Gives the iterations of each run, or infinity where they failed."""
    (first, second, coefficients), (order, count), stages = monomials, x.shape, len(scheme.nodes)
    z = np.ones((order + len(u) + 1, count, stages))
    z[:order], z[order:-1] = x[:, :, None] + Z, u
    columns, rows, rates = z.reshape(len(z), -1), Z.reshape(-1, stages), 1 / lengths[:, None]
    gains = (1 / (scheme.shifts * rates - modes.values[:, None, None])).reshape(order, -1)
    taken, live, previous = np.full(count, np.inf), np.ones(count, bool), np.full(count, np.inf)
    for iteration in range(1, int(3 * control.iterations) + 1):
        products = columns.take(first, axis=0)
        products *= columns.take(second, axis=0)
        residual = coefficients.dot(products).reshape(Z.shape)
        residual -= rows.dot(scheme.slopes).reshape(Z.shape) * rates
        spectrum = residual.reshape(rows.shape).dot(scheme.to_modes).view(complex).reshape(order, -1)
        spectrum = modes.vectors.dot(modes.inverse.dot(spectrum) * gains)
        correction = spectrum.view(float).reshape(rows.shape).dot(scheme.from_modes).reshape(Z.shape)
        np.add(Z, correction, out=Z, where=live[:, None])
        np.add(x[:, :, None], Z, out=z[:order])
        change = np.sqrt(np.einsum("jns,jns->n", correction, correction) / stages)
        if iteration > 1:
            last = z[:order, :, -1]
            size = np.maximum(np.sqrt(np.einsum("jn,jn->n", last, last)), least_size)
            allowed, gain = control.newton_share * control.tol * size, previous - change
            # What is left is change · rate / (1 − rate). A rate below 0.1 is not believed.
            converged = change * np.maximum(change, 0.1 * gain) <= allowed * gain
            converged |= change <= min(control.tol, 1e-12) / 2 * size
            taken[converged & live] = iteration
            live &= (gain > 0) & ~converged
            if not live.any():
                break
        previous = change
    return taken


def _step(
    runs: np.ndarray,
    monomials: tuple[np.ndarray, np.ndarray, np.ndarray],
    modes: Modes,
    scheme: Scheme,
    control: Control,
    panels: Panels,
    times: np.ndarray,
    front: Front,
    states: np.ndarray,
) -> None:
    """Attempt one step of each of these runs."""
    t, x, wanted, peak, panel = (part[runs] for part in front[:5])
    stop, stages = panels.ends[panel], len(scheme.nodes)
    parts = np.ceil((stop - t) / (1.1 * wanted))
    end = np.where(parts > 1, t + (stop - t) / parts, stop)
    lengths = end - t
    u = panels.values(panel, t[:, None] + lengths[:, None] * scheme.nodes)
    previous = front.length[runs]
    Z = _guess(
        front.series[runs], np.where(control.reach * previous > lengths, lengths / previous, 0), scheme.nodes
    )
    taken = _iterate(monomials, modes, scheme, control, x.T, Z, u, lengths, 0.1 * peak)

    series, reached = Z.transpose(1, 0, 2) @ scheme.to_series, x + Z[:, :, -1].T
    tails, size = np.sqrt((series[:, :, -2:] ** 2).sum(axis=1)), np.sqrt((reached * reached).sum(axis=1))
    # The error is a fraction of the last coefficient, unless that vanishes by chance.
    error = np.maximum(0.3 * tails[:, 1], 0.003 * tails[:, 0])
    excess = error / np.maximum(control.tol * np.maximum(size, 0.1 * peak), 1e-150)
    converged = (taken < np.inf) & (size < np.inf)
    accepted = converged & (excess <= 1)
    by_error = np.where(converged, np.maximum(0.85 * (excess + 1e-30) ** (-1 / stages), 0.1), np.inf)
    by_iteration = np.where(converged, (control.iterations / taken) ** 1.5, 0.3)
    grown = np.minimum(np.maximum(4 * lengths, wanted), lengths * by_error)
    front.wanted[runs] = np.where(taken > 2, np.minimum(grown, lengths * by_iteration), grown)
    front.peak[runs] = np.where(converged, np.maximum(peak, np.where(accepted, size, 0.01 * size)), peak)
    nearly_straight = np.sqrt((series[:, :, 2] ** 2).sum(axis=1)) < 1e-3 * size
    front.patience[runs] -= (by_iteration < 1.3) & ((by_error > 3 * by_iteration) | nearly_straight)
    crossed = accepted & (end == stop)
    front.crept[runs] = crept = np.where(crossed, 0, front.crept[runs] + (lengths < control.creeping))
    failed = np.where(accepted, size >= control.largest, lengths <= control.shortest)
    status = np.where(accepted & (end == times[-1]), FINISHED, CRAMPED * (front.patience[runs] <= 0))
    front.status[runs] = np.where(failed | (crept > control.most_creeping), FAILED, status)

    moved = runs[accepted]
    front.t[moved], front.x[moved] = end[accepted], reached[accepted]
    front.series[moved], front.length[moved] = series[accepted].transpose(0, 2, 1), lengths[accepted]
    front.length[runs[~converged]] = 0
    front.panel[runs] = panel + crossed
    done = front.done[runs]
    front.done[runs] = passed = np.where(accepted, times.searchsorted(end, "right"), done)
    if most := (passed - done).max():
        places = done[:, None] + np.arange(most)
        inside = places < passed[:, None]
        shares = 2 * (times.take(places, mode="clip") - t[:, None]) / lengths[:, None] - 1
        values = x[:, None] + chebyshev_values(shares, stages + 1) @ series.transpose(0, 2, 1)
        states[runs[inside.nonzero()[0]], places[inside]] = values[inside]
