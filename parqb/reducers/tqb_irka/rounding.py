"""Recognising a model that only rounding errors still change.

States beyond a system's numerical rank are made of rounding errors, so their poles never settle, and may be
unstable. Lyapunov equations cannot show this, since they resolve a distance only to the square root of the
rounding unit. So two models are compared by samples of their transfer functions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.reducers.tqb_irka.modes import Modes
from parqb.reducers.tqb_irka.target import Iterate, Target

_LEAST_NOISE = 1e-12
"""Models of a well-conditioned system agree to this, relatively, once they are exact."""
_MOST_NOISE = 1e-8
"""The solves of a stiff system may lose half their digits."""
_PER_POLE_CHANGE = 1e-5
"""An iteration that is merely converging moves its model by about its own error times the pole change."""
_SCREENING_POINTS = 3
_PATIENCE = 20
"""Each sweep draws new spurious poles. After this many, an exact model is kept even if it is unstable."""


class Samples(NamedTuple):
    """Points on the imaginary axis, with weights that make a sum of squares a rough H2 norm."""

    points: np.ndarray
    weights: np.ndarray


def _samples(target: Target, spectra: list[Modes]) -> Samples:
    """The half-power frequency of each pole, weighted by the width of its peak."""
    shifts = np.concatenate([modes.shifts for modes in spectra])
    widths = np.maximum(
        shifts.real, max(target.least_size(spectra[-1]), np.finfo(float).eps * abs(shifts).max())
    )
    points = 1j * (abs(shifts.imag) + widths)
    order = np.argsort(points.imag)
    return Samples(points[order], np.sqrt(widths[order]))


class _Descriptor:
    """An iterate with Ê = Wᵀ E V. Making Ê the identity would magnify rounding by its condition number."""

    def __init__(self, target: Target, model: Iterate) -> None:
        assert model.bases is not None
        self._target, self._bases, self.modes = target, model.bases, model.modes
        (V, W), dynamics, inner = model.bases, target.dynamics, target.velocity.inner
        self.E, A, *N = (inner(W, multiply(matrix, V)) for matrix in (dynamics.E, dynamics.A, *dynamics.N))
        self.A, self.N = A - target.discount * self.E, [target.input_scale * matrix for matrix in N]
        self.B, self.C = inner(W, target.B), inner(target.Ct, V)
        self.H: np.ndarray | None = None

    def project_H(self) -> None:
        """Until this costly step, the quadratic term is left out."""
        target, (V, W) = self._target, self._bases
        if self.H is None and target.dynamics.H is not None:
            with target.watch.phase("contractions"):
                self.H = target.dynamics.H.project(target.input_scale * W, V)

    def resolved(self, samples: Samples, sources: np.ndarray, transpose: bool = False) -> np.ndarray:
        """weight · (s Ê − Â)⁻¹ source for each sample, with one source for all or one for each."""
        E, A = (self.E.T, self.A.T) if transpose else (self.E, self.A)
        sources = np.broadcast_to(sources, (len(samples.points), *sources.shape[-2:]))
        triples = zip(*samples, sources, strict=True)
        return np.array([weight * np.linalg.solve(s * E - A, source) for s, weight, source in triples])

    def states(self, samples: Samples, linear: bool = False) -> np.ndarray:
        """The states' response in the kernels of the truncated norm, as sample × state × column."""
        first = self.resolved(samples, self.B)
        sources = [matrix @ first for matrix in self.N]
        if self.H is not None and not linear:
            # Unequal weights keep opposed inputs from cancelling.
            x = first @ np.sqrt(2 + np.arange(first.shape[2]))
            products = [self.H @ a @ b for a, b in zip(x, np.roll(x, 1, axis=0), strict=True)]
            sources.append(np.array(products)[..., None])
        if linear or not sources:
            return first
        return np.concatenate([first, self.resolved(samples, np.concatenate(sources, axis=2))], axis=2)


def _distance(models: list[_Descriptor], samples: Samples, linear: bool) -> float:
    try:
        old, new = (model.C @ model.states(samples, linear) for model in models)
    except np.linalg.LinAlgError:  # A sample is a pole.
        return np.inf
    return float(np.linalg.norm(new - old) / max(np.linalg.norm(new), np.finfo(float).tiny))


def _small_change(target: Target, models: list[_Descriptor]) -> float:
    """The relative distance of two models, or infinity where it is plainly more than rounding."""
    samples = _samples(target, [model.modes for model in models])
    few = Samples(*(part[:: max(1, len(part) // _SCREENING_POINTS)] for part in samples))
    # The few samples may miss the peaks of the response, and so overstate a relative change.
    if on_root(target.comm, lambda: _distance(models, few, linear=True)) > 100 * _MOST_NOISE:
        return np.inf
    for model in models:
        model.project_H()
    return on_root(target.comm, lambda: _distance(models, samples, linear=False))


class RoundingTest:
    """Compares the results of consecutive full-size sweeps. Every method is collective.

    Parameters
    ----------
    target : Target
    rightmost : complex or None
        The system's rightmost eigenvalue, if it is known.
    """

    def __init__(self, target: Target, rightmost: complex | None) -> None:
        self._target, self._rightmost = target, rightmost
        self.previous: Iterate | None = None
        """The result of the last full-size sweep."""
        self._tries = 0
        self.near = False
        """Whether the last two results were close enough for rounding errors to be the cause."""

    def exact(self, latest: Iterate, stalled: int) -> tuple[Iterate, float] | None:
        """If rounding errors explain the last change: the model to keep, and the size of that change.

        `stalled` counts the sweeps since the poles last made progress. The size that rounding may have is
        not known, so it triples with each stalled sweep whose result was near the one before.
        """
        target, previous = self._target, self.previous
        self.previous = replace(latest, form_H=lambda: None)
        # The comparison has to project H twice, which a run that makes progress is spared.
        if previous is None or not (target.dynamics.H is None or self.near or stalled % 3 == 2):
            return None
        moved = target.pole_change(previous, latest)
        change = _small_change(target, [_Descriptor(target, previous), _Descriptor(target, latest)])
        self.near = change <= min(_MOST_NOISE, _PER_POLE_CHANGE * moved)
        self._tries += self.near and stalled > 0
        level = min(_LEAST_NOISE * 3.0 ** min(self._tries, _PATIENCE), _MOST_NOISE)
        if not self.near or change > level:
            return None
        kept = self._without_spurious_growth(latest, level)
        if kept is None and self._tries < _PATIENCE:
            return None
        return kept or latest, max(change, _LEAST_NOISE / 10)

    def _without_spurious_growth(self, model: Iterate, level: float) -> Iterate | None:
        """The same response with no pole right of the system's eigenvalues, if mirroring gives that."""
        target, rightmost, line = self._target, self._rightmost, self._target.discount
        if rightmost is not None and rightmost.real >= line:
            line = rightmost.real + 1e-3 * (abs(rightmost) + target.least_size(model.modes))
        if target.abscissa(model) < line:
            return model
        mirrored = target.mirrored(model, line)
        if target.abscissa(mirrored) >= line:
            return None
        change = _small_change(target, [_Descriptor(target, mirrored), _Descriptor(target, model)])
        return mirrored if change <= level else None


def numerical_order(target: Target, model: Iterate, level: float) -> int:
    """An estimate of how many states matter above `level`, from sampled Gramians.

    A linear model's are its Hankel singular values. In another, every state that is reached counts.
    """
    samples, descriptor = _samples(target, [model.modes]), _Descriptor(target, model)
    descriptor.project_H()

    def factor(responses: np.ndarray) -> np.ndarray:
        columns = np.hstack(list(responses))
        return np.hstack([columns.real, columns.imag])

    def count() -> int:
        reached = factor(descriptor.states(samples))
        if target.linear:
            reached = (
                factor(descriptor.resolved(samples, descriptor.C.T, transpose=True)).T
                @ descriptor.E
                @ reached
            )
        values = np.linalg.svd(reached, compute_uv=False)[: len(model.A)]
        return max(1, int(np.count_nonzero(values > level * values[0])))

    return on_root(target.comm, count)
