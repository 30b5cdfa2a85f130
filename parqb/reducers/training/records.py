"""What is kept of the training runs: compressed states, and outputs to check models against."""

from typing import NamedTuple

import numpy as np

from parqb.errors import InputError, SolverError
from parqb.reducers.interface import Job
from parqb.reducers.training.compression import FOLDS, Compressor
from parqb.reducers.training.runs import TrainingData
from parqb.rom.model import ReducedModel
from parqb.signals.input import InputSignal

_SAME_START = 1e-3


class Response(NamedTuple):
    """A run that a model can repeat. The outputs leave out Ddot u', which every model has exactly."""

    times: np.ndarray
    signal: InputSignal
    outputs: np.ndarray


class Records(NamedTuple):
    snapshots: Compressor
    """Weighted so that each run adds its mean of w wᵀ over time."""
    runs: int
    responses: list[Response]


def _folds(count: int) -> np.ndarray:
    """Each run is cut into consecutive parts: neighbouring snapshots are too alike to test each other."""
    return np.arange(count) * FOLDS // count


def record(job: Job, data: TrainingData, order: int) -> Records:
    dynamics, norm = job.dynamics, job.dynamics.velocity.norm
    snapshots = Compressor(dynamics.velocity, 2 * order + 20, floor=1e-12 * norm(dynamics.v_steady))
    responses, count = [], 0
    for times, signal, states in data.runs(dynamics):
        job.tell(f"training run {count + 1}: {len(times)} snapshots")
        spans = np.gradient(times) if len(times) > 1 else np.ones(1)
        weights, folds = np.sqrt(spans / spans.sum()), _folds(len(times))
        outputs, offset, largest = [], 0.0, 0.0
        for index, w in enumerate(states):
            snapshots.add(weights[index] * w, folds[index])
            largest = max(largest, norm(w))
            if not index:
                offset = norm(w if dynamics.w0 is None else w - dynamics.w0)
            if signal is not None:
                u = signal(times[index])
                outputs.append(dynamics.output(w, u, np.zeros_like(u)))
            job.stop.check(dynamics.comm)
        count += 1
        if signal is not None and len(times) >= 2 * FOLDS and offset <= _SAME_START * largest:
            responses.append(Response(times, signal, np.array(outputs)))
    if not snapshots.factor().shape[1]:
        raise InputError(
            "the training data never leave the steady state. Give `train` an input that moves the flow, "
            "or `snapshots` of a flow that moves"
        )
    return Records(snapshots, count, responses)


def held_out_error(model: ReducedModel, responses: list[Response], fold: int) -> float:
    """The model's output error on this part of the runs, relative to all of them; infinite if it blows up."""
    error = size = 0.0
    for times, signal, outputs in responses:
        part = np.flatnonzero(_folds(len(times)) == fold)
        try:
            states = model.states(signal, times[: part[-1] + 1], fixed_steps=True)
        except SolverError:
            return np.inf
        error += np.sum((model.output(states[part], [signal(t) for t in times[part]]) - outputs[part]) ** 2)
        size += np.sum((outputs - outputs[0]) ** 2)
    return float(np.sqrt(error / (size or 1.0)))
