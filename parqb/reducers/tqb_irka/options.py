"""The options of the iteration."""

from dataclasses import dataclass

from parqb.files import PathLike
from parqb.rom.model import ReducedModel


@dataclass(frozen=True, kw_only=True)
class IterationOptions:
    """`parqb.reduce` describes them."""

    tol: float
    model_tol: float | None
    max_iter: int | None
    seed: int
    init: ReducedModel | PathLike | None
    plain: bool
    input_scale: float | None
