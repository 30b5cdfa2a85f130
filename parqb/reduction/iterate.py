"""The system that the iteration approximates, and its reduced iterates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.timing import Stopwatch
from parqb.preparation.dynamics import Dynamics
from parqb.reduction.modes import Modes, diagonalise

Bases = tuple[np.ndarray, np.ndarray]
"""This rank's rows of V and of W."""

_WORST_CONDITION = 1e13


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
            EV = multiply(dynamics.E, V)
            inverse = self._inverse(inner(W, EV))
            if inverse is None:
                # The two spaces miss each other. One-sided projection gives the iteration a way on.
                W = dynamics.constraints.project(EV, side=1)
                inverse = np.linalg.pinv(inner(W, EV))
            test = W @ inverse.T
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

    def _inverse(self, E: np.ndarray) -> np.ndarray | None:
        def invert() -> np.ndarray | None:
            try:
                inverse = np.linalg.inv(E)
            except np.linalg.LinAlgError:
                return None
            return inverse if np.linalg.norm(E, 1) * np.linalg.norm(inverse, 1) < _WORST_CONDITION else None

        return on_root(self.comm, invert)
