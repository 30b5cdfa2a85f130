"""Running a system and its reduced model on one input. Only rank 0 holds the model, and the result."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parqb.analysis.comparison import Comparison, Fields, Gains
from parqb.analysis.frequency import frequency_response
from parqb.analysis.mesh import Mesh
from parqb.analysis.simulation import checked_input, output_at, trajectory
from parqb.api.system import LinearisedSystem, QBSystem, distributed, prepared
from parqb.errors import InputError
from parqb.io.paraview import FieldSeries
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root, together
from parqb.rom.model import ReducedModel
from parqb.signals.input import InputSignal
from parqb.solvers.choice import choose
from parqb.system.distributed import DistributedSystem

_MOST_FRAMES = 100
_QUIET_SECONDS = 60.0
_FREQUENCIES = (6, 40)
_FREQUENCY_SECONDS = 10.0
_SAME_STEADY_STATE = 1e-3
_REMEDY = "Give the system, `reynolds` and `inputs` that the model was made from"


@dataclass(frozen=True)
class Wishes:
    """What to compute besides the outputs."""

    gains: bool = False
    fields: bool = False
    field_time: float | None = None
    paraview: Path | None = None


def _check_sizes(system: DistributedSystem, rom: ReducedModel, wishes: Wishes) -> None:
    sizes = {"input(s)": (rom.inputs, system.inputs), "output(s)": (rom.outputs, system.outputs)}
    if rom.V is not None:
        sizes["velocities"] = (len(rom.V), system.n_v)
    for what, (reduced, full) in sizes.items():
        if reduced != full:
            raise InputError(
                f"the reduced model is for {reduced} {what}, but the system has {full}. {_REMEDY}"
            )
    if wishes.paraview is not None or wishes.field_time is not None:
        flag = "`field_time`" if wishes.paraview is None else "`paraview`"
        if system.coordinates is None:
            raise InputError(
                f"{flag} needs the array `coordinates` in the system. Add it, or leave {flag} out"
            )
        if rom.V is None:
            raise InputError(f"{flag} needs the basis V, and this reduced model has none. Leave {flag} out")


def _check_steady_state(rom: ReducedModel, steady: np.ndarray) -> None:
    if rom.v_steady is None or rom.v_steady.shape != steady.shape:
        return
    gap, size = np.linalg.norm(rom.v_steady - steady), max(map(np.linalg.norm, (steady, rom.v_steady)))
    if gap > _SAME_STEADY_STATE * size:
        raise InputError(
            f"the reduced model's steady state differs from the system's by {gap / size:.1%}. {_REMEDY}"
        )


def _frequencies(rom: ReducedModel, count: int) -> np.ndarray:
    """From below the slowest pole to beyond the fastest, over six decades at most."""
    sizes = abs(rom.poles())
    sizes = sizes[sizes > 1e-10 * sizes.max()] if sizes.any() else np.ones(1)
    return np.geomspace(sizes.min() / 11, min(3 * sizes.max(), 1e5 * sizes.min()), count)


def _gains(dynamics: Dynamics, rom: ReducedModel) -> Gains:
    affordable = _FREQUENCY_SECONDS / choose(dynamics.pencil, dynamics.solver).seconds_per_shift
    frequencies = on_root(dynamics.comm, lambda: _frequencies(rom, int(np.clip(affordable, *_FREQUENCIES))))
    return Gains(frequencies, frequency_response(dynamics, frequencies))


class _FieldWatcher:
    """Sees each full state once: writes it for ParaView, and keeps the one to plot."""

    def __init__(
        self, dynamics: Dynamics, rom: ReducedModel, signal: InputSignal, times: np.ndarray, wishes: Wishes
    ) -> None:
        system = dynamics.system
        self._dynamics, self._rom, self._signal, self._times, self._wishes = (
            dynamics,
            rom,
            signal,
            times,
            wishes,
        )
        self._collect, self._root = system.velocity.collect, system.comm.rank == 0
        self._best, self._step, self._kept = -np.inf, 0, np.zeros(0)
        assert system.coordinates is not None
        coordinates = self._collect(system.coordinates)
        components = None if system.components is None else self._collect(system.components)
        with together(system.comm):
            if self._root:
                self._states = rom.states(signal, times)
                if wishes.fields:
                    self._plane = Mesh.of(coordinates, components, plane=True)
                if wishes.paraview is not None:
                    self._mesh = Mesh.of(coordinates, components)
                    self._series = FieldSeries(wishes.paraview, self._mesh.points, self._mesh.cells)

    def _reduced(self, step: int) -> np.ndarray:
        return self._rom.velocity(self._states[step], self._signal(self._times[step]))

    def see(self, step: int, w: np.ndarray) -> None:
        dynamics, wishes, t, steps = self._dynamics, self._wishes, self._times[step], len(self._times) - 1
        deviation = w if dynamics.Omega is None else w + dynamics.Omega @ self._signal(t)
        merit = (
            dynamics.velocity.norm(deviation) if wishes.field_time is None else -abs(t - wishes.field_time)
        )
        if merit > self._best:
            self._best, self._step, self._kept = merit, step, deviation
        if wishes.paraview is not None and (step % -(-steps // _MOST_FRAMES) == 0 or step == steps):
            velocity = self._collect(dynamics.v_steady + deviation)
            with together(dynamics.comm):
                if self._root:
                    full, reduced = self._mesh.vectors(velocity), self._mesh.vectors(self._reduced(step))
                    self._series.add(t, {"full": full, "reduced": reduced, "error": full - reduced})

    def fields(self) -> Fields | None:
        steady, deviation = self._collect(self._dynamics.v_steady), self._collect(self._kept)
        if not (self._root and self._wishes.fields):
            return None
        return Fields(
            self._plane, self._times[self._step], steady + deviation, self._reduced(self._step), steady
        )


def _timed_response(rom: ReducedModel, u: Any, times: np.ndarray) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    return rom.simulate(u, times), time.perf_counter() - began


def compare(
    whole: QBSystem | LinearisedSystem,
    rom: Any,
    u: Any,
    times: np.ndarray,
    wishes: Wishes,
    solver: str,
    tell: Callable[[str], None],
) -> Comparison | None:
    """`rom` is read on rank 0 only. It runs first, so that its failure shows before any long work."""
    system, comm = distributed(whole), whole.comm
    on_root(comm, lambda: _check_sizes(system, rom, wishes))
    reduced, reduced_seconds = on_root(comm, lambda: _timed_response(rom, u, times))
    with prepared(whole, solver) as dynamics:
        steady = system.velocity.collect(dynamics.v_steady)
        on_root(comm, lambda: _check_steady_state(rom, steady))
        signal = checked_input(dynamics, u, times)
        drawable = on_root(comm, lambda: system.coordinates is not None and rom.V is not None)
        wanted = wishes.fields or wishes.paraview is not None
        watcher = _FieldWatcher(dynamics, rom, signal, times, wishes) if drawable and wanted else None
        tell(f"simulating the full system: {len(times) - 1} steps to t = {times[-1]:g}")
        full, full_seconds, resumed = np.empty_like(reduced), 0.0, time.perf_counter()
        told_seconds = 0.0
        for step, w in enumerate(trajectory(dynamics, signal, times)):
            full[step] = output_at(dynamics, signal, times[step], w)
            full_seconds += time.perf_counter() - resumed
            if full_seconds - told_seconds >= _QUIET_SECONDS:
                tell(f"step {step} of {len(times) - 1}, after {full_seconds:.0f} s")
                told_seconds = full_seconds
            if watcher is not None:
                watcher.see(step, w)
            resumed = time.perf_counter()
        gains = _gains(dynamics, rom) if wishes.gains else None
        fields = None if watcher is None else watcher.fields()
    seconds = {"full": full_seconds, "reduced": reduced_seconds}
    return (
        Comparison(rom, system.n_v, times, full, reduced, seconds, fields, gains) if comm.rank == 0 else None
    )
