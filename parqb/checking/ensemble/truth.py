"""An ensemble of full runs as the truth, and the error that is measured on runs that were held out."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from parqb.checking.batches import InputBatch
from parqb.checking.covariances import square_root
from parqb.checking.cycle import cycle_of
from parqb.checking.ensemble.ensemble import Ensemble
from parqb.checking.ensemble.inputs import KINDS, RELEASED_BY
from parqb.checking.ensemble.passes import Record
from parqb.checking.measures import UNCERTAINTY_SHARE, RangeError
from parqb.checking.responses import Error, Responses
from parqb.checking.truth import Covariances, Kept, RangeTruth, projected
from parqb.checking.worst_input import Rival
from parqb.linearised.bases import Bases
from parqb.linearised.projection import petrov_galerkin
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.timing import Stopwatch
from parqb.rom.model import ReducedModel
from parqb.rom.quadratic_form import QuadraticForm
from parqb.rom.validity import Extent

FIRST_DRAWS, CHECK_DRAWS, VARIATIONS = 3 * KINDS, 4 * KINDS, 2 * KINDS
"""The runs of a batch: the first one, after the corners; a check; and those near the inputs that failed."""
_MOST_PARENTS, _FREE_RUNS = 4, 5
_NEGLIGIBLE = 1e-12
_PILOT_ORDER, _RECORDED_TIME_SHARE = 32, 0.2
_OUTLIER = 10.0
"""However weak its outputs are, no run's states count more than this many times the median run's."""


def _state_root(x: np.ndarray, energies: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A root of the covariance of the coefficients x, with each run scaled by the size of its outputs."""
    norms, sound = np.sqrt((x.astype(float) ** 2 @ energies).sum(axis=1)), np.isfinite(sizes)
    if not (sound & (norms > 0)).any():
        return np.zeros((x.shape[2], 0))
    sizes = np.maximum(sizes, norms / (_OUTLIER * np.median((norms / sizes)[sound & (norms > 0)])))
    rows = (x[sound] / sizes[sound, None, None]).reshape(-1, x.shape[2])
    return square_root(rows.T @ rows)


def _halves(product: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, Σ and Z of the product's leading singular triplets, with signs that do not depend on rounding."""
    if not product.any():
        return product[:, :0], np.zeros(0), product.T[:, :0]
    left, values, right = np.linalg.svd(product, full_matrices=False)
    rank = min(np.count_nonzero(values > _NEGLIGIBLE * values[0]), most)
    return left[:, :rank], values[:rank], right[:rank].T


class EnsembleTruth(RangeTruth):
    """Its coordinates are the leading balanced ones of the training runs, up to `most`.

    With the factors X and L of the covariances of the states and the adjoints, and Lᵀ E X = U Σ Zᵀ,

        V = X Z Σ^(−1/2),        W = L U Σ^(−1/2),        x = Wᵀ E w.

    This is covariance balancing (Otto, Padovan and Rowley, SIAM J. Sci. Comput. 45, 2023) at full size.
    With L = X instead, the coordinates are those of the POD modes, and models are Galerkin projections.
    """

    name = "full"

    def __init__(
        self, ensemble: Ensemble, most: int, watch: Stopwatch, keep: Callable[[], Kept | None]
    ) -> None:
        self.ensemble, self.draws, self._dynamics = ensemble, ensemble.draws, ensemble.dynamics
        self._most, self._watch, self._keep = most, watch, keep
        self._values, self.galerkin = np.zeros(0), False
        self._whole: ReducedModel | None = None
        self.recorded: Responses | None = None
        """The pieces of the user's runs, which are among the training runs too."""

    @property
    def order(self) -> int:
        return len(self._values)

    def refine(
        self, aim: Callable[[], float], hard: Responses | None = None, suspects: Sequence[list[float]] = ()
    ) -> None:
        """Train on the first batch. Or on the one that was held out, on variations of its `hard` runs, and on
        the inputs at the points `suspects`."""
        ensemble, inputs = self.ensemble, self.ensemble.inputs
        with self._watch.phase("full_runs"):
            ensemble.replay_recordings()
        if hard is not None:
            ensemble.join()
            numbers = self._numbers_ending_with(suspects, VARIATIONS)
            varied = numbers[: len(numbers) - len(suspects)]
            inputs.parents.update(zip(varied, cycle(hard.inputs.numbers)))
            ensemble.begin(numbers, trains=True)
        elif ensemble.training is None and ensemble.recent is None:
            points = inputs.biased_points(self.draws.seed)[:FIRST_DRAWS]
            ensemble.begin(self._numbers_ending_with(points, inputs.corners + FIRST_DRAWS), trains=True)
        if ensemble.trains:
            ensemble.finish()
        training, adjoints = ensemble.with_recordings()
        with self._watch.phase("balancing"):
            self._balance(training, adjoints)

    def _numbers_ending_with(self, points: Sequence[list[float]], count: int) -> list[int]:
        numbers = self.ensemble.next_numbers(count)
        self.draws.inputs.points.update(zip(numbers[count - len(points) :], points, strict=True))
        return numbers

    def change_coordinates(self) -> None:
        """From the balanced ones to those of the POD modes, or back."""
        self.galerkin = not self.galerkin
        self._balance(*self.ensemble.with_recordings())

    def _balanced(self, X: np.ndarray, L: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V Σ^(1/2) and W Σ^(1/2), which are factors of the same kind."""
        product = (
            self._dynamics.velocity.inner(L, multiply(self._dynamics.E, X))
            if X.shape[1]
            else np.zeros((L.shape[1], 0))
        )
        left, self._values, right = on_root(self.draws.comm, partial(_halves, product, self._most))
        return X @ right, L @ left

    def _balance(self, training: Record, adjoints: np.ndarray) -> None:
        constraints, energies = (
            self._dynamics.constraints,
            self._dynamics.velocity.column_norms(training.factor) ** 2,
        )
        sizes = self.ensemble.responses(training).sizes
        root = on_root(self.draws.comm, partial(_state_root, training.x, energies, sizes))
        X = training.factor @ root
        X, L = self._balanced(X, X if self.galerkin else adjoints)
        if self.order:  # Loose solves leave the snapshots a little off their constraints.
            X, L = self._balanced(constraints.project_trial(X), constraints.project_test(L))
        self._V, self._W, self._whole = X / np.sqrt(self._values), L / np.sqrt(self._values), None
        self.training = self._responses(training)
        self.recorded = None if self.ensemble.recorded is None else self._responses(self.ensemble.recorded)

    def _responses(self, record: Record) -> Responses:
        dynamics = self._dynamics
        weighted = multiply(dynamics.E, self._W, transpose=True) if self.order else self._W
        return self.ensemble.responses(record, dynamics.velocity.inner(record.factor, weighted))

    def unseen_inputs(self, search: Callable[[], np.ndarray]) -> InputBatch:
        """Inputs that have had no part in the training runs. The last are those that `search` finds."""
        if (held_out := self.ensemble.recent) is not None:
            return self.draws.batch(held_out.numbers, corners=False)
        return self.draws.batch(self._numbers_ending_with(search().tolist(), CHECK_DRAWS), corners=False)

    def respond(self, inputs: InputBatch) -> Responses:
        ensemble = self.ensemble
        if ensemble.recent is None or ensemble.recent.numbers != inputs.numbers:
            ensemble.begin(inputs.numbers, trains=False)
        ensemble.finish()
        assert ensemble.recent is not None
        return self._responses(ensemble.recent)

    def covariances(self, inputs: InputBatch | None) -> Covariances:
        """Those of the training runs, whatever the `inputs`."""
        root = np.diag(np.sqrt(self._values))
        return Covariances(root, np.eye(self.order) if self.galerkin else root, self.training)

    def project(self, V: np.ndarray, W: np.ndarray) -> ReducedModel:
        identity = np.eye(V.shape[1])
        with self._watch.phase("contractions"):
            return projected(petrov_galerkin(self._dynamics, self.lift(V, W)), identity, identity)

    def whole(self) -> ReducedModel:
        self._whole = self._whole or super().whole()
        return self._whole

    def lift(self, V: np.ndarray, W: np.ndarray) -> Bases:
        return self._V[:, : len(V)] @ V, self._W[:, : len(W)] @ W

    def to_keep(self) -> Kept | None:
        return self._keep()


class HeldOutError(RangeError):
    """A model is chosen on the training runs, and then `confirm` measures it on runs that it has not seen.

    The user's recorded runs cannot be drawn anew. They train the model, and count in its error too.
    """

    margin, _most_resonances = 0.95, 4
    truth: EnsembleTruth
    _hard: Responses | None = None
    _tests: np.ndarray | None = None

    def settle(self, aim: Callable[[], float]) -> bool:
        """After `confirm`, this trains on the runs that failed."""
        self.truth.refine(aim, self._hard, self.suspects(VARIATIONS // 2, 0.3))
        self._resolve_recorded_inputs(aim())
        return self._judged_by(self.truth.training) <= UNCERTAINTY_SHARE * aim()

    def change_coordinates(self) -> None:
        self.truth.change_coordinates()
        self._judged_by(self.truth.training)

    def _resolve_recorded_inputs(self, aim: float) -> None:
        """A feedback's jumps and kinks may need shorter steps of the small models than any draw does."""
        truth, draws = self.truth, self.draws
        if truth.recorded is None or not truth.order:
            return
        basis, usual = np.eye(truth.order, min(truth.order, _PILOT_ORDER)), draws.time_error
        stretches, pilot = (
            truth.recorded.posed_to(basis).inputs,
            QuadraticForm.of(truth.project(basis, basis)),
        )
        if np.isfinite(draws.simulate_stably(stretches, pilot).y).all():
            draws.time_error = _RECORDED_TIME_SHARE * aim
            draws.resolve(stretches, pilot, check=True)
            draws.time_error = usual

    def _judged_by(self, runs: Responses) -> float:
        self.checks, self.uncertainty = runs, float(runs.uncertainties.max())
        return self.uncertainty

    def confirm(self, model: ReducedModel, tests: np.ndarray | None, rival: Rival, aim: float) -> Error:
        form = QuadraticForm.of(model)
        unseen = self.truth.respond(self.truth.unseen_inputs(lambda: self._searched(form, rival)))
        self._judged_by(unseen)
        posed = unseen.posed_to(tests)
        answers = self.draws.resolve(posed.inputs, form, check=True)
        near = self._worst_draws(posed, answers, _MOST_PARENTS, aim)
        self._hard = unseen.of_draws(self.draws.batch(near, corners=False))
        error, self._tests = self.worst(posed, answers), tests
        if self.truth.recorded is None:
            return error
        self.uncertainty = max(self.uncertainty, float(self.truth.recorded.uncertainties.max()))
        posed = self.truth.recorded.posed_to(tests)
        seen = self.worst(posed, self.draws.simulate(posed.inputs, QuadraticForm.of(model)))
        return Error(max(error.score, seen.score), np.maximum(error.outputs, seen.outputs))

    def extent(self, model: ReducedModel) -> Extent:
        """With the states of the recorded runs, if the model was confirmed."""
        extent, recorded, tests = super().extent(model), self.truth.recorded, self._tests
        if recorded is not None and tests is not None and tests.shape[1] == model.order:
            sizes = abs(recorded.z[:, :, : len(tests)] @ tests).max(axis=(0, 1))
            extent["states"] = self.draws.comm.bcast(np.maximum(extent["states"], sizes).tolist())
        return extent

    def _poles(self, rival: Rival) -> np.ndarray:
        return on_root(self.draws.comm, lambda: np.linalg.eigvals(rival.form.A))

    def free_cycles(self, model: ReducedModel, guess: float) -> dict[str, Any]:
        """Near the frequency `guess`: of the flow in a run that was released, and of the model after it."""
        runs, draws, inputs, form = (
            self.checks,
            self.draws,
            self.truth.ensemble.inputs,
            QuadraticForm.of(model),
        )
        batch = draws.batch([next(filter(inputs.is_released, runs.inputs.numbers))], corners=False)
        y = runs.of_draws(batch).y[0, math.ceil(RELEASED_BY * draws.intervals) :]
        x = draws.simulate(batch, form).z[0, -1, : form.order]

        def both() -> dict[str, Any]:
            free = draws.free_outputs(form, x, _FREE_RUNS * draws.intervals)
            return {
                whose: cycle_of(outputs, batch.interval, guess)
                for whose, outputs in (("flow", y), ("model", free))
            }

        return on_root(draws.comm, both)
