"""`parqb convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from parqb.cli import options
from parqb.cli.console import is_root, parallel_world, say
from parqb.errors import InputError


def convert(
    source: Annotated[Path, Argument(metavar="SOURCE", help="A system in any form, or a reduced model.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write.")],
    reynolds: options.Reynolds = None,
    inputs: options.Inputs = None,
    pressure_outputs: options.PressureOutputs = False,
    robin_penalty: options.RobinPenalty = None,
) -> None:
    """Turn a system into parqb's HDF5 file, or export a reduced model to .mat or .npz."""
    from parqb.rom.file import is_rom_file, load_rom

    if is_rom_file(source):
        if is_root():
            options.warn_of_system_options(source, reynolds, inputs, pressure_outputs, robin_penalty)
            options.check_outputs([output], [source])
            load_rom(source).save(output)
        return say(f"wrote {output}")
    with parallel_world() as world:
        from parqb.io.systems import save_system
        from parqb.parallel.failure import on_root

        on_root(world, lambda: options.check_outputs([output], [source]))
        with options.open_system(source, reynolds, inputs, pressure_outputs, robin_penalty) as system:
            if output.suffix.lower() in (".mat", ".npz"):
                raise InputError(f"a system is written as HDF5 only, not as {output}. Name the file .h5")
            save_system(system, output)
    say(f"wrote {output}: {options.sizes(system)}")
