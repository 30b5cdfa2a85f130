"""`parqb scaling`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from parqb.cli import options
from parqb.cli.console import say
from parqb.cli.reduce import MOST_RANKS
from parqb.errors import InputError
from parqb.files import check_outputs
from parqb.launcher import launch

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


def _flags(values: dict[str, Any]) -> list[str]:
    return [f"--{name}" + ("" if value is True else f"={value}") for name, value in values.items()]


def _measure(
    source: Path,
    counts: list[int],
    work: dict[str, Any],
    groups: int | None,
    launcher: list[str],
    folder: Path,
    time_limit: float,
) -> list[Path]:
    from parqb.scaling.launching import launch_reduction
    from parqb.scaling.reports import read_report

    reports = []
    work = work | {"plain": True, "tol": 0, "no-stability-check": True}
    for count in counts:
        say(f"running on {count} rank(s)")
        layout = {"groups": min(groups, count)} if groups else {}
        arguments = [str(source.absolute()), *_flags(work | layout)]
        reports.append(launch_reduction(launcher, count, arguments, folder, time_limit))
        # Left to itself, `auto` might choose another solver on more ranks.
        work["solver"] = read_report(reports[-1]).work["solver"]
    return reports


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
    """Time the same sweeps on several rank counts, and predict larger ones. Run it without mpiexec."""
    _refuse_launcher()
    positive = {"order": order, "sweeps": sweeps, "groups": groups, "time-limit": time_limit}
    for name, value in (positive | {"latency": latency, "bandwidth": bandwidth}).items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{name} must be a positive number, not {value}")
    predicted = None if predict is None else _rank_counts(predict, "--predict")
    work = {
        "order": order, "seed": seed, "input-scale": input_scale, "discount": discount,
        "solver": None if solver == "auto" else solver, "memory": memory,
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
        if given := [name for name, value in unused.items() if value is not None]:
            raise InputError(f"--{given[0]} is for running a system, not for gathering reports. Leave it out")
        runs = gather(sources)
        _prepare(output, results, sources)
    elif len(sources) > 1 or order is None or ranks is None:
        raise InputError(
            "give one system with -r and --ranks, as in -r 20 --ranks 1,2,4, or only .json reports"
        )
    else:
        counts, words = _rank_counts(ranks, "--ranks"), launcher_words(launcher)
        _prepare(output, results + [file for count in counts for file in run_files(output, count)], sources)
        work = {name: value for name, value in work.items() if value is not None}
        work["max-iter"] = sweeps or _DEFAULT_SWEEPS
        limit = time_limit or _DEFAULT_TIME_LIMIT
        runs = gather(_measure(sources[0], counts, work, groups, words, output, limit))

    study = Study(runs, Network(latency * 1e-6, bandwidth * 1e9), predicted, groups)
    study.write_csv(table)
    write_plots(study, output)
    say("\n".join(study.lines()))
    say(f"wrote {', '.join(path.name for path in results)} in {output}")
