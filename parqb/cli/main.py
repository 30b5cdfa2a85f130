"""The `parqb` command. Nothing heavy is imported until a command runs."""

import io
import os
import sys
import time
import traceback
import warnings
from typing import Annotated, NoReturn

import typer

from parqb.cli.compare import compare
from parqb.cli.console import is_root, mpi_started, say, show_log, warn
from parqb.cli.convert import convert
from parqb.cli.doctor import doctor
from parqb.cli.flags import in_flags
from parqb.cli.generate import generate
from parqb.cli.info import info
from parqb.cli.reduce import reduce
from parqb.cli.scaling import scaling
from parqb.cli.simulate import simulate
from parqb.errors import InputError, ParqbError
from parqb.files import replaced_files
from parqb.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (reduce, simulate, compare, generate, convert, info, scaling, doctor):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"parqb {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Reduce incompressible-flow models to an order or an accuracy, alone or under mpiexec.

    Words after -- go to PETSc."""


def _hand_to_petsc(arguments: list[str]) -> list[str]:
    """The arguments before `--`. PETSc reads the others from its variable when it starts."""
    if "--" not in arguments:
        return arguments
    cut = arguments.index("--")
    words = [f'"{word}"' if " " in word else word for word in arguments[cut + 1 :]]
    os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *words]).strip()
    return arguments[:cut]


def _exit_after_root(status: int) -> NoReturn:
    if not is_root() and status and not mpi_started():
        time.sleep(1)  # A launcher that sees this exit may kill rank 0 before it has spoken.
    sys.exit(status)


def _describe(error: Exception) -> tuple[str, int]:
    if isinstance(error, ParqbError):
        if error.exit_status == InputError.exit_status and (replaced := replaced_files()):
            # That status promises untouched files.
            return f"error: {in_flags(error)}. The command has already replaced {', '.join(replaced)}", 1
        return f"error: {in_flags(error)}", error.exit_status
    if isinstance(error, MemoryError):
        remedy = "Check the sizes that you gave. A large reduction may need fewer --groups, or more nodes"
        return f"error: out of memory ({error}). {remedy}", 1
    if hasattr(error, "ierr"):
        return f"error: PETSc failed. Check any options that you gave it.\n{error}", 1
    return "".join(traceback.format_exception(error)).rstrip(), 1


def _fail(error: Exception) -> NoReturn:
    message, status = _describe(error)
    if mpi_started():
        from parqb.parallel.failure import end_all_ranks
        from parqb.parallel.runtime import MPI

        if MPI.COMM_WORLD.size > 1:
            end_all_ranks(message, status)
            sys.exit(MPI.COMM_WORLD.bcast(status))  # Launchers mix different ones bit by bit.
    say(message, error_stream=True)
    _exit_after_root(status)


def main() -> NoReturn:
    warnings.showwarning = warn
    show_log()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The terminal may lack a letter of a name.
    # Every rank parses the same words, so rank 0 alone shows the help or a usage error.
    parsing_streams = sys.stdout, sys.stderr
    if not is_root():
        sys.stdout = sys.stderr = open(os.devnull, "w", errors="ignore")  # noqa: SIM115
    try:
        app(_hand_to_petsc(sys.argv[1:]), prog_name="parqb")
    except SystemExit as end:
        _exit_after_root(end.code if isinstance(end.code, int) else 0)
    except Exception as error:
        sys.stdout, sys.stderr = parsing_streams
        _fail(error)
    sys.exit(0)
