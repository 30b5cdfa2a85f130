"""Setting up, for a job, the range of inputs and the reference model."""

from dataclasses import replace

import numpy as np

from parqb.checking.batches import Criterion
from parqb.checking.ranges import InputRange
from parqb.checking.rates import default_range, flow_rates, never_settles, searched_band
from parqb.checking.reference import storage
from parqb.checking.reference.galerkin import GalerkinModel
from parqb.checking.reference.growth import Reference, largest_order, six_digits_will_do, vectors_held
from parqb.checking.reference.nonlinear import NonlinearReference
from parqb.checking.runs import Draws
from parqb.checking.truth import Truth
from parqb.errors import InputError, ParqbError
from parqb.files import PathLike
from parqb.linearised.dynamics import parameter_range
from parqb.parallel.failure import on_root
from parqb.parallel.stopping import Interrupted
from parqb.reducers.checked.limits import check_length, resolving_times
from parqb.reducers.checked.linear import linear_truth
from parqb.reducers.interface import Job
from parqb.reducers.options import Options
from parqb.rom.model import ReducedModel
from parqb.signals.input import as_input
from parqb.spectrum.result import sharpest
from parqb.spectrum.search import rightmost_eigenvalues
from parqb.system.distributed import DistributedSystem

_EXPECTED_ORDER = 120
"""The order of the reference that the plan leaves room for. It may grow beyond, as far as memory allows."""
_MOST_MODES = 8


def is_linear(system: DistributedSystem) -> bool:
    return system.H is None and not system.N and parameter_range(system) is None


def planned_order(system: DistributedSystem, options: Options) -> int:
    return min(max(_EXPECTED_ORDER, 2 * (options.order or 0)), system.n_v - system.n_p)


def sampled_signals(system: DistributedSystem, options: Options) -> np.ndarray:
    """The example inputs, as [signal, sample, input]. Only rank 0 evaluates them."""

    def sample() -> np.ndarray:
        try:
            signals = [as_input(u, system.inputs) for u in options.train]
            for signal in signals:
                signal.check_covers(0.0, options.train_time or 0.0)
        except InputError as error:
            raise InputError(f"`train`: {error}") from error
        if is_linear(system):  # It has no range, however large.
            times = InputRange.sample_times(options.train_time or 0.0)
        else:
            times = resolving_times(signals, options)
        samples = np.zeros((len(signals), len(times), system.inputs))
        for values, signal in zip(samples, signals, strict=True):
            values[:] = [signal(t) for t in times]
            if not values.any():
                raise InputError(
                    "`train`: an input that is always zero says nothing of the range. Leave it out"
                )
        return samples

    return on_root(system.comm, sample)


def with_rightmost(job: Job) -> Job:
    """The job with the steady state's rightmost eigenvalue, if that is wanted and can be found."""
    if job.rightmost is not None or not job.options.stability_check or is_linear(job.dynamics.system):
        return job
    try:
        with job.watch.phase("stability_check"):
            found = rightmost_eigenvalues(job.dynamics, 1, "verdict")
        return replace(
            job,
            rightmost=complex(found.values[0]),
            searched_to=found.searched_to,
            sharp_modes=tuple(found.sharp),
        )
    except Interrupted:
        raise
    except ParqbError:
        return job


def output_weights(options: Options) -> np.ndarray | None:
    errors = np.array(options.error, float)
    return errors.min() / errors if errors.ndim else None


def input_range(job: Job, start: ReducedModel | None, signals: np.ndarray) -> InputRange:
    """What the user left open comes from the flow's gain, and from a coarse model, the `start`."""
    system, options, resonance = job.dynamics.system, job.options, 0.0
    bandwidth, duration = options.bandwidth, options.train_time
    if options.amplitude is None and duration is not None:
        bandwidth = bandwidth or 1 / duration  # Signals have their own frequencies.
    if bandwidth is None or duration is None:
        assert start is not None
        if (
            bandwidth is None
            and duration is None
            and on_root(system.comm, lambda: never_settles(start, job.rightmost))
        ):
            raise InputError(
                "the inputs drive a pole at zero, so the system never settles and has no time scale of its "
                "own. Say what the model is for, with `bandwidth` and `train_time`"
            )
        band = on_root(system.comm, lambda: searched_band(start, options.train_time))
        with job.farm.off_the_record(), job.watch.phase("frequency_response"):
            rates = flow_rates(job.dynamics, job.farm, *band, job.rightmost)
        resonance = rates.resonance * rates.is_open
        bandwidth, duration = on_root(
            system.comm, lambda: default_range(start, rates, options.bandwidth, options.train_time)
        )
    amplitude = None if options.amplitude is None else np.broadcast_to(options.amplitude, system.inputs) * 1.0
    return InputRange(amplitude, bandwidth, duration, signals, parameter_range(system), resonance)


def draws_for(job: Job, inputs: InputRange, *, announce: bool = True) -> Draws:
    dynamics, options, record = job.dynamics.with_parameter_as_input(), job.options, inputs.record()
    if options.bandwidth or options.train_time or options.horizon:
        on_root(dynamics.comm, lambda: check_length(options, record["bandwidth"], inputs.duration))
    if announce:
        job.tell(
            f"inputs up to |u| = {', '.join(f'{value:.3g}' for value in record['amplitude'])} and "
            f"{record['bandwidth']:.3g} rad per unit time, in runs of up to t = {inputs.duration:g}"
        )
    criterion = Criterion(
        output_weights(options), options.horizon, None if dynamics.Z is None else dynamics.Ddot
    )
    aim = options.target or 1e-3
    single = six_digits_will_do(job.farm.plan.solver, aim)
    return Draws(dynamics.comm, inputs, options.seed, options.train_steps, criterion, job.stop, aim, single)


def may_run_in_full(system: DistributedSystem, options: Options) -> bool:
    """Whether full runs may stand for the truth. Those of a range of Reynolds numbers are not made."""
    return options.check != "reference" and not is_linear(system) and parameter_range(system) is None


def _empty_reference(job: Job) -> Reference:
    dynamics, plan = job.dynamics.solved_by(job.farm.plan.solver).with_parameter_as_input(), job.farm.plan
    order = planned_order(dynamics.system, job.options)
    set_aside = 8 * vectors_held(order) * dynamics.velocity.size / dynamics.comm.size + 32 * order**3
    most = largest_order(dynamics, plan.usable_bytes_per_rank - plan.expected_bytes_per_rank + set_aside)
    single = six_digits_will_do(plan.solver, job.options.target or 1.0)
    galerkin = GalerkinModel(dynamics, job.watch, most[0], single_precision=single)
    return Reference(
        galerkin, job.farm, job.stop, job.tell, most, impatient=may_run_in_full(dynamics.system, job.options)
    )


def problem_of(job: Job, signals: np.ndarray) -> dict[str, object]:
    """What a checkpoint must have been made for."""
    options = job.options
    return {
        "bandwidth": options.bandwidth or 0,
        "train_time": options.train_time or 0,
        "train_steps": options.train_steps or 0,
        "seed": options.seed,
        "discount": job.discount,
        "amplitude": np.ravel(0 if options.amplitude is None else options.amplitude).tolist(),
        "training_data": np.linalg.norm(signals + signals[:, ::-1] / 2 + 1, axis=1).ravel().tolist(),
    }


def _reference_file(job: Job) -> PathLike | None:
    file = job.options.reference
    return file if file is not None and storage.holds_reference(job.dynamics.comm, file) else None


def first_reference(job: Job) -> Reference:
    """From the file of an earlier run, or started anew."""
    options, reference = job.options, _empty_reference(job)
    if (file := _reference_file(job)) is not None:
        job.tell(f"going on from the reference in {file}")
        storage.load(file, reference)
    elif is_linear(job.dynamics.system):
        reference.start(job.discount)
    else:
        slowest = 1 / options.train_time if options.train_time else (options.bandwidth or 0) / 100
        reference.start(slowest, 8 * (options.bandwidth or np.inf))
    return reference


def coarse_model(reference: Reference) -> ReducedModel:
    return reference.galerkin.model(reference.record.sizes[0])


def reference_truth(job: Job) -> Truth:
    """The reference model, which goes on from the job's checkpoint if there is one."""
    system, checkpoint, state = job.dynamics.system, job.checkpoint, None
    problem = problem_of(job, signals := sampled_signals(system, job.options))
    if checkpoint is not None and checkpoint.exists:
        reference = _empty_reference(job)
        if (file := _reference_file(job)) is not None:
            storage.read(file, reference)  # The run will replace it, so that of another system is refused.
        state = storage.resume(checkpoint, problem, reference)
    else:
        reference = first_reference(job)

    def save(progress: dict[str, object]) -> None:
        if checkpoint is not None:
            storage.save_checkpoint(checkpoint, problem, reference, progress)

    if is_linear(system):
        return linear_truth(job, reference, save, output_weights(job.options))
    draws = draws_for(job, input_range(job, coarse_model(reference), signals))
    if state is None and job.dynamics.solver == "direct":
        reference.missing_modes = sharpest(np.array(job.sharp_modes), 2 * draws.inputs.highest_frequency())[
            :_MOST_MODES
        ]
    return NonlinearReference(reference, save, draws, state)
