"""`parqb reduce`."""

import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from parqb.cli import options
from parqb.cli.console import parallel_world, say, warn
from parqb.errors import InputError
from parqb.files import atomic_write

if TYPE_CHECKING:
    from parqb.pipeline.result import Result

IMPERFECT_MODEL = 3


def _discount(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _say_layout(layout: dict[str, Any]) -> None:
    rows = layout["rows_by_rank"]
    say(f"ranks            {layout['ranks']}, with {min(rows)} to {max(rows)} velocities each")
    say(f"solver           {layout['solver']}")
    sizes = " or ".join(map(str, sorted(set(layout["group_sizes"]))))
    say(f"groups           {layout['groups']}, of {sizes} rank(s)")
    say(f"kept set-ups     {layout['kept_shifts']} in each group")
    say(f"QR               {layout['qr']}")
    say(
        f"expected memory  {options.gibibytes(layout['expected_bytes_per_rank'])} a rank, "
        f"of {options.gibibytes(layout['usable_bytes_per_rank'])} that may be used"
    )
    say(f"at the end       {options.gibibytes(layout['model_bytes'])} more on rank 0, to write the bases")


def _say_summary(result: "Result", output: Path) -> None:
    report, seconds = result.report, dict(result.report["seconds"])
    total, sweeps = seconds.pop("total"), seconds.pop("sweeps")
    phases = sorted(seconds.items(), key=lambda phase: -phase[1])[:4]
    verdict = "converged" if result.converged else "not converged"
    progress = f"{verdict} after {result.iterations} iteration(s), {result.full_sweeps} at full size; "
    say(
        f"{progress if result.iterations else ''}the model is {'stable' if result.stable else 'unstable'} "
        f"(largest real part of a pole: {report['abscissa']:.6g})"
    )
    shares = ", ".join(f"{name.replace('_', ' ')} {spent:.1f}" for name, spent in phases)
    say(f"{total:.1f} s, of which the sweeps took {sweeps:.1f} s ({shares})")
    say(options.peak_memory_text(report["peak_rss_bytes"]))
    say(f"wrote {output}, of order {result.rom.order}")


def _write_report(path: Path | None, report: dict[str, Any]) -> None:
    if path is not None:
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(report, indent=2) + "\n")


def _save_or_rescue(result: "Result", output: Path) -> None:
    """A disk that filled up during the run should not cost its result."""
    try:
        result.rom.save(output)
    except InputError as error:
        rescue = Path(tempfile.gettempdir(), f"parqb-{os.getpid()}-{output.name}")
        try:
            result.rom.save(rescue)
        except InputError:
            raise error from None
        raise InputError(f"{error}. The model is safe in {rescue}") from error


def reduce(
    source: options.SystemPath,
    order: Annotated[int, Option("--order", "-r", metavar="R", help="The number of states of the model.")],
    output: Annotated[Path | None, Option("--output", "-o", help="The reduced-model file to write.")] = None,
    reynolds: options.Reynolds = None,
    inputs: options.Inputs = None,
    pressure_outputs: options.PressureOutputs = False,
    robin_penalty: options.RobinPenalty = None,
    tol: Annotated[float, Option(help="Stop when no pole changes by more than this, relatively.")] = 1e-5,
    model_tol: Annotated[
        float | None, Option(help="Also stop when the model changes this little in the truncated H2 norm.")
    ] = None,
    max_iter: Annotated[
        int | None, Option(help="The most iterations, cheap ones included. Without it: 300 full-size sweeps.")
    ] = None,
    seed: Annotated[int, Option(help="The seed of the random start.")] = 0,
    init: Annotated[Path | None, Option(help="Start from this reduced model.")] = None,
    plain: Annotated[bool, Option("--plain", help="The paper's iteration, with no acceleration.")] = False,
    input_scale: Annotated[
        float | None, Option(help="The size of input to build the bases for. 1, or chosen from --train.")
    ] = None,
    discount: Annotated[
        str, Option(metavar="ALPHA|auto", help="Build the bases for A11 - ALPHA E11, for an unstable flow.")
    ] = "0",
    stability_check: Annotated[bool, Option(help="Check that the steady state is stable.")] = True,
    method: Annotated[str, Option(metavar="tqb-irka|pod", help="pod is plain POD-Galerkin.")] = "tqb-irka",
    train: Annotated[
        list[str] | None,
        Option(
            metavar="EXPR",
            help="Add POD modes of the response to this input. Once for each trajectory; "
            "put ; between the signals of several inputs.",
        ),
    ] = None,
    train_time: Annotated[
        float | None, Option(metavar="T", help="How long each training input runs.")
    ] = None,
    train_steps: Annotated[int | None, Option(metavar="N", help="Time steps in each training run.")] = None,
    snapshots: Annotated[Path | None, Option(help="Train on the velocity snapshots in this file.")] = None,
    pod_modes: Annotated[
        int | None, Option(help="How many states are POD modes. Chosen from the data.")
    ] = None,
    solver: options.Solver = "auto",
    groups: Annotated[
        int | None, Option(help="Groups of ranks that solve side by side. Chosen for you.")
    ] = None,
    memory: Annotated[float | None, Option(metavar="GIB", help="The memory that one rank may use.")] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Save here after each full-size sweep, and resume.")
    ] = None,
    max_time: Annotated[
        float | None, Option(metavar="SECONDS", help="Save and stop before this much time has passed.")
    ] = None,
    report: Annotated[Path | None, Option(help="Write a JSON report of the run.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the layout and the expected memory only.")
    ] = False,
) -> None:
    """Reduce a system to a small model by TQB-IRKA."""
    from parqb.parallel.timing import Stopwatch

    watch = Stopwatch()
    if output is None and not dry_run:
        raise InputError("name the reduced-model file with -o, as in -o rom.h5")
    with parallel_world() as world:
        from parqb.cli.progress import SweepPrinter
        from parqb.parallel.failure import on_root
        from parqb.pipeline.planning import memory_warnings, preview
        from parqb.pipeline.reduce import run_reduction
        from parqb.pipeline.report import complaints
        from parqb.reduction.settings import Settings
        from parqb.reduction.stopping import StopRequest

        settings = Settings(
            order=order, tol=tol, model_tol=model_tol, max_iter=max_iter, seed=seed, init=init, plain=plain,
            input_scale=input_scale, discount=_discount(discount), stability_check=stability_check,
            train=[text.split(";") for text in train or ()], train_time=train_time, train_steps=train_steps,
            snapshots=snapshots, pod_modes=pod_modes, solver=solver, groups=groups, memory=memory,
            checkpoint=checkpoint, max_time=max_time, method=method,
        )  # fmt: skip
        sources = [source] if snapshots is None else [source, snapshots]
        on_root(world, lambda: options.check_outputs([output, report, checkpoint], sources))
        stop = StopRequest(watch, max_time)
        with stop.listening():
            with watch.phase("loading"):
                system = options.open_system(source, reynolds, inputs, pressure_outputs, robin_penalty)
            with system:
                say(options.sizes(system))
                if dry_run or output is None:
                    layout = preview(system, settings)
                    on_root(world, lambda: _write_report(report, layout))
                    _say_layout(layout)
                    for message in memory_warnings(layout):
                        warn(message)
                    return
                with SweepPrinter(tol) as printer:
                    result = run_reduction(system, settings, printer, stop)
            on_root(world, lambda: _save_or_rescue(result, output))
            on_root(world, lambda: _write_report(report, result.report))
    _say_summary(result, output)
    for complaint in complaints(result):
        warn(complaint)
    if complaints(result):
        raise Exit(IMPERFECT_MODEL)
