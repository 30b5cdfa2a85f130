"""Subspaces of the constraint that grow, with the matrices projected onto them."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.parallel.qr import qr, triangular_factor
from parqb.parallel.runtime import Mat

_ROWS_A_STRIP = 4096
_LEFT_BY_ONE_PASS = 1e-10
"""Well above the share of the basis that rounding leaves after one pass of Gram–Schmidt."""
_REMEMBERED = 2
"""Blocks whose coefficients a subspace keeps: those of an iterate, and of its sweep."""


def _strongest(R: np.ndarray, most: int, floor: float) -> np.ndarray:
    """The combinations of a block's columns that give its leading left singular vectors, from its R."""
    _, values, directions = np.linalg.svd(R, full_matrices=False)
    count = min(most, np.count_nonzero(values > floor))
    return directions[:count].T / values[:count]


def combined(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """basis · coefficients. BLAS takes half the time this way round, for a tall basis stored by columns."""
    return (coefficients.T @ basis.T).T


def new_directions(
    layout: Layout,
    basis: np.ndarray,
    candidates: np.ndarray,
    project: Callable[[np.ndarray], np.ndarray],
    most: int,
    negligible: float,
    masses: np.ndarray | None = None,
) -> np.ndarray:
    """Up to `most` new columns for an orthonormal basis: the strongest of what it misses of `candidates`.

    `project` puts them on their constraint. Less than a `negligible` share of the candidates is left out.
    `masses` weigh the rows in the inner product.
    """
    root = 1.0 if masses is None else np.sqrt(masses)[:, None]

    def rooted(block: np.ndarray) -> np.ndarray:
        return block if masses is None else root * block

    def without_basis(block: np.ndarray) -> np.ndarray:
        parts = layout.inner(basis, block if masses is None else masses[:, None] * block)
        return block - combined(basis, parts)

    floor, block = negligible * layout.norm(rooted(candidates)), without_basis(candidates)
    if negligible < _LEFT_BY_ONE_PASS:
        block = without_basis(block)
    block = block @ on_root(
        layout.comm, partial(_strongest, triangular_factor(layout, rooted(block)), most, floor)
    )
    while block.shape[1]:
        # Unlike an SVD of these nearly orthonormal columns, QR gives the same ones on any ranks.
        Q, R = qr(layout, rooted(block := without_basis(project(block))))
        if R.diagonal().min() < 0.5:
            Q, R = qr(layout, rooted(without_basis(block)))
        # A loose solve may consist of its violation of the constraint.
        if (sound := R.diagonal() > 1e-3).all():
            return Q / root
        block = block[:, sound]
    return block


def fill_borders(
    layout: Layout, pairs: list[tuple[np.ndarray, Mat]], tests: np.ndarray, basis: np.ndarray, count: int
) -> None:
    """For each pair (P, M), complete P = testsᵀ M basis, for the last `count` columns of both."""
    for outer, inner, transpose in ((tests, basis, False), (basis[:, :-count], tests, True)):
        if outer.shape[1]:
            new = np.ascontiguousarray(inner[:, -count:])
            images = np.hstack([multiply(matrix, new, transpose=transpose) for _, matrix in pairs])
            parts = np.hsplit(layout.inner(outer, images), len(pairs))
            for (projected, _), part in zip(pairs, parts, strict=True):
                (projected.T if transpose else projected)[: len(part), -count:] = part


class Columns:
    """A block that grows and shrinks in place. It takes memory only for the columns that have been used."""

    def __init__(self, rows: int, room: int) -> None:
        self._room = np.empty((rows, room), order="F")
        self.block = self._room[:, :0]

    def append(self, new: np.ndarray) -> None:
        old, count = self.block.shape[1], self.block.shape[1] + new.shape[1]
        if count > self._room.shape[1]:
            self._room = np.empty((len(new), count), order="F")
            self._room[:, :old] = self.block
        self._room[:, old:count] = new
        self.block = self._room[:, :count]

    def restrict_to(self, directions: np.ndarray) -> None:
        old, self.block = self.block, self._room[:, : directions.shape[1]]
        for start in range(0, len(old), _ROWS_A_STRIP):
            strip = slice(start, start + _ROWS_A_STRIP)
            self.block[strip] = combined(old[strip], directions)


class Subspace:
    """An orthonormal basis S of velocities on the constraint, with `E` = Tᵀ E S and `A` = Tᵀ A S.

    T is S, put on the test constraint if that is another, so no pressure is needed. With `transpose`, the
    matrices are transposed and the constraints change places. `room` is the largest size to expect. All
    methods are collective.
    """

    def __init__(self, dynamics: Dynamics, room: int, *, transpose: bool = False) -> None:
        self._dynamics, self._layout, self.transpose = dynamics, dynamics.velocity, transpose
        projectors = [dynamics.constraints.project_trial, dynamics.constraints.project_test]
        self._project_solutions, self._project_tests = projectors[::-1] if transpose else projectors
        blocks = 1 if dynamics.constraints.symmetric else 2
        self._columns = [Columns(self._layout.local_size, room) for _ in range(blocks)]
        self.E = self.A = np.zeros((0, 0))
        self._lifted: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)

    @property
    def basis(self) -> np.ndarray:
        """S, until the next change."""
        return self._columns[0].block

    @property
    def tests(self) -> np.ndarray:
        return self._columns[-1].block

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def extend(self, candidates: np.ndarray, negligible: float) -> None:
        """Take in these columns, whatever their lengths, but for a `negligible` share."""
        norms, system = self._layout.column_norms(candidates), self._dynamics.system
        if (most := system.n_v - system.n_p - self.size) > 0 and (norms > 0).any():
            candidates = candidates[:, norms > 0] / norms[norms > 0]
            self.append(
                new_directions(
                    self._layout, self.basis, candidates, self._project_solutions, most, negligible
                )
            )

    def append(self, new: np.ndarray) -> None:
        """Add columns that keep the basis orthonormal and on its constraint."""
        if not (count := new.shape[1]):
            return
        dynamics = self._dynamics
        self._columns[0].append(new)
        if not dynamics.constraints.symmetric:
            self._columns[1].append(self._project_tests(new))
        self.E, self.A = np.pad(self.E, (0, count)), np.pad(self.A, (0, count))
        E, A = (self.E.T, self.A.T) if self.transpose else (self.E, self.A)
        tests, basis = (self.basis, self.tests) if self.transpose else (self.tests, self.basis)
        fill_borders(self._layout, [(E, dynamics.E), (A, dynamics.A)], tests, basis, count)

    def lifted(self, coefficients: np.ndarray) -> np.ndarray:
        """S · coefficients, which the caller must not change."""
        self._lifted.append((block := combined(self.basis, coefficients), coefficients))
        return block

    def coefficients(self, block: np.ndarray) -> np.ndarray:
        """Sᵀ block. That costs nothing for what was `lifted` of late."""
        for known, coefficients in self._lifted:
            if known is block:
                return np.pad(coefficients, ((0, self.size - len(coefficients)), (0, 0)))
        return self._layout.inner(self.basis, block)

    def restrict_to(self, directions: np.ndarray) -> None:
        """Keep only these orthonormal combinations of the basis."""
        self._lifted.clear()
        for columns in self._columns:
            columns.restrict_to(directions)
        self.E, self.A = (directions.T @ matrix @ directions for matrix in (self.E, self.A))

    def residuals(
        self, shifts: np.ndarray, x: np.ndarray, rhs: np.ndarray | float, left: float
    ) -> np.ndarray:
        """rhs − (σ E − A) x for each column, less all but a share `left` of what a pressure balances."""
        residuals = multiply(self._dynamics.E, x, transpose=self.transpose)
        residuals *= -shifts
        residuals += multiply(self._dynamics.A, x, transpose=self.transpose)
        residuals += rhs
        return self._project_tests(residuals, left)
