"""What a comparison of a system with its reduced model yields. Needs neither MPI nor PETSc."""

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


def frequencies_for(rom: ReducedModel, count: int) -> np.ndarray:
    """From below the slowest pole to beyond the fastest, over six decades at most."""
    sizes = abs(rom.poles())
    sizes = sizes[sizes > 1e-10 * sizes.max()] if sizes.any() else np.ones(1)
    return np.geomspace(sizes.min() / 11, min(3 * sizes.max(), 1e5 * sizes.min()), count)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ComparisonData:
    """The part of `parqb.Comparison` that the plots read. That class describes the attributes."""

    rom: ReducedModel
    n_v: int
    times: np.ndarray
    u: np.ndarray
    reduced_u: np.ndarray
    full: np.ndarray
    reduced: np.ndarray
    steady: np.ndarray
    mean_squares: np.ndarray
    """Of y − ŷ, as [stretch, output]. Without a horizon the run is one stretch."""
    seconds: dict[str, float]
    horizon: float | None = None
    label: str = "full"
    """What the plots call the origin of `full`."""
    estimate_uncertainty: float | None = None
    settled: bool = True
    fields: Fields | None = None
    gains: Gains | None = None

    def _ratio(self, gaps: np.ndarray, origin: np.ndarray, together: bool) -> np.ndarray:
        sizes = np.mean((self.full - origin) ** 2, axis=0)
        with np.errstate(all="ignore"):
            return np.sqrt(gaps.sum(axis=1) / sizes.sum() if together else gaps / sizes).max(axis=0)

    @property
    def error(self) -> float:
        """‖y − ŷ‖ / ‖y − y(0)‖ over all outputs, or the worst stretch's. Not finite if y never moves."""
        return float(
            self._ratio(self.mean_squares, self.full[0] if self.horizon is None else self.steady, True)
        )

    @property
    def output_errors(self) -> np.ndarray:
        """For each output, the error relative to y − y_steady."""
        return self._ratio(self.mean_squares, self.steady, False)

    @property
    def error_text(self) -> str:
        """The error in words, which for an estimate say how far it can be trusted."""
        error, uncertainty = self.error, self.estimate_uncertainty
        if uncertainty is None:
            return f"{error:.1e}"
        if not self.settled:
            return f"perhaps {error:.0e}, on a reference that has not settled"
        if error < 2 * uncertainty:
            return f"estimated to be below {error + uncertainty:.1e}"
        return f"estimated at {error:.2e} ± {uncertainty:.0e}"

    def report(self) -> dict[str, Any]:
        """The errors and run times, as the `report` file holds them.

        Returns
        -------
        dict
            Values that JSON can hold. An error that is not finite is None.
        """
        return {
            "n_v": self.n_v,
            "order": self.rom.order,
            "t_end": float(self.times[-1]),
            "steps": len(self.times) - 1,
            "horizon": self.horizon,
            "input_names": list(self.rom.input_names),
            "output_names": list(self.rom.output_names),
            "error": finite_or_none(self.error),
            "output_errors": [finite_or_none(error) for error in self.output_errors],
            "largest_differences": abs(self.full - self.reduced).max(axis=0).tolist(),
            "seconds": dict(self.seconds),
        } | (
            {}
            if self.estimate_uncertainty is None
            else {
                "estimate_uncertainty": finite_or_none(self.estimate_uncertainty),
                "reference_settled": self.settled,
            }
        )
