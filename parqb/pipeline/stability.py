"""Whether the steady state is stable, as the method assumes, and the discount to use."""

from typing import NamedTuple

from parqb.pipeline.job import Messenger
from parqb.preparation.dynamics import Dynamics
from parqb.reduction.checkpoint import Checkpoint
from parqb.reduction.settings import Settings


class Stability(NamedTuple):
    rightmost: complex | None
    """None if it was not computed."""
    discount: float


def assess_stability(
    dynamics: Dynamics, settings: Settings, checkpoint: Checkpoint | None, tell: Messenger
) -> Stability:
    return Stability(None, float(settings.discount))
