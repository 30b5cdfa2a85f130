"""The options that name training data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from parqb.files import PathLike


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """`parqb.reduce` describes them."""

    train: Sequence[Any]
    train_time: float | None
    train_steps: int | None
    snapshots: PathLike | None
    pod_modes: int | None
