"""`parqb simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from parqb.api.loading import load_system
from parqb.cli import options
from parqb.cli.console import is_root, parallel_world, say
from parqb.files import check_outputs


@options.system_flags
def simulate(
    source: options.ModelPath,
    signals: options.Signals,
    t_end: options.EndTime,
    output: Annotated[Path, Option("--output", "-o", help="The CSV file of outputs to write.")],
    steps: options.Steps = options.DEFAULT_STEPS,
    solver: options.Solver = "auto",
    *,
    loading: options.Keywords,
) -> None:
    """Simulate a full system or a reduced model, and write its outputs."""
    from parqb.io.outputs import write_outputs
    from parqb.rom.file import is_rom_file
    from parqb.rom.model import load_rom

    times = options.time_grid(t_end, steps)
    if not is_rom_file(source):
        with parallel_world() as world:
            from parqb.api.simulate import simulate as simulate_system
            from parqb.parallel.failure import on_root

            on_root(world, lambda: check_outputs([output], [source, *signals]))
            with load_system(source, **loading) as system:
                y = simulate_system(system, signals, times, solver=solver)
            on_root(world, lambda: write_outputs(output, times, y))
    elif is_root():
        options.warn_of_system_options(source, loading)
        check_outputs([output], [source, *signals])
        write_outputs(output, times, load_rom(source).simulate(signals, times))
    say(f"wrote {output}: {steps} steps to t = {t_end:g}")
