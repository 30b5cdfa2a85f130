"""The options of a reduction, checked before any long work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.rom.model import ReducedModel
from parqb.solvers.choice import SOLVERS

METHODS = ("tqb-irka", "pod")
DEFAULT_FULL_SWEEPS = 300

_LEAST = {"order": 1, "max_iter": 1, "seed": 0, "groups": 1, "train_steps": 1, "pod_modes": 0}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `parqb.reduce`. Each has a flag of the same name."""

    order: int
    tol: float = 1e-5
    model_tol: float | None = None
    max_iter: int | None = None
    seed: int = 0
    init: ReducedModel | PathLike | None = None
    plain: bool = False
    input_scale: float | None = None
    discount: float | str = 0.0
    stability_check: bool = True
    solver: str = "auto"
    groups: int | None = None
    memory: float | None = None
    checkpoint: PathLike | None = None
    max_time: float | None = None
    method: str = "tqb-irka"
    train: Sequence[Any] = ()
    train_time: float | None = None
    train_steps: int | None = None
    snapshots: PathLike | None = None
    pod_modes: int | None = None

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{_flag(name)} must be a whole number of at least {least}, not {value!r}")
        for name in ("model_tol", "input_scale", "memory", "max_time", "train_time"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{_flag(name)} must be a positive number, not {value!r}")
        for name, other in (("tol", ""), ("discount", " or auto")):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf) and not (
                other and value == "auto"
            ):
                raise InputError(f"{_flag(name)} must be a number of at least 0{other}, not {value!r}")
        for name, choices in (("solver", SOLVERS), ("method", METHODS)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{_flag(name)} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        if not isinstance(self.train, list | tuple):
            object.__setattr__(self, "train", () if self.train is None else (self.train,))
        if bool(self.train) != (self.train_time is not None):
            raise InputError("--train and --train-time go together: give an input, and how long to run it")
        if not self.trained and (self.method == "pod" or self.pod_modes):
            raise InputError("POD modes need data: add --train and --train-time, or --snapshots")

    @property
    def trained(self) -> bool:
        return bool(self.train) or self.snapshots is not None
