"""What a checked reduction says of its model: the table, the warnings and the entries of the report."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parqb.analysis.summary import finite_or_none
from parqb.checking.ensemble.truth import HeldOutError
from parqb.checking.measures import SENSITIVITY, Measure, RangeError
from parqb.checking.rates import oscillates
from parqb.checking.reference.growth import HOPELESS
from parqb.checking.responses import Error
from parqb.checking.truth import RangeTruth
from parqb.checking.worst_input import Rival
from parqb.errors import SolverError
from parqb.names import numbered
from parqb.reducers.interface import Job, Outcome

_HORIZON_PERIODS = 3
_FAR_OFF = 10
"""An output whose own error is so many times the target of all together gets a warning."""
_MOST_COLUMNS = 8
"""Of outputs in the table. The report has them all."""


class Trial(NamedTuple):
    """One row of the table of error against order."""

    order: int
    error: Error
    kind: str


class Candidate(NamedTuple):
    """A model, its estimated error, and all that were tried."""

    outcome: Outcome
    error: Error
    trials: list[Trial]
    tests: np.ndarray | None
    """Its test basis in the truth's coordinates, if there is a horizon."""
    rival: Callable[[], Rival] | None = None
    """Gives a cheaper model than the whole truth, for the search for the worst input."""

    def confirmed(self, error: Error) -> "Candidate":
        """With the error that it has on the unseen runs."""
        return self._replace(
            error=error, trials=[*self.trials, Trial(self.outcome.rom.order, error, "unseen")]
        )


def _one_number(job: Job, error: Error) -> float:
    """The error of all outputs together, or the largest output's if each has a target."""
    return float(error.outputs.max()) if isinstance(job.options.error, list | tuple) else error.score


def _figure(value: float) -> str:
    return f"{value:.1e}" if np.isfinite(value) else ""


def _names(job: Job) -> list[str]:
    system = job.dynamics.system
    return list(system.output_names or numbered("y", system.outputs))


def error_text(job: Job, error: Error) -> str:
    if not np.isfinite(error.score):
        return f"no finite error ({error.failure})"
    if isinstance(job.options.error, list | tuple):
        figures = (
            f"{_figure(value)} in {name}" for name, value in zip(_names(job), error.outputs, strict=True)
        )
        return f"an error of {', '.join(figures)}"
    return f"an error of {_figure(error.score)}"


def horizon_advice(job: Job) -> str:
    assert job.rightmost is not None
    period = 2 * np.pi / abs(job.rightmost.imag)
    horizon = float(f"{_HORIZON_PERIODS * period:.1g}")
    return (
        f"the flow oscillates by itself, with a period of about {period:.2g}. The phase of any model drifts, "
        f"so the error of whole runs may stay large. Try `horizon={horizon:g}`"
    )


def _table(job: Job, trials: list[Trial], chosen: Trial | None) -> list[str]:
    names = _names(job) if 1 < job.dynamics.system.outputs <= _MOST_COLUMNS else []
    width = max(len(trial.kind) for trial in trials)

    def line(order: object, error: str, kind: str, outputs: list[str]) -> str:
        cells = "".join(f"  {cell:>{max(len(name), 7)}}" for name, cell in zip(names, outputs, strict=False))
        return f"{order:>5}  {error:>15}  {kind:{width}}{cells}".rstrip()

    return [line("order", "estimated error", "model", names)] + [
        line(
            trial.order,
            _figure(_one_number(job, trial.error)) or trial.error.failure,
            trial.kind,
            [*map(_figure, trial.error.outputs)],
        )
        + "  <- chosen" * (trial is chosen)
        for trial in trials
    ]


def _doubt(measure: Measure, said: str) -> str:
    truth = measure.truth
    why = f" (stopped by {truth.stopped_by})" if truth.stopped_by else ""
    if truth.stopped_by == SENSITIVITY:
        return (
            "the runs are so sensitive that the least change sends them elsewhere, as between two steady "
            "states or in chaos, and no model can follow them. Shorten `train_time`, or lower `amplitude`"
        )
    if isinstance(measure, HeldOutError):
        if measure.blow_ups:
            cause = (
                f"the system itself blows up for {measure.blow_ups} of the drawn inputs. Narrow their range"
            )
        elif truth.stopped_by:
            cause = f"the runs that were to check it did not finish{why}"
        else:
            cause = f"the full runs are themselves uncertain by about {measure.uncertainty:.1e}"
        return f"{cause}. On the runs at hand the model has {said}, which may be far from the truth"
    if isinstance(measure, RangeError) and measure.is_unfinished:
        return f"the search for the worst input did not finish{why}. On the runs at hand the model has {said}"
    cause = f"the reference model of order {truth.order} did not settle{why}"
    if measure.blow_ups:
        cause += f". It blows up for {measure.blow_ups} of the drawn inputs, and the system itself may too"
    elif np.isfinite(measure.uncertainty):
        cause += f", and is itself uncertain by about {measure.uncertainty:.1e}"
    else:
        cause += ", and its own error is unknown"
    return (
        f"{cause}. Against that reference the model has {said}, which may be far from the truth. Check the "
        "model with a full simulation"
    )


def _judge(job: Job, measure: Measure, candidate: Candidate, settled: bool, remedy: str) -> None:
    """A target counts as met only on a truth that has settled."""
    outcome, target, said = candidate.outcome, job.options.target, error_text(job, candidate.error)
    if not settled:
        outcome.stopped_short_by = measure.truth.stopped_by or (
            "full runs without an answer"
            if isinstance(measure, HeldOutError)
            else "a reference that did not settle"
        )
        outcome.quality_warnings.append(f"the error could not be checked: {_doubt(measure, said)}")
    elif target is not None and not candidate.error.score <= target:
        outcome.stopped_short_by = outcome.stopped_short_by or "the largest order"
        if oscillates(job.rightmost) and not job.options.horizon:
            remedy = "The flow oscillates by itself: give a `horizon`"
        elif outcome.rom.order == job.order:
            remedy = "Raise `order`"
        wanted = ",".join(f"{value:g}" for value in np.ravel(np.asarray(job.options.error)))
        outcome.quality_warnings.append(
            f"`error={wanted}` was not met: the best model has order {outcome.rom.order}, and {said}. "
            + remedy
        )
    if outcome.stopped_short_by is not None or target is not None:
        outcome.chosen["stopped_by"] = outcome.stopped_short_by or "the error target"


def _name_neglected_outputs(job: Job, error: Error) -> None:
    """One target for all outputs together says little of the small ones."""
    target = job.options.error
    if not isinstance(target, int | float) or not error.score <= target < error.outputs.max() / _FAR_OFF:
        return
    names, missing = _names(job), np.flatnonzero(error.outputs > target)
    worst = missing[np.argsort(-error.outputs[missing], kind="stable")][:_MOST_COLUMNS]
    listed = ", ".join(f"{error.outputs[k]:.1e} in {names[k]}" for k in worst)
    listed += f", and {len(missing) - len(worst)} more" * (len(missing) > len(worst))
    job.tell.warn(
        f"`error={target:g}` is met by the outputs together, but the large ones hide errors of {listed}, "
        "each relative to that output's own size. Give `error` one value for each output"
    )


def _refuse_if_useless(job: Job, measure: Measure, candidate: Candidate, remedy: str) -> None:
    """A model that is worse than none is no result, unless its order was asked for or the run was stopped."""
    error, stopped = candidate.error, candidate.outcome.stopped_short_by or measure.truth.stopped_by
    if error.score < 1 or job.order is not None or stopped not in (None, *HOPELESS):
        return
    if oscillates(job.rightmost) and not job.options.horizon:
        remedy = "The flow oscillates by itself: give a `horizon`"
    elif stopped and job.options.check == "reference":
        remedy = "The reference did not settle: try `check='full'`"
    raise SolverError(
        f"no order gives a useful model, so none is written: the best has {error_text(job, error)}. {remedy}"
    )


def _cycle_lines(cycles: dict[str, Any] | None) -> list[str]:
    return [
        f"the {whose}'s free cycle: {cycle['frequency']:.5g} rad per unit time, with amplitudes "
        + ", ".join(f"{value:.4g}" for value in cycle["amplitudes"])
        + ("" if cycle["settled"] else ", which still change")
        for whose, cycle in (cycles or {}).items()
        if cycle is not None
    ]


def conclude(job: Job, measure: Measure, candidate: Candidate, settled: bool, remedy: str) -> Outcome:
    """Tell the user, and complete the candidate's outcome. `remedy` is for a target that was missed."""
    (outcome, error, trials, *_), truth = candidate, measure.truth
    trials = sorted(trials, key=lambda trial: trial.order)
    lines = _table(job, trials, next((trial for trial in trials if trial.error is error), None))
    if settled:
        figure = _one_number(job, error)
        name = "discounted error" if job.discount and not isinstance(truth, RangeTruth) else "error"
        lines.append(
            f"the estimated {name} is {figure:.1e}, with an uncertainty of {measure.uncertainty:.0e}"
        )
    cycles = None
    if isinstance(measure, HeldOutError) and job.rightmost is not None and oscillates(job.rightmost):
        cycles = measure.free_cycles(outcome.rom, abs(job.rightmost.imag))
    for line in lines + _cycle_lines(cycles):
        job.tell(line)
    _refuse_if_useless(job, measure, candidate, remedy)
    _judge(job, measure, candidate, settled, remedy)
    if settled:
        _name_neglected_outputs(job, error)

    def figures(error: Error) -> tuple[float | None, list[float | None]]:
        return finite_or_none(_one_number(job, error)), [*map(finite_or_none, error.outputs)]

    outcome.chosen |= dict(zip(("estimated_error", "output_errors"), figures(error), strict=True)) | {
        "estimate_uncertainty": finite_or_none(measure.uncertainty),
        "checked_by": truth.name,
        "reference_order": truth.order,
        "reference_settled": settled,
        "range": truth.draws.inputs.record() if isinstance(truth, RangeTruth) else None,
        "extent": measure.extent(outcome.rom) if isinstance(measure, RangeError) else None,
    }
    outcome.report["free_cycle"] = cycles
    outcome.report["error_by_order"] = [
        dict(zip(("order", "error", "output_errors", "kind"), (order, *figures(value), kind), strict=True))
        | {"failure": None if np.isfinite(value.score) else value.failure}
        for order, value, kind in trials
    ]
    return outcome
