"""What a comparison of a system with its reduced model yields."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parqb.analysis.mesh import Mesh
from parqb.analysis.summary import finite_or_none
from parqb.rom.model import ReducedModel


class Fields(NamedTuple):
    """Velocities at one time, in the user's order of unknowns."""

    mesh: Mesh
    time: float
    full: np.ndarray
    reduced: np.ndarray
    steady: np.ndarray


class Gains(NamedTuple):
    """The full system's transfer function at some frequencies."""

    frequencies: np.ndarray
    full: np.ndarray


@dataclass
class Comparison:
    rom: ReducedModel
    n_v: int
    times: np.ndarray
    full: np.ndarray
    reduced: np.ndarray
    seconds: dict[str, float]
    fields: Fields | None = None
    gains: Gains | None = None

    def errors(self, axis: int | None = None) -> np.ndarray:
        """‖y − ŷ‖ / ‖y − y(0)‖, overall or (axis 0) for each output. Not finite where y never moves."""
        with np.errstate(all="ignore"):
            return np.linalg.norm(self.full - self.reduced, axis=axis) / np.linalg.norm(
                self.full - self.full[0], axis=axis
            )

    def report(self) -> dict[str, Any]:
        return {
            "n_v": self.n_v,
            "order": self.rom.order,
            "t_end": float(self.times[-1]),
            "steps": len(self.times) - 1,
            "error": finite_or_none(float(self.errors())),
            "output_errors": [finite_or_none(error) for error in self.errors(axis=0)],
            "largest_differences": abs(self.full - self.reduced).max(axis=0).tolist(),
            "seconds": self.seconds,
        }
