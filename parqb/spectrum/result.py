"""What a search for eigenvalues returns, and what it must admit."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_DOUBTFUL = (1e-3, 0.3)
"""The relative error from which a converged eigenvalue, and an estimate, is called ill-conditioned."""
_SHARP = 4.0
"""A mode is sharp if its frequency is so many times its rate of decay or growth."""


@dataclass(frozen=True)
class Spectrum:
    """The rightmost eigenvalues that were found, the same on every rank."""

    values: np.ndarray
    """The rightmost first. Of a pair, the upper one comes first."""
    errors: np.ndarray
    """Their estimated errors."""
    searched_to: float = math.inf
    """The frequency up to which no unstable eigenvalue right of these can have been overlooked."""
    in_order: bool = True
    """Whether no stable one right of the last can have been overlooked either."""
    estimated: bool = False
    """Whether the search ended before they had converged."""
    basis: np.ndarray | None = None
    """If it was asked for: this rank's rows of a real basis of their invariant subspace."""
    sharp: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    """The `sharpest` of all that the search came across, whether or not they are among the rightmost."""

    def doubts(self) -> list[str]:
        """Why these may not be the system's rightmost eigenvalues."""
        found = []
        if math.isfinite(self.searched_to):
            found.append(partial_search_text(self.searched_to))
        elif not self.in_order and not self.estimated:
            found.append("no unstable eigenvalue was overlooked, but a stable one right of the last may be")
        return found + self.conditioning()

    def conditioning(self) -> list[str]:
        """A sentence on those that may be far off, if there are any."""
        sizes = abs(self.values)
        if not (loose := (self.errors > _DOUBTFUL[self.estimated] * sizes) & (sizes > 0)).any():
            return []
        worst = (self.errors[loose] / sizes[loose]).max()
        cause = "the search's own errors" if self.estimated else "rounding"
        return [
            f"{loose.sum()} of the eigenvalues found are ill-conditioned, as those of a matrix far from "
            f"normal can be: {cause} may have changed them "
            + (f"by {worst:.1%}" if worst < 0.1 else "in every digit")
        ]


def partial_search_text(searched_to: float) -> str:
    if not searched_to:
        return "the search was partial: it could not rule out an unstable eigenvalue at any frequency"
    return (
        f"the search was partial: it covered frequencies up to about {searched_to:.2g}, and may have missed "
        "an unstable oscillation that is faster"
    )


def search_facts(searched_to: float | None) -> dict[str, Any]:
    """The entries of a report. None stands for no search."""
    if searched_to is None or math.isinf(searched_to):
        return {"stability_search": searched_to and "complete", "searched_frequency": None}
    return {"stability_search": "partial", "searched_frequency": searched_to}


def sharpest(values: np.ndarray, fastest: float = math.inf) -> np.ndarray:
    """The upper members of the lightly damped pairs up to a frequency, the least damped first."""
    sharp = values[(values.imag > _SHARP * abs(values.real)) & (values.imag <= fastest)]
    return sharp[np.argsort(abs(sharp.real) / sharp.imag, kind="stable")]


def with_conjugates(upper: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both members of each pair, rightmost first, and their errors."""
    order = np.lexsort((upper.imag, -upper.real))
    widths = 1 + (upper[order].imag != 0)
    values = np.repeat(upper[order], widths)
    lower = (np.cumsum(widths) - 1)[widths == 2]
    values[lower] = values[lower].conj()
    return values, np.repeat(errors[order], widths)


def without_noise(values: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Parts within the noise are zero, so that it never decides stability."""
    real, imaginary = (np.where(abs(part) <= noise, 0.0, part) for part in (values.real, values.imag))
    return real + 1j * imaginary
