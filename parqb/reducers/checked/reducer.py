"""What the methods share that measure their own error, and the search for a low order that passes."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parqb.checking.ensemble.truth import EnsembleTruth, HeldOutError
from parqb.checking.h2_error import H2Error
from parqb.checking.measures import UNCERTAINTY_SHARE, Measure, RangeError
from parqb.checking.rates import oscillates
from parqb.checking.reference import storage
from parqb.checking.reference.growth import vectors_held
from parqb.checking.reference.linear import LinearReference
from parqb.checking.truth import RangeTruth, Truth
from parqb.checking.worst_input import Rival
from parqb.errors import InputError, SolverError
from parqb.linearised.dynamics import parameter_range
from parqb.parallel.stopping import Interrupted, Overdue
from parqb.reducers.checked import full_runs
from parqb.reducers.checked.limits import check_sizes
from parqb.reducers.checked.linear import describe_error
from parqb.reducers.checked.overdue import unchecked
from parqb.reducers.checked.sources import (
    is_linear,
    may_run_in_full,
    output_weights,
    planned_order,
    sampled_signals,
    with_rightmost,
)
from parqb.reducers.checked.verdict import Candidate, conclude, error_text, horizon_advice
from parqb.reducers.interface import Footprint, Job, Outcome, Reducer
from parqb.reducers.options import Options
from parqb.rom.model import ReducedModel
from parqb.rom.quadratic_form import QuadraticForm
from parqb.rom.reynolds import with_last_input_as_parameter
from parqb.solvers.grouping import REFERENCE_SHIFTS
from parqb.system.distributed import DistributedSystem

_RANGE_KEYWORDS = {
    "amplitude", "bandwidth", "train", "train_runs", "train_time", "train_steps", "horizon", "check",
}  # fmt: skip
_MOST_CHECKS, _LEAST_MARGIN, _LAST_MARGIN = 4, 0.65, 0.75
"""The last model has no second chance, so it must stay further below the target on the training runs."""


class Checked(Reducer):
    """A method that reaches the system only through the `Truth` that `truth` makes for the job."""

    uses = frozenset({"error", "seed", "reference", "plot", "checkpoint", *_RANGE_KEYWORDS})
    _remedy = "Allow a larger `error`, or narrow the range of inputs"

    def __init__(self, truth: Callable[[Job], Truth] = full_runs.first_truth) -> None:
        self._truth_for = truth

    def validate(self, system: DistributedSystem, options: Options) -> Options:
        if options.order is None and options.error is None:
            raise InputError("give the number of states with `order`, or the accuracy with `error`")
        options = full_runs.with_recorded_runs(system, options)
        if options.train and options.train_time is None:
            raise InputError("`train` needs `train_time`: say how long each input runs")
        if (count := np.size(np.asarray(options.amplitude))) not in (1, system.inputs):
            raise InputError(
                f"`amplitude` has {count} values, but the system has {system.inputs} input(s). Give "
                "one for each, or one for all"
            )
        if isinstance(options.error, Sequence) and (count := len(options.error)) != system.outputs:
            raise InputError(
                f"`error` has {count} values, but the system has {system.outputs} output(s). Give one for "
                "each, or one number for all together"
            )
        if not is_linear(system):
            check_sizes(system, options)
        if parameter_range(system) is not None and options.check == "full":
            raise InputError(
                "`check='full'` needs one Reynolds number. Check a range by the reference, and then compare "
                "at the values that matter"
            )
        if not is_linear(system) and options.amplitude is None and not options.train:
            raise InputError(
                "the error of a nonlinear system depends on its inputs. Say which the model is for: give "
                "their largest size with `amplitude`, or examples with `train`"
            )
        if parameter_range(system) is not None and system.v0 is not None:
            raise InputError(
                "with a range of Reynolds numbers each run starts from its steady state. Leave v0 out"
            )
        if options.reference is not None:
            storage.holds_reference(system.comm, options.reference)
        sampled_signals(system, options)
        return options

    def unused(self, system: DistributedSystem, options: Options) -> set[str]:
        return _RANGE_KEYWORDS if is_linear(system) else {"bandwidth"} if options.amplitude is None else set()

    def footprint(self, system: DistributedSystem, options: Options) -> Footprint:
        if may_run_in_full(system, options) and (options.check == "full" or options.horizon):
            return full_runs.footprint(system, options)
        size = planned_order(system, options)
        return Footprint(size, REFERENCE_SHIFTS, vectors_held(size), transposes=False)

    def _aim(self, job: Job, measure: Measure) -> float:
        """The error that the truth must be able to resolve."""
        return job.options.target or full_runs.AIM_WITHOUT_TARGET

    @abstractmethod
    def _build(self, job: Job, measure: Measure) -> Candidate:
        """The best model by this measure."""

    def run(self, job: Job) -> Outcome:
        # With Krylov solves the search is costly, and waits until there is cause.
        if job.dynamics.solver == "direct" or job.options.check == "full" or job.options.horizon:
            job = with_rightmost(job)
        if oscillates(job.rightmost) and not job.options.horizon and not is_linear(job.dynamics.system):
            job.tell.warn(horizon_advice(job))
        truth = self._truth_for(job)
        try:
            measure, settled = self._settled(job, truth)
            if not settled and full_runs.gave_up(job, measure.truth):
                job = with_rightmost(job)
                try:
                    measure, settled = self._settled(job, full_runs.instead_of(job, measure.truth))
                except (Interrupted, SolverError) as failure:
                    measure.truth.stopped_by = _cause(failure)
            truth = measure.truth
            candidate = self._build(job, measure)
            if isinstance(measure, RangeError) and settled and np.isfinite(candidate.error.score):
                candidate, settled = self._confirmed(job, measure, candidate)
            job.stop.model_is_chosen()
            outcome = conclude(job, measure, candidate, settled, self._remedy)
            if isinstance(truth, LinearReference):
                describe_error(job, truth, outcome)
        except Overdue as overdue:
            outcome = unchecked(job, truth, overdue)
        outcome.rom = _with_reynolds_range(job, outcome.rom)
        if job.options.reference is not None and (kept := truth.to_keep()) is not None:
            kept = kept._replace(model=_with_reynolds_range(job, kept.model))
            outcome.companions.append((job.options.reference, kept))
        return outcome

    def _settled(self, job: Job, truth: Truth) -> tuple[Measure, bool]:
        measure: Measure = H2Error(job.dynamics.comm, truth, job.discount, output_weights(job.options))
        if isinstance(truth, RangeTruth):
            kind = HeldOutError if isinstance(truth, EnsembleTruth) else RangeError
            measure = kind(truth, job.sharp_modes)
        with job.stop.time_limited(isinstance(truth, EnsembleTruth)):
            return measure, measure.settle(lambda: self._aim(job, measure))

    def _confirmed(self, job: Job, measure: RangeError, candidate: Candidate) -> tuple[Candidate, bool]:
        """The model with its error on unseen runs, and whether it has one. Failed runs train the next."""
        target, aim, checked = job.options.target, self._aim(job, measure), None
        try:
            for count in range(1, _MOST_CHECKS + 1):
                rom, hopeful = candidate.outcome.rom, target is not None and candidate.error.score <= target
                job.tell(f"order {rom.order} has {error_text(job, candidate.error)} on the training runs")
                with job.stop.time_limited():
                    error = measure.confirm(rom, candidate.tests, _rival(measure, candidate), aim)
                    job.tell(f"order {rom.order} has {error_text(job, error)} on runs that it has not seen")
                    checked = candidate.confirmed(error)
                    if measure.uncertainty > UNCERTAINTY_SHARE * aim:
                        return checked, False
                    again = error.score > aim and hopeful and count < _MOST_CHECKS
                    if not (again and measure.settle(lambda: aim)):
                        break
                # A check by full runs is dear, so the next model allows for the gap.
                if isinstance(measure, HeldOutError):
                    gap = math.sqrt(candidate.error.score / error.score)
                    measure.margin = min(measure.margin, max(gap, _LEAST_MARGIN))
                if count + 1 == _MOST_CHECKS:
                    measure.margin = min(measure.margin, _LAST_MARGIN)
                candidate = self._build(job, measure)
        except (Interrupted, Overdue, SolverError) as failure:
            measure.truth.stopped_by = (checked or candidate).outcome.stopped_short_by = _cause(failure)
        return checked or candidate, checked is not None


def _rival(measure: RangeError, candidate: Candidate) -> Rival:
    if candidate.rival is not None:
        return candidate.rival()
    return Rival(QuadraticForm.of(measure.truth.whole()), candidate.tests)


def _cause(failure: Interrupted | Overdue | SolverError) -> str:
    return f"a failed run: {failure}" if isinstance(failure, SolverError) else failure.args[0]


def ladder(most: int, first: int = 1, ratio: float = 1.25) -> Iterator[int]:
    """Orders that grow by about this ratio, ending with `most`."""
    order = first
    while order < most:
        yield order
        order = max(order + 1, math.floor(ratio * order))
    yield most


def least_order(
    error_of: Callable[[int], float], target: float, most: int, bisect: bool = False
) -> dict[int, float]:
    """The errors of all orders tried: up the ladder until one meets `target`, then those just below it.

    These are tried one by one, or where each is dear by bisection.
    """
    errors = {}
    for order in ladder(most):
        errors[order] = error_of(order)
        if errors[order] <= target:
            break
    else:
        return errors
    near = [tried for tried, error in errors.items() if error <= 1.5 * target]
    lowest = max((tried for tried in errors if tried < min(near)), default=0) + 1
    while bisect and lowest < order:
        middle = (lowest + order) // 2
        errors[middle] = error_of(middle)
        lowest, order = (lowest, middle) if errors[middle] <= target else (middle + 1, order)
    for between in range(lowest, order):
        if between not in errors:
            errors[between] = error_of(between)
            if errors[between] <= target:
                break
    return errors


def _with_reynolds_range(job: Job, model: ReducedModel) -> ReducedModel:
    viscous = job.dynamics.system.viscous
    if viscous is None or viscous.reynolds_range is None:
        return model
    return with_last_input_as_parameter(model, viscous.reynolds, viscous.reynolds_range)
