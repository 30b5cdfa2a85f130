"""The velocity fields of a comparison: written for ParaView as they come, and one kept to plot."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parqb.analysis.comparison import Fields
from parqb.analysis.mesh import Mesh
from parqb.files import PathLike
from parqb.io.paraview import FieldSeries
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import together

_MOST_FRAMES = 100


class FieldRecorder:
    """Sees each full state once. Every rank makes each call; only rank 0 calls `reduced_velocity(step)`."""

    def __init__(
        self,
        dynamics: Dynamics,
        times: np.ndarray,
        reduced_velocity: Callable[[int], np.ndarray],
        *,
        plotted: bool,
        field_time: float | None,
        paraview: PathLike | None,
    ) -> None:
        system = dynamics.system
        self._dynamics, self._times, self._reduced_velocity = dynamics, times, reduced_velocity
        self._plotted, self._field_time, self._exported = plotted, field_time, paraview is not None
        self._collect, self._root = system.collect, system.comm.rank == 0
        self._best, self._step, self._kept = -np.inf, 0, np.zeros(0)
        coordinates, components = (
            None if array is None else system.velocity.collect(array)
            for array in (system.coordinates, system.components)
        )

        def mesh(plane: bool) -> Mesh:
            if system.mesh is not None:
                return Mesh.from_quadratic(system.mesh, plane=plane)
            assert coordinates is not None
            return Mesh.of(coordinates, components, plane=plane)

        with together(system.comm):
            if self._root and plotted:
                self._plane = mesh(plane=True)
            if self._root and paraview is not None:
                self._mesh = mesh(plane=False)
                self._series = FieldSeries(Path(paraview), self._mesh.points, self._mesh.cells)

    def record(self, step: int, w: np.ndarray, u: np.ndarray) -> None:
        dynamics, t, last = self._dynamics, self._times[step], len(self._times) - 1
        deviation = w if dynamics.Omega is None else w + dynamics.Omega @ u
        merit = dynamics.velocity.norm(deviation) if self._field_time is None else -abs(t - self._field_time)
        if merit > self._best:
            self._best, self._step, self._kept = merit, step, deviation.copy()
        if self._exported and (step == last or step % math.ceil(last / _MOST_FRAMES) == 0):
            velocity = self._collect(dynamics.v_steady + deviation)
            with together(dynamics.comm):
                if self._root:
                    full, reduced = map(self._mesh.vectors, (velocity, self._reduced_velocity(step)))
                    self._series.add(t, {"full": full, "reduced": reduced, "error": full - reduced})

    def fields(self) -> Fields | None:
        """The fields to plot, on rank 0."""
        steady, deviation = self._collect(self._dynamics.v_steady), self._collect(self._kept)
        if not (self._root and self._plotted):
            return None
        reduced = self._reduced_velocity(self._step)
        return Fields(self._plane, self._times[self._step], steady + deviation, reduced, steady)
