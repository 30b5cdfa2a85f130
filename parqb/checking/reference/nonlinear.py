"""The reference model of a nonlinear system, grown and tested on draws from a range of inputs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parqb.checking.batches import InputBatch
from parqb.checking.covariances import covariances_along
from parqb.checking.reference.galerkin import GalerkinModel
from parqb.checking.reference.growth import Corrections, Reference
from parqb.checking.reference.residual_modes import States, residual_modes, usable_part
from parqb.checking.reference.truth import TOLERANCE_SHARE, ReferenceTruth, Save
from parqb.checking.responses import Responses
from parqb.checking.runs import Draws
from parqb.checking.truth import Covariances, RangeTruth
from parqb.rom.quadratic_form import QuadraticForm

_FRESH = 5
"""New draws in each round. As many of the worst earlier ones stay."""
_LAST_CHECKED_ORDER = 64


class NonlinearReference(ReferenceTruth, RangeTruth):
    """Also its own `Probe`. Each round runs the corners, the worst draws so far, the last round's new draws,
    and new ones. A draw's change from its first run to its second is the error of a model that had not
    seen it. `state` is what `save` was last given, if the run resumes.
    """

    def __init__(self, reference: Reference, save: Save, draws: Draws, state: dict[str, Any] | None) -> None:
        super().__init__(reference, save)
        self.draws, self._size, self._changes = draws, 0, np.zeros(0)
        self._kept: list[int] = []
        """The draws, corners aside, that were run in the last round and will be run again."""
        self._fresh: list[int] = []
        self._resolved_at = 0
        """The order at which the steps were last checked."""
        self._latest: Responses | None = None
        self._latest_steps = draws.steps
        if state is not None:
            self._kept, self._resolved_at = state["kept"], state["resolved_at"]
            draws.drawn, draws.substeps = state["drawn"], state["substeps"]
            draws.inputs.points.update(state.get("points", ()))
            if state.get("stiff"):
                draws.become_stiff(draws.substeps)

    def refine(self, aim: Callable[[], float], hard: Responses | None = None) -> None:
        def save() -> None:
            steps = {
                "substeps": self.draws.substeps,
                "stiff": self.draws.stiff,
                "resolved_at": self._resolved_at,
            }
            points = [*self.draws.inputs.points.items()]
            self._save({"kept": self._kept, "drawn": self.draws.drawn, "points": points} | steps)

        if hard is not None:  # The next round corrects these runs, in place of the probe's own.
            self._latest, self._latest_steps = hard, self.draws.steps
            self._changes, self._fresh = hard.uncertainties, []
        self.reference.grow(
            self,
            lambda change: change <= TOLERANCE_SHARE * aim(),
            at_least_once=hard is not None,
            after_round=save,
        )
        self.stopped_by = self.reference.stopped_by

    def respond(self, inputs: InputBatch) -> Responses:
        """Two rounds take about three quarters off the error, so what they changed is more than twice the
        error that is left."""
        draws, record = self.draws, self.reference.record
        responses = earlier = draws.resolve(inputs, self._form, check=False)
        if not record.exact:
            earlier = draws.simulate(inputs, QuadraticForm.of(self._galerkin.model(record.sizes[-3:][0])))
        uncertainties = draws.comm.bcast(responses.changes(earlier, self.order) / 2)
        if not record.exact and (len(record.sizes) < 3 or self.order == record.inherited_size):
            uncertainties[:] = np.inf
        return replace(responses, uncertainties=uncertainties)

    def covariances(self, inputs: InputBatch | None) -> Covariances:
        runs = self._latest if inputs is None else self.draws.simulate(inputs, self._form)
        assert runs is not None
        return covariances_along(self._form, runs)

    def change(self, galerkin: GalerkinModel, sizes: list[int]) -> float:
        if self._size != galerkin.size:
            self._run_round(galerkin, sizes)
        return float(self._changes.max(initial=0.0)) if len(sizes) > 1 else np.inf

    def _run_round(self, galerkin: GalerkinModel, sizes: list[int]) -> None:
        draws, before, self._size = self.draws, self._latest, galerkin.size
        self._form, self._fresh = QuadraticForm.of(galerkin.model()), draws.fresh_numbers(_FRESH)
        # A larger model follows the same motion, and shows by a blow-up if it needs shorter steps.
        check = not self._resolved_at or 2 * self._resolved_at <= galerkin.size <= _LAST_CHECKED_ORDER
        self._latest = draws.resolve(draws.batch(self._kept + self._fresh), self._form, check=check)
        self._resolved_at = galerkin.size if check else self._resolved_at
        repeated = draws.batch(self._kept)
        self._changes = np.zeros(len(repeated.numbers))
        if len(sizes) > 1:
            if before is None or self._latest_steps != draws.steps:
                before = draws.simulate(repeated, QuadraticForm.of(galerkin.model(sizes[-2])))
            changes = self._latest.of_draws(repeated).changes(before.of_draws(repeated), galerkin.size)
            self._changes = draws.comm.bcast(changes)
        self._latest_steps = draws.steps

    def corrections(self, galerkin: GalerkinModel, count: int) -> Corrections:
        assert self._latest is not None
        corners, inputs = self.draws.inputs.corners, self._latest.inputs
        worst = corners + np.argsort(-self._changes[corners:], kind="stable")[:_FRESH]
        self._kept = [inputs.numbers[index] for index in sorted(worst)] + self._fresh
        states = _weighted_states(self._latest, self._changes, galerkin.size, inputs.interval)
        return residual_modes(galerkin, self._form, states, count)


def _weighted_states(responses: Responses, changes: np.ndarray, order: int, interval: float) -> States:
    """Each run is scaled by its own size, and counts the more the larger its last change was."""
    known = np.minimum(changes, 1.0)
    typical = float(np.sqrt(np.mean(known**2))) or 1.0
    emphasis = np.r_[np.maximum(known / typical, 0.1), np.ones(len(responses.z) - len(changes))]
    states, weights, rates = [], [], []
    for z, running, factor in zip(responses.z, responses.running, emphasis, strict=True):
        z = z[: usable_part(z[running])]
        if np.isfinite(z).all() and (size := np.linalg.norm(z[:, :order] - z[0, :order])):
            states.append(z)
            weights.append(np.full(len(z), np.sqrt(factor) / size))
            rates.append(np.linalg.norm(np.diff(z[:, :order], axis=0)) / (interval * size))
    if not states:  # Every run failed at once, so only its start says anything.
        return States(np.nan_to_num(responses.z[:, 0]), np.ones(len(responses.z)), 1 / interval)
    return States(np.concatenate(states), np.concatenate(weights), float(np.median(rates)))
