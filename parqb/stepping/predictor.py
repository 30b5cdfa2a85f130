"""First guesses for the implicit stages of a step, good enough that one correction often ends Newton."""

from collections.abc import Callable

import numpy as np

MAX_DEGREE = 4
# Corrections never remove a guess's violation of a constraint, and extrapolation makes that rounding error
# grow like a power of the step count. Starting afresh now and then keeps it negligible.
STEPS_BETWEEN_RESTARTS = 32


class StagePredictor:
    """Extrapolates each stage's slope Z_i / h from the same stage of earlier steps.

    A stage's own error varies smoothly from step to step, so the low stage order does not limit the guess.
    What the earlier stages of a step missed by then corrects the later ones.
    """

    def __init__(self, nodes: np.ndarray, rows: int, norm: Callable[[np.ndarray], float]) -> None:
        self.nodes = nodes
        self.rows = rows
        self.norm = norm
        self.miss_weights = [_weights_through_origin(nodes[:i], nodes[i]) for i in range(len(nodes))]
        self.forget()

    def forget(self) -> None:
        # Newton's form of the interpolant, the latest step first; each entry has one row for each stage.
        self.centres: list[np.ndarray] = []
        self.differences: list[np.ndarray] = []
        self.steps = 0

    def begin_step(self, t: float, length: float) -> None:
        self.length = length
        self.centre = (t + self.nodes * length / 2)[:, None]
        self.increments: list[np.ndarray] = []
        self.extrapolated = np.zeros((len(self.nodes), self.rows))
        factor = np.full_like(self.centre, length)
        previous = np.inf
        for degree, (centre, difference) in enumerate(zip(self.centres, self.differences, strict=True)):
            term = factor * difference
            size = self.norm(term[-1])
            # Terms stop shrinking where the solution is not smooth. The first may be small by chance.
            if degree >= 2 and not size < previous:
                # Coming back to these terms later would let a constraint's error grow exponentially.
                del self.centres[degree:], self.differences[degree:]
                break
            self.extrapolated = self.extrapolated + term
            factor = factor * (self.centre - centre)
            previous = size

    def guess(self) -> np.ndarray:
        """The increment expected of the next stage."""
        stage = len(self.increments)
        guess = self.extrapolated[stage]
        for earlier, weight in enumerate(self.miss_weights[stage]):
            guess = guess + weight * (self.increments[earlier] - self.extrapolated[earlier])
        return guess

    def record(self, increment: np.ndarray) -> None:
        self.increments.append(increment)

    def end_step(self) -> None:
        self.steps += 1
        if self.steps == STEPS_BETWEEN_RESTARTS:
            self.forget()
            return
        differences = [np.array(self.increments) / self.length]
        for centre, older in zip(self.centres[:MAX_DEGREE], self.differences, strict=False):
            differences.append((differences[-1] - older) / (self.centre - centre))
        self.centres = [self.centre, *self.centres[:MAX_DEGREE]]
        self.differences = differences


def _weights_through_origin(nodes: np.ndarray, target: float) -> np.ndarray:
    """Weights that give p(target) from p(nodes), for the lowest-degree polynomial with p(0) = 0."""
    if len(nodes) == 0:
        return nodes
    powers = np.arange(1, len(nodes) + 1)
    return np.linalg.solve(nodes ** powers[:, None], target**powers)
