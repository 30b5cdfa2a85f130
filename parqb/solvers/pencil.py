"""The matrices of a family of shifted saddle-point problems."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from parqb.errors import InputError
from parqb.parallel.failure import together
from parqb.parallel.halo import Halo
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import destroyed_on_error, owned
from parqb.parallel.matrices import to_petsc, to_rows
from parqb.parallel.runtime import Comm, Mat, destroy


@dataclass(frozen=True)
class Pencil:
    """K(σ) = [σE − A, −A12; A21, 0], for real PETSc matrices. `A` may be None, and `pressure` empty."""

    E: Mat
    A: Mat | None
    A12: Mat
    A21: Mat
    velocity: Layout
    pressure: Layout
    smooth: np.ndarray | None = None
    """Where E is a Laplacian and not a mass matrix, this rank's part of the vector that it nearly cancels."""

    @property
    def comm(self) -> Comm:
        return self.velocity.comm

    @classmethod
    @contextmanager
    def unconstrained(
        cls, matrix: Mat, layout: Layout, smooth: np.ndarray | None = None
    ) -> Iterator["Pencil"]:
        """The pencil with K(1) = `matrix`."""
        nothing = Layout(layout.comm, 0)
        A12 = to_petsc(csr_matrix((layout.local_size, 0)), nothing)
        A21 = to_petsc(csr_matrix((0, layout.size)), layout)
        with owned(A12, A21):
            yield cls(matrix, None, A12, A21, layout, nothing, smooth)

    def copy_to(self, velocity: Layout, pressure: Layout) -> "Pencil":
        """A copy in the layouts of this rank's group. Collective over all groups; the caller destroys it."""
        velocity_rows = Halo(self.velocity, np.arange(velocity.start, velocity.stop))
        pressure_rows = Halo(self.pressure, np.arange(pressure.start, pressure.stop))

        cleanup = ExitStack()

        def copy(matrix: Mat, rows: Halo, columns: Layout) -> Mat:
            gathered = rows.gather_sparse(to_rows(matrix))
            # Only the smallest groups may overflow PETSc's indices.
            with together(self.comm, InputError):
                made = to_petsc(gathered, columns)
                cleanup.enter_context(destroyed_on_error(made))
            return made

        with cleanup:
            return Pencil(
                copy(self.E, velocity_rows, velocity),
                None if self.A is None else copy(self.A, velocity_rows, velocity),
                copy(self.A12, velocity_rows, pressure),
                copy(self.A21, pressure_rows, velocity),
                velocity,
                pressure,
            )

    def destroy(self) -> None:
        destroy(self.E, self.A, self.A12, self.A21)
