"""The Galerkin projection of the system onto a basis that grows."""

import numpy as np

from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.projection import model_from_terms
from parqb.linearised.subspace import Columns, combined, fill_borders, new_directions
from parqb.parallel.matrices import multiply, to_rows
from parqb.parallel.runtime import Mat
from parqb.parallel.timing import Stopwatch
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel

_DEPENDENT = 1e-9
"""A direction is rounding error if orthogonalisation leaves less than this share of the candidates."""
_ROUNDING = 1e-12
_PRESSURE_LEFT = 1e-4
"""Of a residual, where six digits will do. The solve puts what is left into its pressure."""
_COLUMNS_AT_ONCE = 24
_COMPILED_FROM_UNKNOWNS = 30_000


def _row_sizes(matrix: Mat) -> np.ndarray:
    rows = to_rows(matrix)
    return np.asarray(abs(rows).max(axis=1).todense()).ravel() if rows.shape[0] else np.zeros(0)


class GalerkinModel:
    """With w = S x, and the equations tested by T: Tᵀ E S x' = Tᵀ F(S x, u).

    S lies on the constraint, and is orthonormal in the lumped mass matrix. T is S, put on the test
    constraint if that is another. New columns only border the reduced arrays, so every earlier model is
    still there as their leading part. `room` is the largest size to expect. All methods are collective.
    """

    def __init__(
        self, dynamics: Dynamics, watch: Stopwatch, room: int, *, single_precision: bool = False
    ) -> None:
        self.dynamics, self.watch, self._single = dynamics, watch, single_precision
        self.comm, self._layout = dynamics.comm, dynamics.velocity
        self.masses, self.stiffnesses = _row_sizes(dynamics.E), _row_sizes(dynamics.A)
        """The largest entry of each row of E, and of A."""
        # The pressure's share of the output is −Zᵀ F, so those test vectors come first in each block.
        first = np.zeros((self._layout.local_size, 0)) if dynamics.Z is None else -dynamics.Z
        self._output_tests = first.shape[1]
        blocks = 1 if dynamics.constraints.symmetric else 2
        self._columns = [Columns(len(first), self._output_tests + room) for _ in range(blocks)]
        for columns in self._columns:
            columns.append(first)
        self._matrices = [dynamics.E, dynamics.A, *dynamics.N]
        self._projected = np.zeros((len(self._matrices), self._output_tests, 0))
        self._tensor = np.zeros((self._output_tests, 0, 0))
        self._latest: ReducedModel | None = None

    @property
    def basis(self) -> np.ndarray:
        return self._columns[0].block[:, self._output_tests :]

    @property
    def _tests(self) -> np.ndarray:
        return self._columns[-1].block

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def bases(self) -> Bases:
        return self.basis, self._tests[:, self._output_tests :]

    def new_directions(self, candidates: np.ndarray, most: int) -> np.ndarray:
        """Up to `most` columns that may join the basis: the strongest of what it misses of `candidates`."""
        system, project = self.dynamics.system, self.dynamics.constraints.project_trial
        most = min(most, system.n_v - system.n_p - self.size)
        with self.watch.phase("orthogonalisation"):
            return new_directions(
                self._layout, self.basis, candidates, project, most, _DEPENDENT, self.masses
            )

    def restore(self, basis: np.ndarray, model: ReducedModel | None = None) -> None:
        """Start from an earlier basis. The tensor of its `model` is taken over if it fits this system."""
        H, count = self.dynamics.H, basis.shape[1]
        if H is not None and model is not None and model.H is not None:
            tensor = np.vstack([term for term in (model.CH, model.H) if term is not None]).reshape(
                -1, count, count
            )
            constraints, x = self.dynamics.constraints, np.random.default_rng(0).standard_normal(count)
            force = H.apply(basis @ x, basis @ x)
            expected = np.r_[
                self._layout.inner(self._tests, force),
                self._layout.inner(basis, constraints.project_test(force)),
            ]
            gap = np.linalg.norm(tensor @ x @ x - expected) if len(tensor) == len(expected) else np.inf
            if self.comm.bcast(bool(gap <= (1e-5 if self._single else 1e-10) * np.linalg.norm(expected))):
                self._append_columns(basis)
                self._tensor = tensor
                return
        for start in range(0, count, _COLUMNS_AT_ONCE):
            self.append(basis[:, start : start + _COLUMNS_AT_ONCE])

    def append(self, new: np.ndarray) -> None:
        """Add columns from `new_directions`."""
        H, count, old = self.dynamics.H, new.shape[1], self.size
        self._append_columns(new)
        if H is not None and count:
            with self.watch.phase("contractions"):
                by_trial, by_test = H.new_slices(
                    self._tests, self.basis, count, count, single_precision=self._single
                )
                self._tensor = T = np.pad(self._tensor, (0, count))
                T[:, old:], T[:, :, old:] = by_trial, by_trial.transpose(0, 2, 1)
                T[-count:, :old, :old] = by_test

    def _append_columns(self, new: np.ndarray) -> None:
        dynamics, count = self.dynamics, new.shape[1]
        if not count:
            return
        self._latest = None
        self._columns[0].append(new)
        if not dynamics.constraints.symmetric:
            self._columns[1].append(dynamics.constraints.project_test(new))
        with self.watch.phase("projection"):
            self._projected = np.pad(self._projected, ((0, 0), (0, count), (0, count)))
            pairs = [
                pair for pair in zip(self._projected, self._matrices, strict=True) if pair[1] is not None
            ]
            for start in range(0, len(pairs), 2):
                fill_borders(self._layout, pairs[start : start + 2], self._tests, self.basis, count)

    def model(self, size: int | None = None) -> ReducedModel:
        """The model on the first `size` columns, or on all, without its arrays of n_v rows."""
        if size in (None, self.size) and self._latest is not None:
            return self._latest
        dynamics, inner, size = self.dynamics, self._layout.inner, size or self.size
        rows = np.r_[self._output_tests : self._output_tests + size, : self._output_tests]
        E, A, *N = self._projected[:, rows, :size]
        terms: dict[str, np.ndarray] = {"B": inner(self._tests, dynamics.B)[rows]}
        if dynamics.H is not None:
            terms["H"] = self._tensor[rows, :size, :size].reshape(len(rows), -1)
        if N:
            terms["N"] = np.array(N)
        if dynamics.Buu is not None:
            terms["Buu"] = inner(self._tests, dynamics.Buu)[rows]
        x0 = None if dynamics.w0 is None else inner(self.basis, self.masses * dynamics.w0)[:size]
        model = model_from_terms(
            dynamics, E[:size], A[:size], inner(dynamics.Ct, self.basis)[:, :size], terms, x0
        )
        if size == self.size:
            self._latest = model
        return model

    def residuals(
        self, x: np.ndarray, slope: np.ndarray, u: np.ndarray, *, linear: bool = False
    ) -> np.ndarray:
        """F(S x, u) − E S x' for each column of x, x' and u, less the share that a pressure balances."""
        dynamics, residuals = self.dynamics, np.empty((self._layout.local_size, x.shape[1]))
        with self.watch.phase("residuals"):
            if dynamics.H is not None and not linear:
                dynamics.H.speed_up_columns(self._single and self._layout.size >= _COMPILED_FROM_UNKNOWNS)
            for start in range(0, x.shape[1], _COLUMNS_AT_ONCE):
                some = slice(start, start + _COLUMNS_AT_ONCE)
                w = np.ascontiguousarray(combined(self.basis, x[:, some]))
                force = dynamics.linear_force(w, u[:, some]) if linear else dynamics.force(w, u[:, some])
                force -= multiply(dynamics.E, combined(self.basis, slope[:, some]))
                residuals[:, some] = dynamics.constraints.project_test(force, _PRESSURE_LEFT * self._single)
        return residuals

    def _terms(self, w: np.ndarray) -> np.ndarray:
        """The terms of F as columns, at this state and for one mixture of the inputs."""
        dynamics, generator = self.dynamics, np.random.default_rng(0)
        terms = [multiply(matrix, w) for matrix in (dynamics.A, *dynamics.N) if matrix is not None]
        for block in (dynamics.B, dynamics.Buu):
            if block is not None:
                lengths = self._layout.column_norms(block)
                terms.append(
                    block @ (generator.standard_normal(len(lengths)) / np.where(lengths, lengths, 1))
                )
        return np.column_stack(terms if dynamics.H is None else [*terms, dynamics.H.apply(w, w)])

    def missed_forces(self) -> np.ndarray:
        """What the model misses of each term of F at a random state, as columns of unit length.

        A term is left out if that is rounding error in every row, which no choice of units changes. With
        no column left, the system never leaves the span of the basis.
        """
        dynamics, layout, (S, T) = self.dynamics, self._layout, self.bases
        x = np.random.default_rng(1).standard_normal(self.size)
        terms = self._terms(S @ x)
        slopes = inverse_mass(self.model().E) @ layout.inner(T, terms)
        missed = dynamics.constraints.project_test(terms - multiply(dynamics.E, S @ slopes))
        # Random signs undo the cancellation within a row, which leaves the size of its terms.
        sizes = sum(abs(self._terms(signs * (abs(S) @ abs(x)))) for signs in layout.probe(0, 2).T)
        sizes = sizes + self.masses[:, None] * (abs(S) @ abs(slopes))
        missed = missed[:, layout.column_norms(1.0 * (abs(missed) > _ROUNDING * sizes)) > 0]
        return missed / layout.column_norms(missed)

    def residual_weights(self, rate: float) -> np.ndarray:
        """About diag(σ E − A)^(−1/2), as a column. It makes a residual's norm that of the error it causes."""
        return (rate * self.masses + self.stiffnesses)[:, None] ** -0.5
