"""The input of the model in a comparison, where a feedback is there to be shared or to be replayed."""

import copy
from collections.abc import Callable

import numpy as np

from parqb.errors import InputError
from parqb.stepping.forcing import Feedback, Forcing

_REMEDY = "Keep it in a callable object, which is copied, or reset it whenever t is the first of `times`"


class OwnLoop:
    """The model in a loop with a copy of the controller. Call its methods on rank 0, before the flow runs.

    `copy.deepcopy` does not copy what a function keeps in its closure or in global variables. Then a further
    copy no longer answers the first measurement as the model's did, and that is refused.
    """

    def __init__(self, flow: Forcing, feedback: Feedback | None, system: object) -> None:
        self._flow, self._feedback, self._system = flow, feedback, system

    def _copy(self) -> Forcing:
        try:
            twin = copy.deepcopy(self._feedback, {id(self._system): self._system})
        except Exception as error:
            raise InputError(
                f"`feedback` cannot be copied for the model's run ({error}). Wrap it in a function that "
                "resets it at the first of `times`, or give a `horizon`"
            ) from error
        return self._flow.with_feedback(twin)

    def forcing(self, start: float) -> Forcing:
        return self._copy()

    def check_unshared(self, times: np.ndarray, y: np.ndarray, u: np.ndarray) -> None:
        """For the outputs and the inputs of the model's run."""
        again, k = self._copy(), min(int(self._flow.wiring.ramps), len(times) - 1)
        again.feed_back(times, 0, y[0])
        if not np.allclose(again(times[k]), u[k], rtol=1e-9, atol=1e-9 * abs(u).max()):
            raise InputError(
                "`feedback` has a state, or noise, that the runs of the model and the system would share. "
                f"{_REMEDY}"
            )


class Replay:
    """The flow's feedback, which notes its answers, so that the model can be given the same input."""

    def __init__(self, feedback: Feedback) -> None:
        self._feedback, self._answers = feedback, dict[float, np.ndarray]()

    def __call__(self, t: float, y: np.ndarray) -> np.ndarray:
        self._answers[t] = np.array(self._feedback(t, y))
        return self._answers[t]

    def forcings(self, flow: Forcing, times: np.ndarray, outputs: int) -> Callable[[float], Forcing]:
        """For one of `times`, the flow's forcing on arriving there. Call this before the flow runs."""
        first = flow.with_feedback(lambda t, y: self._answers[t])

        def at(start: float) -> Forcing:
            forcing = copy.copy(first)
            for k in range(times.searchsorted(start)):
                forcing.feed_back(times, k, np.zeros(outputs))
            return forcing

        return at
