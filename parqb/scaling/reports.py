"""What a scaling study needs from the reports of `parqb reduce`, which must all be of the same work."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parqb.errors import InputError

PHASES = (
    "solves", "waiting", "exchange", "contractions", "projection", "orthogonalisation", "small_matrices",
    "other",
)  # fmt: skip

PLAIN, ACCELERATED, TARGET = "--plain", "accelerated", "--error"
"""The kinds of run."""
_FURTHER_PHASES = {
    PLAIN: (),
    ACCELERATED: ("recycling", "mixing"),
    TARGET: (
        "reference_simulation",
        "residuals",
        "balancing",
        "fitting",
        "full_runs",
        "compression",
        "frequency_response",
    ),
}

_WORK = (
    "n_v", "n_p", "inputs", "outputs", "order", "full_sweeps", "solver", "seed", "input_scale", "discount",
)  # fmt: skip
_FOUND_BY_THE_RUN = {PLAIN: (), ACCELERATED: ("full_sweeps",), TARGET: ("full_sweeps", "order")}
"""Rounding may change these from one rank count to the next."""
_SIZES = ("n_v", "n_p")
_MOST_BYTES = 2**28
_SAME_OBJECTIVE = 1e-3


@dataclass(frozen=True)
class Measurement:
    """One run. Its times are those of the method alone: loading and the steady state are left out."""

    path: Path
    work: dict[str, Any]
    """What must be the same on all rank counts."""
    first_objective: float
    """It depends on the whole system and on the start, but not on the ranks."""
    group_sizes: tuple[int, ...]
    oversubscribed: bool
    phases: dict[str, float]
    """Seconds, averaged over the ranks."""
    solve_seconds: np.ndarray
    """How long each group was busy."""
    shifts: int
    """How many a sweep solves for, counting a conjugate pair once."""
    krylov_iterations: float
    exchanged_bytes: float
    total_seconds: float
    peak_bytes: int
    full_sweeps: int
    order: int
    overheads: dict[str, dict[str, float]]
    """Rank 0's serial seconds, exchanges and summed bytes in each of the `phases`. Old reports have none."""
    ensemble_groups: int

    @property
    def ranks(self) -> int:
        return sum(self.group_sizes)

    @property
    def seconds(self) -> float:
        return sum(self.phases.values())


def _shifts(counts: dict[str, int], order: int, sweeps: int) -> int:
    # The start takes one solve. Then a shift takes four, or two in a linear system, which has one stage.
    solves, set_ups = counts["solves"] - 1, counts["set_ups"] - 1
    each = 4 if solves > 2 * set_ups else 2
    return min(max(solves // (each * sweeps), (order + 1) // 2), order)


def _kind(report: dict[str, Any]) -> str:
    return TARGET if "estimated_error" in report else PLAIN if report["plain"] else ACCELERATED


def _work(report: dict[str, Any], kind: str) -> dict[str, Any]:
    work = {"kind": kind} | {name: report[name] for name in _WORK if name not in _FOUND_BY_THE_RUN[kind]}
    if kind == TARGET:
        work |= {name: report[name] for name in ("method", "target")}
    return work | {"petsc_scalars": report["versions"]["petsc_scalars"]}


def _measurement(path: Path, report: dict[str, Any]) -> Measurement:
    by_rank, sizes = report["seconds_by_rank"], [int(size) for size in report["group_sizes"]]
    kind = _kind(report)
    names = PHASES[:-1] + _FURTHER_PHASES[kind]
    table = np.array([[seconds.get(name, 0.0) for name in names] for seconds in by_rank], float)
    whole = report["method_seconds"] if kind == TARGET else float(np.mean([s["sweeps"] for s in by_rank]))
    if not (len(by_rank) == sum(sizes) == report["ranks"] and min(sizes) > 0):
        raise ValueError("the ranks and the groups disagree")
    if not (
        0 < whole < math.inf
        and np.isfinite(table).all()
        and table.min() >= 0
        and (kind == TARGET or table[:, 0].any())
    ):
        raise ValueError("the times are not positive numbers")
    phases = dict(zip(names, table.mean(axis=0).tolist(), strict=True))
    return Measurement(
        path=path,
        work=_work(report, kind),
        first_objective=0.0 if kind == TARGET else float(report["first_objective"]),
        group_sizes=tuple(sizes),
        oversubscribed=report["cores_per_rank"] < 1,
        phases=phases | {"other": max(0.0, whole - sum(phases.values()))},
        solve_seconds=np.array([group.mean() for group in np.split(table[:, 0], np.cumsum(sizes)[:-1])]),
        shifts=0 if kind == TARGET else _shifts(report["counts"], report["order"], report["full_sweeps"]),
        krylov_iterations=float(report["counts"].get("iterations", 0)),
        exchanged_bytes=float(report["counts"].get("exchanged_bytes", 0)),
        total_seconds=float(report["seconds"]["total"]),
        peak_bytes=max(report["peak_rss_bytes"]),
        full_sweeps=report["full_sweeps"],
        order=report["order"],
        overheads={
            what: {
                name: float(report.get("overheads", {}).get(what, {}).get(name, 0))
                for name in [*names, "other"]
            }
            for what in ("serial_seconds", "exchanges", "summed_bytes")
        },
        ensemble_groups=int(report["counts"].get("ensemble_groups", 0)),
    )


def _unsuitable(report: dict[str, Any]) -> str | None:
    cause, kind = report["stopped_by"], _kind(report)
    if kind == PLAIN and cause != "the iteration limit":
        return f"is of a run stopped by {cause}. Fix the work with --tol 0 and --max-iter"
    if cause == "the time limit" or cause.startswith("SIG"):
        return f"is of a run stopped by {cause}. Let it finish"
    if kind != TARGET and report.get("method", "tqb-irka") != "tqb-irka":
        return f"is of the method {report['method']}. Time TQB-IRKA without training, or a run with --error"
    if sum(report["full_sweep_seconds"]) > 1.01 * report["seconds"]["sweeps"]:
        return "is of a resumed run, whose phases miss the earlier sweeps. Run without --checkpoint"
    return None


def read_report(path: Path) -> Measurement:
    try:
        with path.open("rb") as file:
            report = json.loads(file.read(_MOST_BYTES))
        if not (reason := _unsuitable(report)):
            return _measurement(path, report)
    except OSError as error:
        reason = f"cannot be read: {error.strerror}. Name the --report files of parqb reduce"
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        reason = f"is not the --report of a finished parqb reduce ({cause})"
    raise InputError(f"{path} {reason}")


def check_same_work(first: Measurement, other: Measurement, weak: bool = False) -> None:
    """In a `weak` study the system grows with the ranks."""
    differences = [
        f"{name} is {value} and {other.work[name]}"
        for name, value in first.work.items()
        if name in other.work and not (weak and name in _SIZES) and not _agree(value, other.work[name])
    ]
    if not differences and not weak and not _agree(first.first_objective, other.first_objective):
        differences = ["their first sweeps differ, so the systems or the starts do"]
    if differences:
        raise InputError(
            f"{first.path} and {other.path} are of different work: {'; '.join(differences)}. "
            "Change only the ranks and the groups between runs"
        )


def _agree(first: object, other: object) -> bool:
    if isinstance(first, float) and isinstance(other, float):
        return math.isclose(first, other, rel_tol=_SAME_OBJECTIVE)
    return first == other


def gather(paths: Sequence[Path], weak: bool = False) -> list[Measurement]:
    """The best run on each rank count, in ascending order: noise only ever adds time."""
    runs = [read_report(path) for path in paths]
    for run in runs[1:]:
        check_same_work(runs[0], run, weak)
    worst_first = sorted(runs, key=lambda run: (run.oversubscribed, run.seconds), reverse=True)
    best = {run.ranks: run for run in worst_first}
    return [best[ranks] for ranks in sorted(best)]
