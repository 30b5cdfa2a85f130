"""The system that the iteration approximates, and its reduced iterates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqb.linearised.bases import Bases, dual_basis
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.timing import Stopwatch
from parqb.reducers.tqb_irka.modes import Modes, diagonalise


@dataclass
class Iterate:
    """A reduced model with Ê = I, the same on every rank. `N` is m × r × r, and `H` is r × r × r."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    N: np.ndarray | None
    modes: Modes
    form_H: Callable[[], np.ndarray | None]
    bases: Bases | None = None

    @cached_property
    def H(self) -> np.ndarray | None:
        """Formed on first use, by all ranks together: many iterates are wanted only for their poles."""
        return self.form_H()


class Target:
    """The dynamics as TQB-IRKA sees them: A − discount · E, with the input scaled by γ.

    Scaling the input is scaling H and N_k. The products u ⊗ u, and an initial state as an impulse, join B
    as further inputs.
    """

    def __init__(self, dynamics: Dynamics, watch: Stopwatch, input_scale: float = 1.0, discount: float = 0.0):
        self.dynamics, self.watch = dynamics, watch
        self.comm, self.velocity = dynamics.comm, dynamics.velocity
        self.input_scale, self.discount = input_scale, discount
        inputs = [dynamics.B]
        if dynamics.Buu is not None:
            inputs.append(input_scale * dynamics.Buu)
        if dynamics.w0 is not None:
            inputs.append(multiply(dynamics.E, dynamics.w0)[:, None] / input_scale)
        self.B, self.Ct = np.hstack(inputs), dynamics.Ct
        self.linear = dynamics.H is None and not dynamics.N

    def project(self, bases: Bases) -> Iterate:
        """Steps 15 to 17 of Algorithm 3. Every rank sums over its own rows, and rank 0 finishes."""
        with self.watch.phase("projection"):
            dynamics, inner = self.dynamics, self.velocity.inner
            V, W = bases
            test = dual_basis(dynamics, bases)
            if test is None:
                # If Wᵀ E V is singular, fall back to a one-sided projection.
                EV = multiply(dynamics.E, V)
                W = dynamics.constraints.project_test(EV)
                test = W @ np.linalg.pinv(inner(W, EV)).T
            A = inner(test, multiply(dynamics.A, V)) - self.discount * np.eye(V.shape[1])
            N = self.input_scale * np.array([inner(test, multiply(matrix, V)) for matrix in dynamics.N])
            B, C = inner(test, self.B), inner(self.Ct, V)

        def form_H() -> np.ndarray | None:
            with self.watch.phase("contractions"):
                return None if dynamics.H is None else dynamics.H.project(self.input_scale * test, V)

        return Iterate(A, B, C, N if len(N) else None, self.modes(A), form_H, (V, W))

    def modes(self, A: np.ndarray) -> Modes:
        with self.watch.phase("small_matrices"):
            return on_root(self.comm, lambda: diagonalise(A))
