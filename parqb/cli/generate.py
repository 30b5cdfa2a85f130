"""`parqb generate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from parqb.cli import options
from parqb.cli.console import parallel_world, say
from parqb.errors import InputError

_DIMENSIONS = {"cavity2d": 2, "cavity3d": 3}


def generate(
    flow: Annotated[str, Argument(metavar="cavity2d|cavity3d", help="The lid-driven square or cube.")],
    output: Annotated[Path, Option("--output", "-o", help="The system file to write.")],
    cells: Annotated[int, Option(metavar="N", help="Cells along each side.")] = 20,
    reynolds: Annotated[float, Option(metavar="RE", help="The Reynolds number.")] = 100.0,
    steady: Annotated[
        bool, Option(help="Find the steady state now and store it, to spare later runs.")
    ] = True,
    solver: options.Solver = "auto",
) -> None:
    """Assemble a Taylor-Hood lid-driven cavity, and write it as a system file."""
    if flow not in _DIMENSIONS:
        raise InputError(f"there is no built-in flow {flow!r}. Choose {' or '.join(_DIMENSIONS)}")
    with parallel_world() as world:
        from parqb.flows.cavity import cavity_rows
        from parqb.io.systems import save_system
        from parqb.parallel.failure import on_root
        from parqb.parallel.machine import peak_memory
        from parqb.preparation.dynamics import Dynamics
        from parqb.system.qb_system import QBSystem

        on_root(world, lambda: options.check_outputs([output], []))
        with QBSystem._from_rows(cavity_rows(_DIMENSIONS[flow], cells, reynolds, world), world) as system:
            if steady:
                with Dynamics(system, solver) as dynamics:
                    system.steady_guess = dynamics.v_steady
            save_system(system, output)
        say(options.peak_memory_text(world.allgather(peak_memory())))
    say(f"wrote {output}: {options.sizes(system)}")
