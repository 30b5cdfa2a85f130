"""First guesses for a sequence of linear solves, from the solutions of earlier ones."""

from collections.abc import Callable

import numpy as np

from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout

_CAPACITY = 32
# A new operator costs one product for each vector that stays.
_KEPT_FOR_NEW_OPERATOR = 10


class RecentSolutions:
    """Solutions U of K x = b, with their images K U. The guess for b is the U α that minimises ‖b − K U α‖.

    The corrections of successive stages lie close to a small subspace, so this leaves the Krylov method about
    half of its work. Collective.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._added = layout, 0
        self._solutions, self._images = (
            np.zeros((layout.local_size, _CAPACITY), order="F") for _ in range(2)
        )
        self._gram = np.zeros((_CAPACITY, _CAPACITY))

    def change_operator(self, operator: Callable[[np.ndarray], np.ndarray]) -> None:
        """Say what K is from now on. Call this before anything else."""
        latest = np.arange(max(self._added - _KEPT_FOR_NEW_OPERATOR, 0), self._added) % _CAPACITY
        kept, self._operator, self._added = self._solutions[:, latest], operator, 0
        for solution in kept.T:
            self.add(solution)

    def add(self, solution: np.ndarray) -> None:
        image = self._operator(solution)
        if 0 < (size := self._layout.norm(image)) < np.inf:
            place, self._added = self._added % _CAPACITY, self._added + 1
            self._solutions[:, place], self._images[:, place] = solution / size, image / size
            self._gram[place] = self._gram[:, place] = self._layout.inner(self._images, image / size)

    def guess(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The guess, and its residual."""
        if not (count := min(self._added, _CAPACITY)):
            return np.zeros_like(rhs), rhs
        images, gram = self._images[:, :count], self._gram[:count, :count]
        moments = self._layout.inner(images, rhs)
        weights = on_root(self._layout.comm, lambda: np.linalg.lstsq(gram, moments, rcond=1e-12)[0])
        return self._solutions[:, :count] @ weights, rhs - images @ weights
