"""`parqb simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from parqb.cli import options
from parqb.cli.console import is_root, parallel_world, say


def simulate(
    source: options.ModelPath,
    signals: options.Signals,
    t_end: options.EndTime,
    output: Annotated[Path, Option("--output", "-o", help="The CSV file of outputs to write.")],
    steps: options.Steps = options.DEFAULT_STEPS,
    reynolds: options.Reynolds = None,
    inputs: options.Inputs = None,
    pressure_outputs: options.PressureOutputs = False,
    robin_penalty: options.RobinPenalty = None,
    solver: options.Solver = "auto",
) -> None:
    """Simulate a full system or a reduced model, and write its outputs."""
    from parqb.io.outputs import write_outputs
    from parqb.rom.file import is_rom_file, load_rom

    times = options.time_grid(t_end, steps)
    if not is_rom_file(source):
        with parallel_world() as world:
            from parqb.parallel.failure import on_root
            from parqb.pipeline.simulate import simulate as simulate_system

            on_root(world, lambda: options.check_outputs([output], [source, *signals]))
            with options.open_system(source, reynolds, inputs, pressure_outputs, robin_penalty) as system:
                y = simulate_system(system, signals, times, solver=solver)
            on_root(world, lambda: write_outputs(output, times, y))
    elif is_root():
        options.warn_of_system_options(source, reynolds, inputs, pressure_outputs, robin_penalty)
        options.check_outputs([output], [source, *signals])
        write_outputs(output, times, load_rom(source).simulate(signals, times))
    say(f"wrote {output}: {steps} steps to t = {t_end:g}")
