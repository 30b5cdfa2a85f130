"""The matrices of a family of shifted saddle-point problems."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from parqb.parallel.groups import Groups
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import owned
from parqb.parallel.matrices import to_petsc
from parqb.parallel.runtime import Comm, Mat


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
    large: bool = False
    """Whether it serves work that repays compiled kernels, whatever its own size."""

    @property
    def comm(self) -> Comm:
        return self.velocity.comm

    @classmethod
    @contextmanager
    def unconstrained(
        cls, matrix: Mat, layout: Layout, smooth: np.ndarray | None = None, large: bool = False
    ) -> Iterator["Pencil"]:
        """The pencil with K(1) = `matrix`."""
        nothing = Layout(layout.comm, 0)
        A12 = to_petsc(csr_matrix((layout.local_size, 0)), nothing)
        A21 = to_petsc(csr_matrix((0, layout.size)), layout)
        with owned(A12, A21):
            yield cls(matrix, None, A12, A21, layout, nothing, smooth, large)

    def copy_to(self, groups: Groups) -> "Pencil":
        """A copy on this rank's group, whose matrices the groups own. Collective over all groups."""
        velocity, pressure = self.velocity, self.pressure
        return Pencil(
            groups.matrix(self.E, velocity, velocity),
            None if self.A is None else groups.matrix(self.A, velocity, velocity),
            groups.matrix(self.A12, velocity, pressure),
            groups.matrix(self.A21, pressure, velocity),
            groups.layout(velocity),
            groups.layout(pressure),
        )
