"""A small model's worst error against the truth, over a range of inputs."""

from collections.abc import Callable, Sequence

import numpy as np

from parqb.checking.h2_error import H2Error
from parqb.checking.responses import Error, Responses
from parqb.checking.truth import RangeTruth
from parqb.checking.worst_input import Rival, grades, hardest_points, resonant_frequencies
from parqb.parallel.failure import on_root
from parqb.rom.model import ReducedModel
from parqb.rom.quadratic_form import QuadraticForm
from parqb.rom.validity import Extent

UNCERTAINTY_SHARE = 0.5
"""Errors add as squares, so an uncertainty of this share leaves the model 87% of that error."""
SENSITIVITY = "sensitive runs"
_CHECK_DRAWS = 40
"""The worst of n draws is exceeded by one input in n + 1, on average."""
_MOST_HARD = 8


class RangeError:
    """The worst relative output error over a range of inputs. Collective.

    A model is chosen by the range's corners, by draws, and by the inputs that earlier choices failed on.
    Then `confirm` measures it on new draws, and on the worst inputs that a search finds.
    """

    margin = 1.0
    """The share of the target that a model must reach by this measure."""
    checks: Responses
    """The truth's runs that judge a model, once it has settled."""
    _most_resonances, _climbs = 16, 4
    """How many inputs of a confirmation drive sharp modes, and how many are the ends of ascents."""

    def __init__(self, truth: RangeTruth, modes: Sequence[complex]) -> None:
        """`modes` are lightly damped eigenvalues of the system, as far as they are known."""
        self.truth, self.draws, self.uncertainty, self._modes = truth, truth.draws, np.inf, modes
        self.hard: list[int] = []
        """The draws on which earlier choices failed."""
        self._tried: list[tuple[float, list[float]]] = []
        """The points of the searches, each after the error that it showed against the rival."""
        self.is_unfinished = False
        """Whether a confirmation was cut short."""
        self._searches = 0

    def settle(self, aim: Callable[[], float]) -> bool:
        """Refine the truth until it can resolve the error `aim()`, and tell whether it then can."""
        if self._searches:  # The runs that a model has just failed on will choose the next.
            return self.uncertainty <= UNCERTAINTY_SHARE * aim()
        self.truth.refine(aim)
        return self._settle_on(lambda: self.draws.fresh_numbers(_CHECK_DRAWS), aim)

    def _settle_on(self, numbers: Callable[[], list[int]], aim: Callable[[], float]) -> bool:
        truth, draws = self.truth, self.draws
        while True:
            self.checks = truth.respond(draws.batch(numbers()))
            self.uncertainty = float(self.checks.uncertainties.max())
            if not draws.resolved:
                truth.stopped_by = (
                    SENSITIVITY if draws.sensitive else "stiffness that the time steps cannot follow"
                )
            settled = draws.resolved and self.uncertainty <= UNCERTAINTY_SHARE * aim()
            if settled or not truth.improvable:
                return settled
            truth.refine(aim, self.checks)

    def confirm(self, model: ReducedModel, tests: np.ndarray | None, rival: Rival, aim: float) -> Error:
        """Its error on inputs that had no part in choosing it. The truth may be refined for their sake."""
        form, draws, self.is_unfinished = QuadraticForm.of(model), self.draws, True
        found = draws.number_points(self._searched(form, rival))
        numbers = found + draws.fresh_numbers(_CHECK_DRAWS)
        self._settle_on(lambda: self.hard + numbers, lambda: aim)
        posed = self.checks.posed_to(tests)
        answers = draws.simulate(posed.inputs, form)
        self.is_unfinished = False
        self.hard += [n for n in self._worst_draws(posed, answers, _MOST_HARD, aim) if n in numbers]
        return self.worst(posed, answers)

    def _worst_draws(self, truth: Responses, model: Responses, most: int, target: float) -> list[int]:
        """Of the `checks`: the worst, and the next that come near the target or miss it."""
        scores = self.by_run(truth, model)[0].reshape(len(self.checks.y), -1).max(axis=1)
        level = min(self.margin * target, scores.max())
        worst = np.argsort(-scores, kind="stable")[:most]
        return [self.checks.inputs.numbers[run] for run in worst if scores[run] >= level]

    def _searched(self, form: QuadraticForm, rival: Rival) -> np.ndarray:
        """Points of the range: resonances, and where this model is furthest from its rival."""
        draws, inputs = self.draws, self.draws.inputs
        random, self._searches = np.random.default_rng([draws.seed, self._searches, 3]), self._searches + 1

        def errors_at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            runs = draws.simulate(batch := draws.trial_batch(points), rival.form)
            posed = runs.posed_to(rival.tests)
            scores = posed.worst_errors(draws.simulate(posed.inputs, form))[0].reshape(len(points), -1)
            sound = np.isfinite(runs.y).all(axis=(1, 2))
            strengths = abs(batch.values(1)[:, :, : len(peaks)] / peaks).max(axis=(1, 2))
            with np.errstate(all="ignore"):
                gains = np.where(sound, np.exp(-np.log(runs.scales).mean(axis=1)) / strengths, np.nan)
            errors, gains = draws.comm.bcast((np.where(sound, scores.max(axis=1), 0), gains))
            self._tried += zip(grades(errors).tolist(), points.tolist(), strict=True)
            return errors, gains

        peaks = np.maximum(inputs.record()["amplitude"], 1e-300)
        poles = np.r_[self._modes, self._poles(rival)]
        resonances = on_root(draws.comm, lambda: resonant_frequencies(inputs, poles))
        points = hardest_points(inputs, errors_at, resonances, self._climbs, random)
        # The rival may lack a mode that no run has stirred yet, so these go to the truth as they are.
        tones = [inputs.tone(frequency, random) for frequency in resonances[: self._most_resonances]]
        return np.array([*points, *tones])

    def suspects(self, count: int, share: float) -> list[list[float]]:
        """Points from all over the hardest `share` of those that any searches have tried."""
        ranked = sorted(self._tried, key=lambda tried: -tried[0])
        places = np.unique(np.arange(count) * int(share * len(ranked)) // max(count, 1)) if ranked else ()
        return [ranked[place][1] for place in places]

    def _poles(self, rival: Rival) -> np.ndarray:
        return on_root(self.draws.comm, self.truth.whole().poles)

    @property
    def blow_ups(self) -> int:
        """In how many of the runs that judge a model the truth itself blows up."""
        return int(np.count_nonzero(~np.isfinite(self.checks.y).all(axis=(1, 2))))

    def by_run(self, truth: Responses, model: Responses) -> tuple[np.ndarray, np.ndarray]:
        """`worst_errors`, with the truth's uncertainty added in squares. Without an answer they are zero."""
        (scores, outputs), doubts = truth.worst_errors(model), truth.uncertainties
        if (known := np.isfinite(doubts)).any():
            shares = 1.0 if (weights := self.draws.criterion.weights) is None else weights
            scores = np.where(known, np.hypot(scores, doubts), 0)
            outputs = np.where(known[:, None], np.hypot(outputs, doubts[:, None] / shares), 0)
        return self.draws.comm.bcast((scores, outputs))

    def worst(self, truth: Responses, model: Responses) -> Error:
        scores, outputs = self.by_run(truth, model)
        return Error(float(scores.max()), outputs.max(axis=0))

    def extent(self, model: ReducedModel) -> Extent:
        """That of the range, with the sizes that this model's states reach within it."""
        extent = self.draws.inputs.extent()
        if self.draws.inputs.parameter is None:  # Otherwise the states move with the parameter's value.
            x = self.draws.simulate(self.checks.inputs, QuadraticForm.of(model)).z[:, :, : model.order]
            sound = x[np.isfinite(x).all(axis=(1, 2))]
            extent["states"] = self.draws.comm.bcast(abs(sound).max(axis=(0, 1), initial=0.0).tolist())
        return extent

    def __call__(self, model: ReducedModel | QuadraticForm, tests: np.ndarray | None = None) -> Error:
        """Stretches need the model's test basis `tests`, in the truth's coordinates."""
        form = model if isinstance(model, QuadraticForm) else QuadraticForm.of(model)
        checks = self.checks.posed_to(tests)
        return self.worst(checks, self.draws.simulate(checks.inputs, form))


Measure = RangeError | H2Error
