"""Safeguarded Anderson mixing of the bases (Anderson, J. ACM 12, 1965)."""

from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from parqb.io.checkpoint import Saved
from parqb.parallel.failure import on_root
from parqb.parallel.layout import total
from parqb.reducers.tqb_irka.coordinates import Coordinates, SubspaceCoordinates
from parqb.reducers.tqb_irka.target import Iterate, Target

DEPTH = 16
"""The secants that Anderson mixing remembers. Each takes 4 r vectors, unless a subspace holds them."""
_DAMPING = 0.7
"""The share of the residual that a mixed step takes. Below 1 it calms a sweep that overshoots."""
_FAR_DAMPING = 0.6
"""The same before mixing begins, where sweeps overshoot more."""
_LEAST_COSINE_TO_MIX = 0.7
"""Secants need a nearly linear map, which a sweep that turns a space by more than 45° is not."""
_LEAST_COSINE_TO_REFERENCE = 0.8
"""Rotating onto the reference basis is ill-conditioned near 90°, so beyond 37° the reference is renewed."""
_LONGEST_STEP = 0.5
"""The norm of an extrapolation. Below 1, it cannot make orthonormal columns dependent."""
_RESTART_GROWTH = 3.0
"""Mixing is not monotone, so only a residual this many times the least so far restarts it."""
_STAGNATION_STEPS = 12
"""Twice this without progress is stagnation: the history has been renewed whole, and has not helped."""
_STEADY, _DRIFTING_STEPS = 0.9, 2
"""A residual drifts if for so many steps it keeps this share of its size, and this cosine to the last."""
_RIDGE = 1e-8
"""Regularises the normal equations at the square root of the rounding unit, where they lose their digits."""


def _nearest_rotation(overlap: np.ndarray) -> tuple[np.ndarray, float]:
    """The rotation that brings one orthonormal basis closest to another, and their least cosine."""
    left, cosines, right = np.linalg.svd(overlap)
    return left @ right, float(cosines[-1])


def _weights(gram: np.ndarray, cross: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Least-squares weights for the residual, from ΔFᵀΔF, ΔFᵀΔX and ΔFᵀf.

    Mixing seeks any zero of the residual, so it stalls in a trough that the plain iteration drifts
    through. Along a direction that the iteration itself would leave, the step is therefore reversed.
    """
    scale = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    regular = gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram))
    weights = np.linalg.solve(regular, fit / scale)
    inverse_rates, directions = np.linalg.eig(np.linalg.solve(regular, cross / np.outer(scale, scale)))
    repelling = (inverse_rates.real > 1) & (abs(inverse_rates.imag) <= inverse_rates.real / 2)
    if repelling.any():
        parts = np.linalg.lstsq(directions, weights, rcond=None)[0]
        weights = (directions @ np.where(repelling, -parts, parts)).real
    return weights / scale


@dataclass
class _Safeguard:
    """Suspends mixing after it has stalled, each time for longer."""

    least_residual: float = np.inf
    since_progress: int = 0
    stalls: int = 0
    plain_steps_left: int = 0
    drifting: int = 0
    """For how many steps the residual has kept its direction and its size."""

    def note_drift(self, square: float, product: float, earlier: float) -> None:
        """From ‖f‖², fᵀ f₋ and ‖f₋‖, for the residual f and the one before."""
        steady = product > _STEADY * earlier * square**0.5 and square > (_STEADY * earlier) ** 2
        self.drifting = self.drifting + 1 if steady else 0

    def needs_restart(self, residual: float) -> bool:
        """True if the Anderson residual tripled or stagnated; the caller restarts."""
        grew = residual > _RESTART_GROWTH * self.least_residual
        self.since_progress += 1
        if residual < 0.8 * self.least_residual:
            self.since_progress = 0
        if grew or not self.since_progress:
            self.least_residual = residual
        if self.since_progress < _STAGNATION_STEPS * (2 + self.stalls):
            return grew
        self.stalls += 1
        self.plain_steps_left, self.since_progress = _STAGNATION_STEPS * self.stalls, 0
        return True


class Mixer:
    """Chooses the next iterate from the sweeps so far.

    A point x is the pair (V, W), as an array of shape rows × 2 × r, each rotated onto a reference basis. With
    the residual f = sweep(x) − x, and the differences ΔX and ΔF of earlier points and residuals,

        x ← x + β f − (ΔX + β ΔF) γ,    where γ minimises ‖f − ΔF γ‖ and β is the damping.

    While f drifts, that step must go at least as far along f as x + f does, which otherwise takes its place.

    Parameters
    ----------
    target : Target
    coordinates : Coordinates
    """

    def __init__(self, target: Target, coordinates: Coordinates) -> None:
        self._coordinates, self._layout = coordinates, coordinates.layout
        self._target, self._comm = target, target.comm
        self._guard = _Safeguard()
        self._restart()

    def _restart(self) -> None:
        self._reference: np.ndarray | None = None
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._moves: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []
        self._gram = self._cross = np.zeros((0, 0))

    def map_changed(self) -> None:
        """The last sweep used other solves. The secants so far still hold, but none may span the change."""
        self._last = None
        self._guard.least_residual = np.inf

    def _aligned(self, point: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, float]:
        overlaps = [self._layout.inner(point[:, side], reference[:, side]) for side in (0, 1)]
        found = on_root(self._comm, lambda: list(map(_nearest_rotation, overlaps)))
        rotated = [point[:, side] @ rotation for side, (rotation, _) in enumerate(found)]
        return np.stack(rotated, axis=1), min(cosine for _, cosine in found)

    def _dots(self, vectors: list[np.ndarray], other: np.ndarray) -> np.ndarray:
        return total(self._comm, np.array([np.vdot(vector, other) for vector in vectors]))

    def _remember(self, move: np.ndarray, change: np.ndarray) -> None:
        self._moves, self._changes = [*self._moves, move][-DEPTH:], [*self._changes, change][-DEPTH:]
        kept = slice(len(self._gram) + 1 - len(self._moves), None)
        self._gram, self._cross = (np.pad(matrix[kept, kept], (0, 1)) for matrix in (self._gram, self._cross))
        self._gram[-1] = self._gram[:, -1] = self._dots(self._changes, change)
        self._cross[-1], self._cross[:, -1] = self._dots(self._moves, change), self._dots(self._changes, move)

    def _extrapolated(self, point: np.ndarray, image: np.ndarray) -> np.ndarray | None:
        norm = self._layout.norm
        if self._reference is None:
            self._reference = point
        point, cosine = self._aligned(point, self._reference)
        if cosine < _LEAST_COSINE_TO_REFERENCE:
            self._reference, self._last = point, None
        residual = self._aligned(image, self._reference)[0] - point
        if self._guard.needs_restart(self._comm.bcast(norm(residual))):
            self._restart()
            return None
        if self._last is not None:
            sums = *self._dots([residual, self._last[1]], residual), norm(self._last[1])
            self._guard.note_drift(*self._comm.bcast(sums))
            self._remember(point - self._last[0], residual - self._last[1])
        self._last = point, residual
        mixed = point + _DAMPING * residual
        if self._moves:
            fit = self._dots(self._changes, residual)
            weights = on_root(self._comm, partial(_weights, self._gram, self._cross, fit))
            step = np.zeros_like(mixed)
            for weight, move, change in zip(weights, self._moves, self._changes, strict=True):
                step += weight * (move + _DAMPING * change)
            mixed -= step * (_LONGEST_STEP / max(norm(step), _LONGEST_STEP))
        if self._guard.drifting >= _DRIFTING_STEPS:
            # Near a least residual that is not zero, mixing would hold on for dozens of sweeps.
            advance, plain = self._comm.bcast(self._dots([mixed - point, residual], residual))
            if advance < plain:
                return point + residual
        return mixed

    def _project(self, point: np.ndarray) -> Iterate:
        # Mixing keeps the columns nearly orthonormal, so Cholesky QR is safe.
        grams = [self._layout.inner(point[:, side], point[:, side]) for side in (0, 1)]
        factors = on_root(self._comm, lambda: [np.linalg.inv(np.linalg.cholesky(gram).T) for gram in grams])
        return self._target.project(
            self._coordinates.bases(point[:, 0] @ factors[0], point[:, 1] @ factors[1])
        )

    def next(self, model: Iterate, swept: Iterate) -> Iterate:
        """The iterate to sweep next, given that a sweep took `model` to `swept`."""
        if model.bases is None or swept.bases is None:
            return swept
        with self._target.watch.phase("mixing"):
            point = self._coordinates.point(model.bases)
            image, cosine = self._aligned(self._coordinates.point(swept.bases), point)
            # Mending a singular Wᵀ E V takes W out of its subspace, whose coordinates then miss a part.
            if self._comm.bcast(
                sum(self._layout.norm(x) ** 2 for x in (point, image)) < 4 * point.shape[2] - 0.1
            ):
                self._restart()
                return swept
            mixed = None
            if self._guard.plain_steps_left:
                self._guard.plain_steps_left -= 1
                self._guard.least_residual = np.inf
                # Damping calms an oscillation, but some fixed points are reached only without it.
                if self._guard.stalls % 2 == 0:
                    return swept
            elif cosine < _LEAST_COSINE_TO_MIX:
                self._restart()
                self._guard.least_residual = np.inf
                if not (model.modes.stable and swept.modes.stable):
                    return swept
            else:
                mixed = self._extrapolated(point, image)
            candidate = self._project(point + _FAR_DAMPING * (image - point) if mixed is None else mixed)
        if swept.modes.stable and not candidate.modes.stable:
            self._restart()
            return swept
        return candidate

    def _points(self) -> dict[str, np.ndarray]:
        points = {f"move{i}": move for i, move in enumerate(self._moves)}
        points |= {f"change{i}": change for i, change in enumerate(self._changes)}
        if self._reference is not None:
            points["reference"] = self._reference
        if self._last is not None:
            points["point"], points["residual"] = self._last
        return points

    def _take(self, points: dict[str, np.ndarray]) -> None:
        self._restart()
        self._reference = points.get("reference")
        self._last = (points["point"], points["residual"]) if "point" in points else None
        for i in range(sum(name.startswith("move") for name in points)):
            self._remember(points[f"move{i}"], points[f"change{i}"])

    def follow(self, directions: list[np.ndarray]) -> None:
        """The recycled subspaces have turned to these directions, if there are any."""
        if directions and isinstance(coordinates := self._coordinates, SubspaceCoordinates):
            self._take(
                {name: coordinates.restricted(point, directions) for name, point in self._points().items()}
            )

    def save(self, with_vectors: bool) -> Saved:
        """The state for a checkpoint. Without its vectors, that is the state of a new mixer."""
        if not with_vectors:
            return Saved({}, asdict(_Safeguard()))
        if isinstance(self._coordinates, SubspaceCoordinates):
            return Saved({}, asdict(self._guard), self._points())
        return Saved(self._points(), asdict(self._guard))

    def restore(self, saved: Saved) -> None:
        """After the subspaces. A run with factorisations has no use for coordinates, and mixes afresh."""
        self._guard, coordinates, points = _Safeguard(**saved.values), self._coordinates, saved.blocks
        if isinstance(coordinates, SubspaceCoordinates):
            points = {name: coordinates.point((block[:, 0], block[:, 1])) for name, block in points.items()}
            points |= saved.on_root
        self._take(points)
