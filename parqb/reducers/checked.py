"""What the methods share that build on the reference model, and estimate their own error."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from parqb.analysis.summary import finite_or_none
from parqb.errors import InputError, ParqbWarning
from parqb.files import PathLike
from parqb.linearised.dynamics import parameter_range
from parqb.parallel.failure import on_root
from parqb.reducers.interface import Footprint, Job, Outcome, Reducer
from parqb.reference import storage
from parqb.reference.galerkin import GalerkinModel
from parqb.reference.growth import SHIFTS, Reference, largest_order, may_be_rough, vectors_held
from parqb.reference.linear_study import LinearStudy
from parqb.reference.range_probe import RangeProbe
from parqb.reference.range_study import RangeStudy
from parqb.reference.ranges import InputRange
from parqb.reference.rates import default_bandwidth, default_duration
from parqb.reference.study import Study
from parqb.rom.model import ReducedModel
from parqb.rom.reynolds import with_last_input_as_parameter
from parqb.signals.input import as_input
from parqb.system.distributed import DistributedSystem

_EXPECTED_ORDER = 120
"""The order of the reference that the plan leaves room for. It may grow beyond, as far as memory allows."""


class Trial(NamedTuple):
    """One row of the table of error against order."""

    order: int
    error: float
    kind: str


@dataclass(frozen=True, kw_only=True)
class Checked(Reducer):
    """`parqb.reduce` describes the options."""

    error: float | None
    amplitude: float | Sequence[float] | None
    bandwidth: float | None
    train: Sequence[Any]
    train_time: float | None
    train_steps: int | None
    seed: int
    reference: PathLike | None
    plot: PathLike | None

    checkpoints = True
    needs_order = False

    def checked(self, system: DistributedSystem, order: int | None) -> Self:
        if order is None and self.error is None:
            raise InputError("give the number of states with `order`, or the accuracy with `error`")
        if self.train and self.train_time is None:
            raise InputError("`train` needs `train_time`: say how long each input runs")
        if (count := np.size(np.asarray(self.amplitude))) not in (1, system.inputs):
            raise InputError(
                f"`amplitude` has {count} values, but the system has {system.inputs} input(s). Give "
                "one for each, or one for all"
            )
        if not is_linear(system) and self.amplitude is None and not self.train:
            raise InputError(
                "the error of a nonlinear system depends on its inputs. Say which the model is for: give "
                "their largest size with `amplitude`, or examples with `train`"
            )
        if parameter_range(system) is not None and system.v0 is not None:
            raise InputError(
                "with a range of Reynolds numbers each run starts from its steady state. Leave v0 out"
            )
        if self.plot is not None:
            from parqb.plots.style import check_format

            check_format(self.plot)
        if self.reference is not None:
            storage.holds_reference(system.comm, self.reference)
        on_root(system.comm, lambda: self._sampled_signals(system.inputs, self.bandwidth or 0.0).shape)
        return self

    def unused(self, system: DistributedSystem) -> list[str]:
        if is_linear(system):
            return ["amplitude", "bandwidth", "train", "train_time", "train_steps"]
        return ["bandwidth"] if self.amplitude is None else []

    def footprint(self, system: DistributedSystem, order: int | None) -> Footprint:
        size = min(max(_EXPECTED_ORDER, 2 * (order or 0)), system.n_v - system.n_p)
        return Footprint(size, SHIFTS, vectors_held(size))

    def _sampled_signals(self, inputs: int, bandwidth: float) -> np.ndarray:
        times = InputRange.sample_times(self.train_time or 0.0, bandwidth)
        samples = np.zeros((len(self.train), len(times), inputs))
        for values, u in zip(samples, self.train, strict=True):
            try:
                signal = as_input(u, inputs)
                signal.check_covers(0.0, times[-1])
            except InputError as error:
                raise InputError(f"`train`: {error}") from error
            values[:] = [signal(t) for t in times]
            if not values.any():
                raise InputError(
                    "`train`: an input that is always zero says nothing of the range. Leave it out"
                )
        return samples

    def _range(self, job: Job, reference: Reference, signals: np.ndarray) -> InputRange:
        system, start = job.dynamics.system, reference.galerkin.model(reference.record.sizes[0])

        def rates() -> tuple[float, float]:
            bandwidth = self.bandwidth or default_bandwidth(start, self.train_time)
            return bandwidth, self.train_time or default_duration(start, bandwidth)

        amplitude = None if self.amplitude is None else np.broadcast_to(self.amplitude, system.inputs) * 1.0
        inputs = InputRange(amplitude, *on_root(system.comm, rates), signals, parameter_range(system))
        record = inputs.record()
        job.tell(
            f"inputs up to |u| = {', '.join(f'{value:.3g}' for value in record['amplitude'])} and "
            f"{record['bandwidth']:.3g} rad per unit time, in runs of up to t = {inputs.duration:g}"
        )
        return inputs

    def _reference(self, job: Job) -> Reference:
        dynamics, plan = job.dynamics.solved_by(job.farm.plan.solver).with_parameter_as_input(), job.farm.plan
        planned = self.footprint(dynamics.system, job.order)
        set_aside = 8 * planned.vectors * dynamics.velocity.size / dynamics.comm.size + 32 * planned.order**3
        spare = plan.usable_bytes_per_rank - plan.expected_bytes_per_rank + set_aside
        galerkin = GalerkinModel(dynamics, job.watch, rough=may_be_rough(dynamics, self.error or 1.0))
        return Reference(galerkin, job.farm, job.stop, job.tell, largest_order(dynamics, spare))

    def _study(self, job: Job, reference: Reference) -> tuple[Study, Callable[[], None]]:
        """The study of a reference that has been started or restored, and the function that saves both."""
        system, checkpoint, state = job.dynamics.system, job.checkpoint, None
        signals = on_root(system.comm, lambda: self._sampled_signals(system.inputs, self.bandwidth or 0.0))
        problem = {
            name: getattr(self, name) or 0 for name in ("bandwidth", "train_time", "train_steps", "seed")
        } | {
            "discount": job.discount,
            "amplitude": np.ravel(0 if self.amplitude is None else self.amplitude).tolist(),
        }
        problem["training_data"] = np.linalg.norm(signals + signals[:, ::-1] / 2 + 1, axis=1).ravel().tolist()
        if checkpoint is not None and checkpoint.exists:
            if self.reference is not None and storage.holds_reference(system.comm, self.reference):
                storage.read(self.reference, reference)  # The run will replace it.
            state = storage.resume(checkpoint, problem, reference)
        elif self.reference is not None and storage.holds_reference(system.comm, self.reference):
            job.tell(f"going on from the reference in {self.reference}")
            storage.load(self.reference, reference)
        elif is_linear(system):
            reference.start(job.discount)
        else:
            slowest = 1 / self.train_time if self.train_time else (self.bandwidth or 0) / 100
            reference.start(slowest, 8 * (self.bandwidth or np.inf))
        study: Study = LinearStudy(system.comm, job.discount)
        if not is_linear(system):
            inputs = self._range(job, reference, signals)
            study = RangeStudy(RangeProbe(system.comm, inputs, self.seed, self.train_steps, job.watch))
        if state is not None:
            study.restore(state)

        def save() -> None:
            if checkpoint is not None:
                storage.save_checkpoint(checkpoint, problem, reference, study.state())

        return study, save

    def _aim(self, job: Job, reference: Reference, study: Study) -> float:
        """The error that the reference must be able to resolve."""
        assert self.error is not None
        return self.error

    @abstractmethod
    def _build(self, job: Job, reference: Reference, study: Study) -> tuple[Outcome, float, list[Trial]]:
        """The model, its estimated error, and all that were tried."""

    def run(self, job: Job) -> Outcome:
        reference = self._reference(job)
        study, save = self._study(job, reference)
        settled = study.settle(reference, lambda: self._aim(job, reference, study), save)
        outcome, error, trials = self._build(job, reference, study)
        outcome.rom, trials = _with_reynolds_range(job, outcome.rom), sorted(trials)
        for line in _table(trials, outcome.rom.order, error):
            job.tell(line)
        if settled:
            job.tell(f"the estimated error is {error:.1e}, with an uncertainty of {study.uncertainty:.0e}")
        self._judge(job, outcome, error, None if settled else _doubt(reference, study), reference.stopped_by)
        outcome.chosen |= {
            "estimated_error": finite_or_none(error),
            "estimate_uncertainty": finite_or_none(study.uncertainty),
            "reference_order": reference.galerkin.size,
            "reference_settled": settled,
            "range": study.probe.inputs.record() if isinstance(study, RangeStudy) else None,
        }
        outcome.report["error_by_order"] = [
            {"order": order, "error": finite_or_none(value), "kind": kind} for order, value, kind in trials
        ]
        if self.reference is not None:
            outcome.companions.append(
                (
                    self.reference,
                    _with_reynolds_range(job, storage.as_model(reference)),
                    reference.galerkin.bases,
                )
            )
        if self.plot is not None:
            on_root(job.dynamics.comm, lambda: self._draw(outcome))
        return outcome

    def _draw(self, outcome: Outcome) -> None:
        """The model has not been written yet, and a picture is no reason to lose it."""
        from parqb.plots.orders import error_against_order

        assert self.plot is not None
        try:
            error_against_order(
                {"order": outcome.rom.order} | outcome.chosen | outcome.report, self.error, self.plot
            )
        except InputError as failure:
            warnings.warn(f"the plot was not drawn: {failure}", ParqbWarning, stacklevel=2)

    def _judge(self, job: Job, outcome: Outcome, error: float, doubt: str | None, cause: str | None) -> None:
        """A target counts as met only on a reference that has settled."""
        said = f"{error:.1e}" if np.isfinite(error) else "not finite"
        if doubt is not None:
            outcome.stopped_short_by = cause or "a reference that did not settle"
            outcome.quality_warnings.append(
                f"the error could not be checked: {doubt}. Against that reference the model's error is "
                f"{said}, which may be far from the truth. Check the model with a full simulation"
            )
        elif self.error is not None and not error <= self.error:
            outcome.stopped_short_by = outcome.stopped_short_by or "the largest order"
            remedy = "Raise `order`" if outcome.rom.order == job.order else self._remedy
            outcome.quality_warnings.append(
                f"`error={self.error:g}` was not met: the best model has order {outcome.rom.order}, and its "
                f"estimated error is {said}. {remedy}"
            )
        if outcome.stopped_short_by is not None or self.error is not None:
            outcome.chosen["stopped_by"] = outcome.stopped_short_by or "the error target"

    _remedy = "Allow a larger `error`, or narrow the range of inputs"


def _with_reynolds_range(job: Job, model: ReducedModel) -> ReducedModel:
    viscous = job.dynamics.system.viscous
    if viscous is None or viscous.reynolds_range is None:
        return model
    return with_last_input_as_parameter(model, viscous.reynolds, viscous.reynolds_range)


def is_linear(system: DistributedSystem) -> bool:
    return system.H is None and not system.N and parameter_range(system) is None


def _doubt(reference: Reference, study: Study) -> str:
    stopped = f"the reference model of order {reference.galerkin.size} did not settle"
    stopped += f" (stopped by {reference.stopped_by})" if reference.stopped_by else ""
    if isinstance(study, RangeStudy) and study.blow_ups:
        return (
            f"{stopped}. It blows up for {study.blow_ups} of the drawn inputs, and the system itself may too"
        )
    if np.isfinite(study.uncertainty):
        return f"{stopped}, and is itself uncertain by about {study.uncertainty:.1e}"
    return f"{stopped}, and its own error is unknown"


def _table(trials: list[Trial], order: int, error: float) -> list[str]:
    def row(trial: Trial) -> str:
        value = f"{trial.error:.1e}" if np.isfinite(trial.error) else "fails"
        return f"{trial.order:5d}  {value:>15}  {trial.kind}" + (
            "  <- chosen" if trial[:2] == (order, error) else ""
        )

    return ["order  estimated error  model", *map(row, trials)]
