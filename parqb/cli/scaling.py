"""`parqb scaling`."""

import math
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from parqb.cli import options
from parqb.cli.console import say
from parqb.cli.reduce import MOST_RANKS
from parqb.errors import InputError
from parqb.files import check_outputs
from parqb.launcher import launch

_CAVITIES = {"cavity2d": 2, "cavity3d": 3}
_DEFAULT_SWEEPS = 3
_DEFAULT_TIME_LIMIT = 3600.0


def _rank_counts(text: str, flag: str) -> list[int]:
    counts = sorted(set(options.whole_numbers(text, flag)))
    if counts[0] < 1 or counts[-1] > MOST_RANKS:
        raise InputError(f"{flag} must be rank counts from 1 to {MOST_RANKS}, not {text}")
    return counts


def _refuse_launcher() -> None:
    # A shell from salloc may itself be a step of one task, and can start others.
    started = launch()
    if started.size > 1 or "mpiexec" in (started.launcher or ""):
        raise InputError(
            f"parqb scaling is not an MPI program, but {started.launcher} started it. Run it on its own: "
            "it starts the ranks itself, by --ranks and --launcher"
        )


def _prepare(folder: Path, files: list[Path], sources: list[Path]) -> None:
    for source in sources:
        if not source.exists():
            raise InputError(f"{source} does not exist. Name a system, or the reports of parqb reduce")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another -o") from None
    check_outputs(files, sources)


def _flags(values: dict[str, object]) -> list[str]:
    return [f"--{name}" + ("" if value is True else f"={value}") for name, value in values.items()]


def _measure(
    source: Path,
    counts: list[int],
    work: dict[str, object],
    groups: int | None,
    launcher: list[str],
    folder: Path,
    time_limit: float,
    cells: int | None,
) -> list[Path]:
    """With `cells`, `source` names a built-in flow, which grows with the ranks."""
    from parqb.scaling.launching import generated, launch_reduction, weak_cells
    from parqb.scaling.reports import read_report

    reports = []
    # A checked run looks at stability only where that decides how it goes on.
    work = work if "error" in work else work | {"no-stability-check": True}
    flow = {"reynolds": work.pop("reynolds")} if cells and "reynolds" in work else {}
    for count in counts:
        say(f"running on {count} rank(s)")
        layout = {"groups": min(groups, count)} if groups else {}
        system: AbstractContextManager[Path] = nullcontext(source.absolute())
        if cells:
            flow["cells"] = weak_cells(_CAVITIES[str(source)], cells, count / counts[0])
            system = generated(launcher, count, [str(source), *_flags(flow)], folder, time_limit)
        with system as path:
            reports.append(
                launch_reduction(launcher, count, [str(path), *_flags(work | layout)], folder, time_limit)
            )
        # Left to itself, `auto` might choose another solver on more ranks.
        work["solver"] = read_report(reports[-1]).work["solver"]
    return reports


def _timed_work(work: dict[str, object], accelerated: bool, sweeps: int | None) -> dict[str, object]:
    """The flags of the runs: plain sweeps, unless the acceleration or an error target is asked for."""
    work = {name: value for name, value in work.items() if value is not None}
    if "error" in work:
        if accelerated or sweeps:
            raise InputError("a run with --error makes no sweeps. Leave out --accelerated and --sweeps")
        return work
    if "amplitude" in work or "bandwidth" in work:
        raise InputError("--amplitude and --input-bandwidth describe the inputs for --error. Give that too")
    if idle := sorted({"horizon", "train-time", "check"} & set(work)):
        raise InputError(f"--{idle[0]} is for --error. Give that too")
    if accelerated:
        return work | ({"max-iter": sweeps} if sweeps else {})
    return work | {"plain": True, "tol": 0, "max-iter": sweeps or _DEFAULT_SWEEPS}


@options.system_flags
def scaling(
    sources: Annotated[
        list[Path],
        Argument(metavar="SYSTEM|REPORT.json...", help="A system to run, or reports of runs to gather."),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")],
    order: Annotated[int | None, Option("--order", "-r", metavar="R", help="The order of the model.")] = None,
    ranks: Annotated[str | None, Option(metavar="1,2,4", help="The rank counts to run.")] = None,
    sweeps: Annotated[
        int | None, Option(help=f"Plain sweeps in each run. {_DEFAULT_SWEEPS} by default.")
    ] = None,
    accelerated: Annotated[
        bool, Option("--accelerated", help="Time the accelerated iteration, to convergence or for --sweeps.")
    ] = False,
    error: Annotated[float | None, Option(help="Time a reduction to this error, as for reduce.")] = None,
    amplitude: Annotated[str | None, Option(metavar="A[,A…]", help="With --error, as for reduce.")] = None,
    input_bandwidth: Annotated[
        float | None, Option(metavar="W", help="With --error: what reduce calls --bandwidth.")
    ] = None,
    horizon: Annotated[float | None, Option(metavar="T", help="With --error, as for reduce.")] = None,
    train_time: Annotated[float | None, Option(metavar="T", help="With --error, as for reduce.")] = None,
    check: Annotated[str | None, Option(metavar="HOW", help="With --error: full times an ensemble.")] = None,
    weak: Annotated[
        int | None,
        Option(
            metavar="CELLS", help="Let the SYSTEM cavity2d or cavity3d grow with the ranks, from this size."
        ),
    ] = None,
    seed: Annotated[int | None, Option(help="The seed of the random start.")] = None,
    input_scale: Annotated[float | None, Option(help="As for reduce.")] = None,
    discount: Annotated[float | None, Option(metavar="ALPHA", help="As for reduce.")] = None,
    solver: options.Solver = "auto",
    groups: Annotated[int | None, Option(help="The most groups, in the runs and the predictions.")] = None,
    memory: Annotated[float | None, Option(metavar="GIB", help="The memory that one rank may use.")] = None,
    launcher: Annotated[
        str | None, Option(metavar="TEMPLATE", help="Such as 'srun -n {ranks}'. By default, mpiexec.")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help=f"For each run. {_DEFAULT_TIME_LIMIT:g} by default.")
    ] = None,
    predict: Annotated[
        str | None, Option(metavar="64,128", help="The rank counts to predict. By default, five doublings.")
    ] = None,
    latency: Annotated[float, Option(metavar="MICROSECONDS", help="Assumed by the prediction.")] = 2.0,
    bandwidth: Annotated[
        float, Option(metavar="GB/S", help="For each rank. Assumed by the prediction.")
    ] = 1.0,
    *,
    loading: options.Keywords,
) -> None:
    """Time a reduction on several rank counts, and predict larger ones. Run it without mpiexec."""
    _refuse_launcher()
    positive = {"order": order, "sweeps": sweeps, "groups": groups, "time-limit": time_limit, "weak": weak}
    for name, value in (positive | {"latency": latency, "bandwidth": bandwidth}).items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{name} must be a positive number, not {value}")
    predicted = None if predict is None else _rank_counts(predict, "--predict")
    work: dict[str, object] = {
        "order": order, "seed": seed, "input-scale": input_scale, "discount": discount,
        "solver": None if solver == "auto" else solver, "memory": memory,
        "error": error, "amplitude": amplitude, "bandwidth": input_bandwidth,
        "horizon": horizon, "train-time": train_time, "check": check,
    }  # fmt: skip
    for name, given in loading.items():
        work[name.replace("_", "-")] = ",".join(map(str, given)) if isinstance(given, list) else given

    from parqb.scaling.launching import launcher_words, run_files
    from parqb.scaling.model import Network
    from parqb.scaling.plots import PLOTS, write_plots
    from parqb.scaling.reports import gather
    from parqb.scaling.study import Study

    table = output / "scaling.csv"
    results = [table, *(output / name for name in PLOTS)]
    if all(source.suffix.lower() == ".json" for source in sources):
        unused = work | {"ranks": ranks, "sweeps": sweeps, "launcher": launcher, "time-limit": time_limit}
        unused |= {
            "accelerated": accelerated or None,
            "weak": weak,
            "input-bandwidth": unused.pop("bandwidth"),
        }
        if given := [name for name, value in unused.items() if value is not None]:
            raise InputError(f"--{given[0]} is for running a system, not for gathering reports. Leave it out")
        runs = gather(sources)
        _prepare(output, results, sources)
    elif len(sources) > 1 or (order is None and error is None) or ranks is None:
        raise InputError(
            "give one system with -r and --ranks, as in -r 20 --ranks 1,2,4, or only .json reports"
        )
    else:
        counts, words = _rank_counts(ranks, "--ranks"), launcher_words(launcher)
        work = _timed_work(work, accelerated, sweeps)
        if weak and str(sources[0]) not in _CAVITIES:
            raise InputError(f"--weak grows a built-in flow. Name {' or '.join(_CAVITIES)} as the system")
        if predict and weak:
            raise InputError("the cost model does not cover --weak. Leave out --predict")
        files = results + [file for count in counts for file in run_files(output, count)]
        _prepare(output, files, [] if weak else sources)
        limit = time_limit or _DEFAULT_TIME_LIMIT
        runs = gather(_measure(sources[0], counts, work, groups, words, output, limit, weak), bool(weak))

    study = Study(runs, Network(latency * 1e-6, bandwidth * 1e9), predicted, groups, bool(weak))
    study.write_csv(table)
    write_plots(study, output)
    say("\n".join(study.lines()))
    say(f"wrote {', '.join(path.name for path in results)} in {output}")
