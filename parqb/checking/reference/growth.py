"""Growing the reference model from its own residuals, round by round."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from parqb.checking.reference.galerkin import GalerkinModel
from parqb.errors import InputError, SolverError
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.matrices import multiply, real_span
from parqb.parallel.messenger import Messenger
from parqb.parallel.stopping import Interrupted, StopRequest
from parqb.solvers.farm import Farm

_ORDER_LIMIT, _NO_PROGRESS, _SLOW_PROGRESS = HOPELESS = (
    "the largest reference order",
    "a lack of progress",
    "slow progress",
)
"""Reasons to stop that more time or memory would not remove."""

_SINGLE_PRECISION_FROM_ERROR = 1e-4
_LOOSE, _LOOSE_IF_LINEAR = 3e-2, 1e-2
"""The relative residual of a solve, and of one for a linear system, whose rounds gain more.

What it misses is part of the next round's residual.
"""
_SHIFT_RATIO = 5.0
_SATURATED = 1.6
"""If a step to the next shift raises the response by less than this, the slowest pole has been passed."""
_MOST_START_SHIFTS, _INVERSE_ITERATIONS = 10, 4
_LEAST_ORDER, _MOST_ORDER, _MOST_LINEAR_ORDER = 16, 260, 600
"""Beyond these, the dense work of a round takes minutes."""
_TENSOR_COPIES = 6
_PATIENCE = 6
"""Growth is given up if this many rounds do not halve the change."""
_LINEAR_PLATEAU = 1e-4
"""Above this change a linear reference goes on: it gains little until it holds every lightly damped mode."""
_PACE_ROUNDS, _ROUND_GROWTH, _OPTIMISM = 5, 1.2, 1.3
_JUDGED_FROM_ORDER = (50, 85)
"""With the direct solver, and with Krylov solves, for which full runs are far dearer."""


class Corrections(NamedTuple):
    """Right-hand sides, each as large as it is important, and the shift to solve each with."""

    block: np.ndarray
    shifts: np.ndarray


class Probe(Protocol):
    """Drives the model with the inputs in question. Its methods are collective."""

    def change(self, galerkin: GalerkinModel, sizes: list[int]) -> float:
        """Run the model, and return how much its outputs differ from those of the rounds before."""

    def corrections(self, galerkin: GalerkinModel, count: int) -> Corrections:
        """From the residuals of that run: enough to find `count` new directions."""


@dataclass
class GrowthRecord:
    sizes: list[int] = field(default_factory=list)
    """The order after each round."""
    changes: list[float] = field(default_factory=list)
    """What the probe measured at the last of these orders, up to `measured_size`."""
    measured_size: int = 0
    inherited_size: int = 0
    """The order that was taken from a file. Its rounds served other inputs, and prove nothing for these."""
    exact: bool = False
    """Whether it spans all states, or all that the system can reach."""


def six_digits_will_do(solver: str, error: float) -> bool:
    """Whether a tensor with six digits will do. Only exact solves make a run reproducible beyond that."""
    return solver != "direct" and error >= _SINGLE_PRECISION_FROM_ERROR


def identity(size: int) -> np.ndarray:
    """A read-only identity matrix, in the memory of two of its rows. A linear system may have many inputs."""
    return np.lib.stride_tricks.sliding_window_view(np.eye(1, 2 * size - 1, size - 1)[0], size)[::-1]


def vectors_held(order: int) -> int:
    """Real vectors of length n_v at the peak of a round: the basis, its rows by cells, and the residuals."""
    return 3 * order + 80


def largest_order(dynamics: Dynamics, spare_bytes: float) -> tuple[int, str]:
    """The most columns that the reference may have, given this many bytes on each rank, and what says so."""
    limit = _MOST_LINEAR_ORDER if dynamics.is_linear else _MOST_ORDER
    rows = max(dynamics.velocity.counts)
    copies = _TENSOR_COPIES * (limit == _MOST_ORDER)
    fitting = (n for n in range(limit + 1) if 8 * (rows * vectors_held(n) + copies * n**3) <= spare_bytes)
    most = max([_LEAST_ORDER, *fitting])
    return most, "the memory limit" if most < limit else _ORDER_LIMIT


class Reference:
    """A Galerkin model, with the means to improve it. `most` is the largest order, and why it is that.

    An `impatient` one gives up as soon as its pace shows that it will not settle.
    """

    def __init__(
        self,
        galerkin: GalerkinModel,
        farm: Farm,
        stop: StopRequest,
        tell: Messenger,
        most: tuple[int, str],
        *,
        impatient: bool = False,
    ) -> None:
        self._impatient = impatient
        self.galerkin, self._farm, self._stop, self._tell, self._most = galerkin, farm, stop, tell, most
        self.record = GrowthRecord()
        self.stopped_by: str | None = None
        """What ended the growth before its tolerance was met."""
        self._round_seconds = 0.0
        self.missing_modes = np.zeros(0, complex)
        """Eigenvalues whose vectors the next round takes in. A weakly driven mode leaves almost no residual
        until it resonates, which it cannot do outside the basis."""

    def _solved(self, corrections: Corrections) -> np.ndarray:
        tolerance = _LOOSE_IF_LINEAR if self.galerkin.dynamics.is_linear else _LOOSE
        solutions = self._farm.solve_block(corrections.shifts, corrections.block, tolerance=tolerance)
        return real_span(solutions, corrections.shifts)

    def _take_in_modes(self) -> None:
        """By inverse iteration."""
        dynamics, values = self.galerkin.dynamics, self.missing_modes
        layout, shifts = dynamics.velocity, values + np.maximum(0.2 * abs(values.real), 1e-4 * values.imag)
        X = layout.distribute(np.random.default_rng(0).standard_normal((layout.size, 1))) + 0 * values
        for _ in range(_INVERSE_ITERATIONS):
            X = self._farm.solve_block(
                shifts, multiply(dynamics.E, X.real) + 1j * multiply(dynamics.E, X.imag)
            )
            X /= layout.column_norms(abs(X))
        room = min(2 * len(values), self._most[0] - self.galerkin.size)
        self.galerkin.append(self.galerkin.new_directions(real_span(X, shifts), room))
        self.missing_modes = values[:0]

    def _input_rate(self) -> float:
        """How fast the flow answers an impulse at first."""
        galerkin, dynamics = self.galerkin, self.galerkin.dynamics
        kicks = dynamics.constraints.project_trial(
            dynamics.constraints.project_test(dynamics.B) / galerkin.masses[:, None]
        )
        if dynamics.velocity.norm(kicks) <= 1e-12 * dynamics.velocity.norm(
            dynamics.B / galerkin.masses[:, None]
        ):
            if dynamics.w0 is None:
                raise InputError(
                    "the inputs do not move the flow: B1 and B2 are zero, or the pressure absorbs them"
                )
            kicks = dynamics.w0[:, None]
        drift = dynamics.constraints.project_test(multiply(dynamics.A, kicks))
        rate = dynamics.velocity.norm(drift) / dynamics.velocity.norm(multiply(dynamics.E, kicks))
        return dynamics.without_outliers(rate or 1.0)

    def _response(self, shift: float) -> np.ndarray:
        if not self.galerkin.size:
            return np.zeros((0, self.galerkin.dynamics.B.shape[1]))
        model = self.galerkin.model()
        return np.linalg.lstsq(shift * model.E - model.A, model.B, rcond=None)[0]

    def start(self, slowest: float = 0.0, fastest: float = np.inf) -> None:
        """Interpolate the linear response at real shifts, from the inputs' own rate down to the slowest pole.

        The shifts stay between the two rates that are given.
        """
        galerkin, dynamics = self.galerkin, self.galerkin.dynamics
        inputs = dynamics.B.shape[1]
        if dynamics.w0 is not None:
            galerkin.append(galerkin.new_directions(dynamics.w0[:, None], 1))
        # An odd factor keeps the shifts off the round numbers that made-up systems have as eigenvalues.
        shift = 0.937 * max(min(self._input_rate(), fastest), slowest)
        scales = dynamics.velocity.column_norms(dynamics.B)
        scales[scales == 0] = 1
        for count in range(_MOST_START_SHIFTS):
            x = self._response(shift)
            block = galerkin.residuals(x, shift * x, identity(inputs), linear=True) / scales
            solutions = self._solved(Corrections(block, np.full(inputs, shift + 0j)))
            galerkin.append(galerkin.new_directions(solutions, inputs))
            last, before = (np.linalg.norm(self._response(s)) for s in (shift, _SHIFT_RATIO * shift))
            if galerkin.comm.bcast(bool(shift < 2 * slowest or (count and last <= _SATURATED * before))):
                break
            shift /= _SHIFT_RATIO
        self.record.sizes.append(galerkin.size)

    def _obstacle(self, settled: Callable[[float], bool]) -> str | None:
        changes = self.record.changes
        if self.galerkin.size >= self._most[0]:
            return self._most[1]
        if self.galerkin.dynamics.is_linear and _LINEAR_PLATEAU < min(changes, default=np.inf) < np.inf:
            return None
        earlier = min(changes[:-_PATIENCE], default=np.inf)
        if len(changes) > _PATIENCE + 3 and not min(changes[-_PATIENCE:]) < earlier / 2:
            return _NO_PROGRESS
        return _SLOW_PROGRESS if self._impatient and self._is_too_slow(settled) else None

    def _is_too_slow(self, settled: Callable[[float], bool]) -> bool:
        """Whether it would not settle by the largest order, even at a better pace than that of late."""
        size, recent = self.galerkin.size, np.array(self.record.changes[-_PACE_ROUNDS:])
        if size < _JUDGED_FROM_ORDER[self.galerkin.dynamics.solver != "direct"] or len(recent) < _PACE_ROUNDS:
            return False
        if not np.isfinite(recent).all():
            return not np.isfinite(recent[1:]).any()
        slope = min(np.polyfit(np.arange(len(recent)), np.log(recent + 1e-300), 1)[0], 0.0)
        rounds = np.log(_MOST_ORDER / size) / np.log(_ROUND_GROWTH)
        hoped = float(recent.min() * np.exp(_OPTIMISM * slope * rounds))
        return self.galerkin.comm.bcast(bool(slope > -np.log(2) / 2)) and not self.galerkin.comm.bcast(
            bool(settled(hoped))
        )

    def grow(
        self,
        probe: Probe,
        settled: Callable[[float], bool],
        *,
        at_least_once: bool = False,
        after_round: Callable[[], None] = lambda: None,
    ) -> bool:
        """Add rounds until `settled` accepts the probe's change, and tell whether it did."""
        galerkin, record, watch = self.galerkin, self.record, self.galerkin.watch
        self.stopped_by = None
        while True:
            began = watch.elapsed()
            change = galerkin.comm.bcast(probe.change(galerkin, record.sizes))
            # One round may add only states that the outputs do not see yet.
            if len(record.sizes) < 3 or galerkin.size == record.inherited_size:
                change = np.inf
            if record.measured_size < galerkin.size:
                record.changes, record.measured_size = [*record.changes, change], galerkin.size
                news = f"outputs changed by {change:.1e}" if np.isfinite(change) else "no estimate yet"
                self._tell(f"reference of order {galerkin.size}: {news}")
            if record.exact or (
                not at_least_once and galerkin.comm.bcast(bool(np.isfinite(change) and settled(change)))
            ):
                return True
            self.stopped_by, at_least_once = self._obstacle(settled), False
            if self.stopped_by is not None:
                return False
            try:
                # Finishing a model takes about as long as a round or two.
                with self._stop.time_limited(self._round_seconds > 0):
                    self._stop.check(galerkin.comm, 4 * self._round_seconds)
                self._add_round(probe)
            except Interrupted as interruption:
                self.stopped_by = interruption.args[0]
                return False
            except SolverError as error:
                self.stopped_by = f"a failed solve: {error}"
                return False
            if galerkin.size == record.measured_size and not record.exact:
                self.stopped_by = _NO_PROGRESS
                return False
            after_round()
            self._round_seconds = watch.elapsed() - began

    def _add_round(self, probe: Probe) -> None:
        galerkin, record = self.galerkin, self.record
        # Rounds in proportion to the order each take about the same share off the error.
        pairs = 4 if galerkin.size == record.inherited_size else max(4, galerkin.size // 10)
        count = min(2 * pairs, self._most[0] - galerkin.size)
        corrections = probe.corrections(galerkin, count)
        before = galerkin.size
        if corrections.block.shape[1]:
            galerkin.append(galerkin.new_directions(self._solved(corrections), count))
        if len(self.missing_modes):
            self._take_in_modes()
        system = galerkin.dynamics.system
        if galerkin.size == before and corrections.block.shape[1] and galerkin.dynamics.solver != "direct":
            raise SolverError("the loose solves found no new direction")
        if galerkin.size == before < system.n_v - system.n_p:
            # The probe's residuals are small in norm, but that norm may hide states that matter.
            missed = galerkin.missed_forces()
            record.exact = not missed.shape[1]
            if not record.exact:
                shifts = np.full(missed.shape[1], 0.937 * self._input_rate() + 0j)
                galerkin.append(galerkin.new_directions(self._solved(Corrections(missed, shifts)), count))
        record.exact |= galerkin.size == system.n_v - system.n_p
        if galerkin.size > before:
            record.sizes.append(galerkin.size)
