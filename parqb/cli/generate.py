"""`parqb generate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from parqb.api.loading import cavity, sizes
from parqb.cli import options
from parqb.cli.console import parallel_world, say
from parqb.cli.flags import flags_of
from parqb.errors import InputError
from parqb.files import check_outputs

_DIMENSIONS = {"cavity2d": 2, "cavity3d": 3}


@flags_of(cavity, into="geometry", without=["dimension"])
def generate(
    flow: Annotated[str, Argument(metavar="cavity2d|cavity3d", help="The lid-driven square or cube.")],
    output: Annotated[Path, Option("--output", "-o", help="The system file to write.")],
    steady: Annotated[
        bool, Option(help="Find the steady state now and store it, to spare later runs.")
    ] = True,
    solver: options.Solver = "auto",
    *,
    geometry: options.Keywords,
) -> None:
    """Assemble a Taylor-Hood lid-driven cavity, and write it as a system file."""
    if flow not in _DIMENSIONS:
        raise InputError(f"there is no built-in flow {flow!r}. Choose {' or '.join(_DIMENSIONS)}")
    with parallel_world() as world:
        from parqb.api.loading import save_system
        from parqb.parallel.failure import on_root
        from parqb.parallel.machine import peak_memory

        on_root(world, lambda: check_outputs([output], []))
        with cavity(_DIMENSIONS[flow], **geometry) as system:
            save_system(system.linearise(solver=solver) if steady else system, output)
        say(options.peak_memory_text(world.allgather(peak_memory())))
    say(f"wrote {output}: {sizes(system)}")
