"""The options that name training data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from parqb.files import PathLike
from parqb.parallel.messenger import Messenger
from parqb.parallel.runtime import Comm


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """`parqb.reduce` describes them."""

    train: Sequence[Any]
    train_time: float | None
    train_steps: int | None
    snapshots: PathLike | None
    pod_modes: int | None

    def warn_of_unused(self, comm: Comm) -> None:
        """Name an option that the others leave without effect. Collective."""
        if self.train_steps is not None and not self.train:
            Messenger(comm).warn("without `train`, this run does not use `train_steps`")
