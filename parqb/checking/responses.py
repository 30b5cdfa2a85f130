"""The outputs of a batch of runs, and how far another model's are from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parqb.checking.batches import InputBatch
from parqb.rom.quadratic_form import stacked

_BEGUN = 0.4
"""A run has begun to move once its outputs have this share of their final norm."""


class Error(NamedTuple):
    """A model's relative error."""

    score: float
    """What must not exceed the smallest target: the error of all outputs, or the largest weighted one."""
    outputs: np.ndarray
    failure: str = "blows up"
    """Why it is infinite, if it is."""

    @classmethod
    def infinite(cls, outputs: int, failure: str = "unstable") -> "Error":
        return cls(np.inf, np.full(outputs, np.inf), failure)


def guarded_change(outputs: np.ndarray | float, x: np.ndarray, earlier_x: np.ndarray) -> np.ndarray:
    """The outputs' relative change, or a tenth of that of the states [..., time, state] if that is more.

    While the states still change much, outputs that agree may only not have been reached yet.
    """
    with np.errstate(all="ignore"):
        gap = x.copy()
        gap[..., : earlier_x.shape[-1]] -= earlier_x
        change, motion = (np.sqrt((block**2).sum(axis=(-2, -1))) for block in (gap, x - x[..., :1, :]))
        return np.fmax(outputs, np.where(motion > 0, 0.1 * change / motion, 0))


def _floored(sizes: np.ndarray) -> np.ndarray:
    """What does not move gets the size of a rounding error."""
    return np.maximum(sizes, max(1e-12 * np.nanmax(sizes, initial=0.0), 1e-150))


def _or_infinite(errors: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(errors), errors, np.inf)


@dataclass(frozen=True)
class Responses:
    """The same on every rank. Arrays are [run, time, …], and NaN after a blow-up."""

    inputs: InputBatch
    z: np.ndarray
    """(x, u, 1)."""
    y: np.ndarray
    """Less y0, and zero after a run's end."""
    running: np.ndarray
    """Whether the run has not ended yet."""
    uncertainties: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Where these runs stand for the truth, an estimate of each one's own relative error."""
    steady: np.ndarray | float = 0.0
    """y at rest, which only a parameter moves."""
    inherited_sizes: np.ndarray | None = None
    """For stretches, `output_sizes` at the root mean square of their whole runs."""

    @classmethod
    def of_states(
        cls, inputs: InputBatch, x: np.ndarray, outputs: Callable[[np.ndarray], np.ndarray]
    ) -> "Responses":
        """`outputs` gives y − y0 − Ddot u' for z."""
        z = stacked(x, inputs.values(1))
        at_rest = z[:, :1].copy()
        at_rest[:, :, x.shape[2] : -2] = 0
        with np.errstate(all="ignore"):
            y = np.where(inputs.running[:, :, None], outputs(z) + inputs.rate_terms, 0)
            steady = outputs(at_rest) if inputs.parametric else 0.0
        return cls(inputs, z, np.where(abs(y) < 1e100, y, np.nan), inputs.running, steady=steady)

    def _motion(self, origin: np.ndarray | float) -> np.ndarray:
        return (self.y - origin) * self.running[:, :, None]

    @cached_property
    def output_sizes(self) -> np.ndarray:
        """‖y − y_steady‖, as [run, output]."""
        if self.inherited_sizes is not None:
            return self.inherited_sizes
        sizes = np.linalg.norm(self._motion(self.steady), axis=1)
        for run, size in self.inputs.recorded.items():
            sizes[run] = size * np.sqrt(self.running[run].sum())
        return _floored(sizes)

    @cached_property
    def scales(self) -> np.ndarray:
        """What makes the differences of each run's outputs relative, as [run, output]."""
        weights, horizon, _ = self.inputs.criterion
        if weights is not None:
            return weights / self.output_sizes
        if horizon is None:
            sizes = _floored(np.linalg.norm(self._motion(self.y[:, :1]), axis=(1, 2)))
        else:
            sizes = np.linalg.norm(self.output_sizes, axis=1)
        return np.broadcast_to(1 / sizes[:, None], self.output_sizes.shape)

    @cached_property
    def sizes(self) -> np.ndarray:
        """One size for each run's outputs. `scales` times it is each output's emphasis, which is about 1."""
        finite = self.scales[np.isfinite(self.scales).all(axis=1)]
        typical = np.median(finite, axis=0) if len(finite) else np.ones(1)
        return 1 / np.sqrt(np.mean((self.scales / typical) ** 2, axis=1)) / typical.min()

    def errors(self, other: "Responses") -> np.ndarray:
        """Each run's score for the other's outputs. It is infinite if either blew up."""
        gaps = np.linalg.norm(self.y - other.y, axis=1) * self.scales
        together = self.inputs.criterion.weights is None
        return _or_infinite(np.linalg.norm(gaps, axis=1) if together else gaps.max(axis=1))

    def changes(self, earlier: "Responses", order: int) -> np.ndarray:
        """`errors` against an earlier reference, where this one has the given order."""
        rest = self.z.shape[2] - order
        x, earlier_x = (
            np.where(self.running[:, :, None], z[:, :, :-rest], z[:, :1, :-rest]) for z in (self.z, earlier.z)
        )
        return guarded_change(self.errors(earlier), x, earlier_x)

    def _at_early_ends(self, gaps: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """The largest ratio of norms that a run would show if it ended once it has begun to move."""
        gaps, sizes = (np.sqrt(np.cumsum(y**2, axis=1)) for y in (gaps, motion))
        early = np.cumsum(self.running, axis=1) < self.running.sum(axis=1, keepdims=True) / 4
        moving = (sizes >= _BEGUN * _floored(sizes[:, -1:])) & ~early[:, :, None]
        return np.nan_to_num(gaps / np.where(moving, sizes, np.inf)).max(axis=1)

    def worst_errors(self, other: "Responses") -> tuple[np.ndarray, np.ndarray]:
        """The scores, and the errors as [run, output]. Whole runs are also judged as if they ended early."""
        (weights, horizon, _), gaps = self.inputs.criterion, self.y - other.y
        scores, outputs = self.errors(other), _or_infinite(np.linalg.norm(gaps, axis=1) / self.output_sizes)
        if horizon is not None:
            return scores, outputs
        outputs = np.maximum(outputs, self._at_early_ends(gaps, self._motion(self.steady)))
        if weights is not None:
            return (weights * outputs).max(axis=1), outputs
        gaps, motion = (np.linalg.norm(y, axis=2, keepdims=True) for y in (gaps, self._motion(self.y[:, :1])))
        return np.maximum(scores, self._at_early_ends(gaps, motion)[:, 0]), outputs

    def of_draws(self, inputs: InputBatch) -> "Responses":
        """The runs under these inputs, which must be among its own."""
        runs = [self.inputs.numbers.index(number) for number in inputs.numbers]
        steady = self.steady[runs] if isinstance(self.steady, np.ndarray) else self.steady
        return Responses(inputs, self.z[runs], self.y[runs], self.running[runs], steady=steady)

    def posed_to(self, tests: np.ndarray | None) -> "Responses":
        """What a model with the test basis `tests` must follow: these runs, or each stretch as a run."""
        if (places := self.inputs.stretches) is None:
            return self
        assert tests is not None
        inputs = self.inputs.in_stretches(self.z[:, places[:, 0], : len(tests)] @ tests)
        y, count = self.y[:, places].reshape(*inputs.running.shape, -1), len(places)
        shares = np.minimum(places.shape[1] / self.running.sum(axis=1, keepdims=True), 1)
        sizes = np.repeat(self.output_sizes * np.sqrt(shares), count, axis=0)
        return Responses(inputs, y[:, :, :0], y, inputs.running, self.uncertainties.repeat(count), 0.0, sizes)
