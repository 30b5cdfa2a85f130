"""`parqb convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from parqb.api.loading import load_system, save_system, sizes
from parqb.cli import options
from parqb.cli.console import done_if_model, parallel_world, say
from parqb.errors import InputError
from parqb.files import check_outputs


@options.system_flags
def convert(
    source: Annotated[Path, Argument(metavar="SOURCE", help="A system in any form, or a reduced model.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write.")],
    *,
    loading: options.Keywords,
) -> None:
    """Turn a system into parqb's HDF5 file, or export a reduced model to .mat or .npz."""

    def export() -> None:
        check_outputs([output], [source])
        options.load_model(source, loading).save(output)

    if done_if_model(source, export):
        return say(f"wrote {output}")
    with parallel_world() as world:
        from parqb.parallel.failure import on_root

        if output.suffix.lower() in (".mat", ".npz"):
            raise InputError(f"a system is written as HDF5 only, not as {output}. Name the file .h5")
        on_root(world, lambda: check_outputs([output], [source]))
        with load_system(source, **loading) as system:
            save_system(system, output)
    say(f"wrote {output}: {sizes(system)}")
