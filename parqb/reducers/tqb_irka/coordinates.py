"""How the mixing holds a pair of bases: as a point, which is an array of shape rows × 2 × r."""

from collections.abc import Sequence

import numpy as np

from parqb.linearised.bases import Bases
from parqb.linearised.subspace import Subspace
from parqb.parallel.layout import Layout


class Coordinates:
    """The velocities themselves. `layout` distributes a point's rows."""

    def __init__(self, velocity: Layout) -> None:
        self.layout = velocity

    def point(self, bases: Bases) -> np.ndarray:
        return np.stack(bases, axis=1)

    def bases(self, V: np.ndarray, W: np.ndarray) -> Bases:
        """Undo `point`, given its two sides."""
        return V, W


class SubspaceCoordinates(Coordinates):
    """Coefficients in the orthonormal bases of two subspaces that hold the iterates, on rank 0.

    They are padded to `rows`, the most that a subspace has between sweeps.
    """

    def __init__(self, velocity: Layout, subspaces: Sequence[Subspace], rows: int) -> None:
        super().__init__(Layout(velocity.comm, 0 if velocity.comm.rank else rows))
        self._subspaces = subspaces

    def _padded(self, sides: Sequence[np.ndarray]) -> np.ndarray:
        point = np.zeros((self.layout.size, 2, sides[0].shape[1]))
        for side, coefficients in enumerate(sides):
            point[: len(coefficients), side] = coefficients
        return point[: self.layout.local_size]

    def point(self, bases: Bases) -> np.ndarray:
        return self._padded([S.coefficients(X) for S, X in zip(self._subspaces, bases, strict=True)])

    def bases(self, V: np.ndarray, W: np.ndarray) -> Bases:
        sides = zip(self._subspaces, self.layout.comm.bcast((V, W)), strict=True)
        V, W = (subspace.lifted(coefficients[: subspace.size]) for subspace, coefficients in sides)
        return V, W

    def restricted(self, point: np.ndarray, directions: Sequence[np.ndarray]) -> np.ndarray:
        """The point after `Subspace.restrict_to` with these directions."""
        if not len(point):
            return point
        return self._padded(
            [kept[: len(point)].T @ point[: len(kept), side] for side, kept in enumerate(directions)]
        )
