"""What it takes to judge small models against the reference: one way for a range, and one for H2."""

from collections.abc import Callable
from typing import Any, Protocol

from parqb.reference.growth import Reference
from parqb.rom.model import ReducedModel

TOLERANCE_SHARE = 0.4
"""The reference grows until a round changes it by less than this share of the error that is aimed at."""
UNCERTAINTY_SHARE = 0.5
"""Errors add as squares, so an uncertainty of this share leaves the model 87% of that error."""


class Study(Protocol):
    """Every method is collective."""

    uncertainty: float
    """An estimate of the reference's own error, once `settle` has run."""

    def settle(self, reference: Reference, error: Callable[[], float], save: Callable[[], None]) -> bool:
        """Grow the reference until it can resolve that error, and tell whether it then can."""

    def error(self, model: ReducedModel) -> float:
        """The estimated error of a model, the reference's uncertainty included."""

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps."""

    def restore(self, state: dict[str, Any]) -> None: ...
