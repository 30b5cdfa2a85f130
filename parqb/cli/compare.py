"""`parqb compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from parqb.api.loading import load_system, sizes
from parqb.cli import options
from parqb.cli.console import parallel_world, say
from parqb.errors import InputError
from parqb.files import check_outputs

if TYPE_CHECKING:
    from parqb.analysis.comparison import Comparison

_FIGURES = ("response.png", "fields.png")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another") from error


def _say_errors(report: dict[str, Any]) -> None:
    def text(error: float | None) -> str:
        return "(constant)" if error is None else f"{error:.3e}"

    say("output   relative error   largest difference")
    for k, (error, gap) in enumerate(
        zip(report["output_errors"], report["largest_differences"], strict=True)
    ):
        say(f"y{k + 1:<8}{text(error):17}{gap:.3e}")
    say(f"overall  {text(report['error']):17}{max(report['largest_differences']):.3e}")
    full, reduced = report["seconds"]["full"], report["seconds"]["reduced"]
    say(f"run time: full {full:.3g} s, reduced {reduced:.3g} s ({full / reduced:.1f} times as fast)")


def _write_results(
    comparison: "Comparison", report: Path | None, plot: Path | None, folder: Path | None
) -> None:
    if report is not None:
        from parqb.io.outputs import write_json

        write_json(report, comparison.report())
        say(f"wrote {report}")
    if plot is None and folder is None:
        return
    from parqb.plots import figures

    if plot is not None:
        figures.save_overview(plot, comparison)
        say(f"wrote {plot}")
    if folder is not None:
        response, fields = (folder / name for name in _FIGURES)
        figures.save_response(response, comparison)
        say(f"wrote {response}")
        if comparison.fields is not None:
            figures.save_fields(fields, comparison.fields)
            say(f"wrote {fields}")


@options.system_flags
def compare(
    source: options.SystemPath,
    model: Annotated[Path, Argument(metavar="ROM", help="Its reduced model.")],
    signals: options.Signals,
    t_end: options.EndTime,
    steps: options.Steps = options.DEFAULT_STEPS,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw every plot in this .png, .pdf or .svg.")
    ] = None,
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Draw response.png and fields.png apart, in this folder.")
    ] = None,
    field_time: Annotated[
        float | None, Option(metavar="T", help="When to draw the fields. Without it: furthest from steady.")
    ] = None,
    paraview: Annotated[
        Path | None, Option(metavar="DIR", help="Write both velocity fields over time here, for ParaView.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write the errors and run times as JSON.")
    ] = None,
    solver: options.Solver = "auto",
    *,
    loading: options.Keywords,
) -> None:
    """Simulate a system and its reduced model, and show how they differ."""
    from parqb.io.paraview import INDEX
    from parqb.rom.model import load_rom

    times = options.time_grid(t_end, steps)
    if field_time is not None and not 0 <= field_time <= t_end:
        raise InputError(f"--field-time must be from 0 to --t-end = {t_end:g}, not {field_time}")

    def check_files() -> None:
        if plot is not None:
            from parqb.plots.figures import check_format

            check_format(plot)
        outputs = [plot, report]
        for folder, names in ((figures, _FIGURES), (paraview, [INDEX])):
            if folder is not None:
                _make_folder(folder)
                outputs += [folder / name for name in names]
        check_outputs(outputs, [source, model, *signals])

    with parallel_world() as world:
        from parqb.api import compare as pipeline
        from parqb.parallel.failure import together

        rom = None
        with together(world):
            if world.rank == 0:
                rom = load_rom(model)
                check_files()
        wishes = pipeline.Wishes(plot is not None, bool(plot or figures), field_time, paraview)
        with load_system(source, **loading) as system:
            say(sizes(system))
            comparison = pipeline.compare(system, rom, signals, times, wishes, solver, say)
        with together(world):
            if comparison is not None:
                _say_errors(comparison.report())
                _write_results(comparison, report, plot, figures)
    if paraview is not None:
        say(f"wrote {paraview / INDEX}")
