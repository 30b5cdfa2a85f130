"""Arguments that several commands share."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from parqb.cli.console import warn
from parqb.errors import InputError
from parqb.files import check_writable

if TYPE_CHECKING:
    import numpy as np

    from parqb.system.qb_system import QBSystem

DEFAULT_STEPS = 400
MOST_STEPS = 10_000_000

SystemPath = Annotated[Path, Argument(metavar="SYSTEM", help="A system file, or a folder of matrices.")]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A system, or a reduced model.")]
Reynolds = Annotated[
    float | None, Option(metavar="RE", help="The Reynolds number, for the benchmark layout.")
]
Inputs = Annotated[str | None, Option(metavar="0,3", help="Keep only these inputs, counted from 0.")]
PressureOutputs = Annotated[
    bool, Option("--pressure-outputs", help="Benchmark layout: add the outputs Cp p.")
]
RobinPenalty = Annotated[
    float | None, Option(help="Benchmark layout: the penalty that divides Arob and Brob.")
]
Solver = Annotated[
    str, Option(metavar="auto|direct|fieldsplit", help="MUMPS, or Krylov with a Schur fieldsplit.")
]
Signals = Annotated[
    list[str],
    Option(
        "--input", metavar="EXPR", help="A formula in t or a CSV file: once for each input, or once for all."
    ),
]
EndTime = Annotated[float, Option(metavar="T", help="The end time.")]
Steps = Annotated[int, Option(metavar="N", help="The number of time steps.")]


def whole_numbers(text: str, flag: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} must be whole numbers with commas between them, not {text!r}") from None


def open_system(
    path: Path,
    reynolds: float | None,
    inputs: str | None,
    pressure_outputs: bool,
    robin_penalty: float | None,
) -> "QBSystem":
    from parqb.io.systems import load_system

    kept = None if inputs is None else whole_numbers(inputs, "--inputs")
    return load_system(
        path, reynolds=reynolds, inputs=kept, pressure_outputs=pressure_outputs, robin_penalty=robin_penalty
    )


def warn_of_system_options(path: Path, *values: object) -> None:
    if any(value is not None and value is not False for value in values):
        warn(
            f"{path} is a reduced model, so --reynolds, --inputs and the other flags for systems are ignored"
        )


def time_grid(t_end: float, steps: int) -> "np.ndarray":
    import numpy as np

    if not 0 < t_end < math.inf:
        raise InputError(f"--t-end must be a positive number, not {t_end}")
    if not 1 <= steps <= MOST_STEPS:
        raise InputError(f"--steps must be from 1 to {MOST_STEPS}, not {steps}")
    return np.linspace(0, t_end, steps + 1)


def check_outputs(outputs: Iterable[Path | None], sources: Iterable[Path | str]) -> None:
    """Refuse outputs that cannot be written, or that would replace a source or each other."""
    taken = {os.path.realpath(source) for source in sources}
    for output in filter(None, outputs):
        if os.path.realpath(output) in taken:
            raise InputError(
                f"writing {output} would replace another file of this command. Choose another name"
            )
        taken.add(os.path.realpath(output))
        check_writable(output)


def sizes(system: "QBSystem") -> str:
    fixed = " (after fixing the constant pressure)" if system.pressure_fixed else ""
    return (
        f"n_v = {system.n_v}, n_p = {system.n_p}{fixed}, {system.inputs} input(s), {system.outputs} output(s)"
    )


def gibibytes(count: float) -> str:
    return f"{count / 2**30:.2f} GiB"


def peak_memory_text(bytes_by_rank: list[int]) -> str:
    return f"peak memory {gibibytes(sum(bytes_by_rank))} over {len(bytes_by_rank)} rank(s)"
