"""The options of a reduction. Importing this module does not start MPI."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from parqb.files import PathLike

if TYPE_CHECKING:
    from parqb.rom.model import ReducedModel


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `parqb.reduce`, which describes them."""

    order: int | None
    error: float | Sequence[float] | None
    amplitude: float | Sequence[float] | None
    bandwidth: float | None
    horizon: float | None
    check: str
    linear: bool
    reference: PathLike | None
    tol: float
    model_tol: float | None
    max_iter: int | None
    seed: int
    init: "ReducedModel | PathLike | None"
    plain: bool
    input_scale: float | None
    discount: float | Literal["auto"]
    stability_check: bool
    train: Sequence[object]
    train_runs: Sequence[object]
    train_time: float | None
    train_steps: int | None
    snapshots: PathLike | None
    pod_modes: int | None
    solver: str
    groups: int | None
    memory: float | None
    checkpoint: PathLike | None
    max_time: float | None
    output: PathLike | None
    report: PathLike | None
    plot: PathLike | None
    handle_signals: bool
    progress: Callable[[Any], None] | None

    @property
    def target(self) -> float | None:
        """The `error`, or the smallest of the outputs' errors."""
        return min(self.error) if isinstance(self.error, Sequence) else self.error
