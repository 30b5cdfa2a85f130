"""Printing, on rank 0 only, and starting MPI for the commands that need it."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from parqb.cli.flags import in_flags
from parqb.errors import ParqbError
from parqb.launcher import launch


def mpi_started() -> bool:
    return hasattr(sys.modules.get("parqb.parallel.runtime"), "PETSc")


def is_root() -> bool:
    if mpi_started():
        from parqb.parallel.runtime import MPI

        if MPI.COMM_WORLD.size > 1:
            return MPI.COMM_WORLD.rank == 0
    return launch().rank == 0


def say(text: str, *, error_stream: bool = False) -> None:
    if not is_root():
        return
    stream = sys.stderr if error_stream else sys.stdout
    try:
        print(text, file=stream, flush=True)
    except OSError:
        # A reader that has gone, such as `head`, or a full disk under the log, is no reason to lose the run.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def warn(message: object, *details: Any, **more: Any) -> None:
    say(f"warning: {in_flags(message)}", error_stream=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {record.getMessage()}", error_stream=True)


def show_log() -> None:
    """Print the news of parts that have no `progress` to call."""
    logger = logging.getLogger("parqb")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_Notes()], False


@contextmanager
def parallel_world(*, interruptible: bool = False) -> Iterator[Any]:
    """The communicator of all ranks, with one BLAS thread each.

    Ctrl-C ends several ranks even in the middle of a solve, and a single one too if it is `interruptible`.
    """
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before its threads can be limited.

    from parqb.parallel.failure import INTERRUPTED_STATUS
    from parqb.parallel.machine import BlasThreads
    from parqb.parallel.runtime import MPI
    from parqb.parallel.watchdog import watched

    # PETSc's handlers would report a crash when the job is ended, or a reader of its output goes away.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    if MPI.COMM_WORLD.size > 1 and signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        # Unwinding would make collective calls. The watchdog ends a rank that cannot run this handler.
        signal.signal(signal.SIGINT, lambda *details: os._exit(INTERRUPTED_STATUS))
    with (
        watched() if interruptible or MPI.COMM_WORLD.size > 1 else nullcontext(),
        BlasThreads(MPI.COMM_WORLD).limited(),
    ):
        yield MPI.COMM_WORLD


def done_if_model(source: Path, work: Callable[[], None]) -> bool:
    """Whether `source` is a reduced model. If so, rank 0 has done `work`. A single process needs no MPI.

    Rank 0 decides for all, since the others may be on nodes that lack the file.
    """
    from parqb.rom.file import is_rom_file

    def attempt() -> bool:
        if (is_model := is_rom_file(source)) and is_root():
            work()
        return is_model

    if launch().size == 1:
        return attempt()
    try:
        from parqb.parallel.failure import on_root
    except ParqbError:  # A missing MPI, or the launcher of another, does no harm where one rank does all.
        if attempt():
            return True
        raise
    with parallel_world() as world:
        return on_root(world, attempt)
