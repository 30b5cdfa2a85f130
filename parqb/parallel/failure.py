"""Failing together: an error on one rank must never leave the others waiting."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import TypeVar

from parqb.errors import ParqbError
from parqb.parallel.runtime import MPI, Comm
from parqb.parallel.timing import ledger, serial_work
from parqb.parallel.watchdog import beat, wait_for_all

T = TypeVar("T")

GRACE_SECONDS = 3.0
INTERRUPTED_STATUS = 130
"""Death by SIGINT itself would reach the shell as 2 through mpiexec, and 2 stands for bad input."""
_FAILED_TAG = 31_337
_SHARING_RANKS = "_parqb_sharing_ranks"


def _portable(error: Exception, rank: int) -> Exception:
    if not isinstance(error, ParqbError):
        error.add_note(f"On rank {rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__} on rank {rank}: {error}")


@contextmanager
def together(comm: Comm, catch: type[Exception] = Exception) -> Iterator[None]:
    """Raise on every rank the error of the lowest rank that failed in the block.

    A rank that fails skips the rest of the block, so the block must make no collective call on `comm`.
    If it makes some on a smaller group, `catch` only errors that the whole group raises.
    """
    beat()
    ledger["exchanges"] += 1
    if comm.size == 1:
        yield
        return
    failure = None
    try:
        yield
    except catch as error:
        failure = error
    first = wait_for_all(comm, comm.size if failure is None else comm.rank)
    if first < comm.size:
        own = failure if comm.rank == first else None
        shared = comm.bcast(_portable(own, first) if own is not None else None, root=first)
        raised = shared if own is None else own
        vars(raised)[_SHARING_RANKS] = comm.size
        raise raised


def is_on_all_ranks(error: BaseException, comm: Comm = MPI.COMM_WORLD) -> bool:
    """Whether every rank of `comm` is known to be raising this error, so that collective calls are safe."""
    return isinstance(error, ParqbError) or vars(error).get(_SHARING_RANKS, 1) >= comm.size


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give every rank its result or its error.

    Decisions go through here too: ranks that each decided could differ by rounding, and then deadlock.
    """
    with together(comm), serial_work(comm.size == MPI.COMM_WORLD.size):
        result = work() if comm.rank == 0 else None
    ledger["exchanges"] += 1
    return comm.bcast(result)


def end_all_ranks(message: str, status: int) -> None:
    """Print one message for a failure that reached the top of this rank, and leave no rank waiting.

    Returns if every rank has failed, so that they can exit in order. Otherwise the others are stuck in a
    collective call, and the lowest rank that failed aborts the job.
    """
    world = MPI.COMM_WORLD
    others = [rank for rank in range(world.size) if rank != world.rank]
    notices = [world.Isend(b"", rank, _FAILED_TAG) for rank in others]
    replies = {rank: world.Irecv(bytearray(), rank, _FAILED_TAG) for rank in others}
    deadline = time.monotonic() + GRACE_SECONDS
    while replies and time.monotonic() < deadline:
        replies = {rank: reply for rank, reply in replies.items() if not reply.Test()}
        time.sleep(0.002)
    speaks = all(rank in replies for rank in range(world.rank))
    if speaks:
        print(message, file=sys.stderr, flush=True)
    if replies:
        # The launcher needs a moment to forward the message before it kills the job.
        time.sleep(0.2 if speaks else 2 * GRACE_SECONDS)
        world.Abort(status)
    MPI.Request.Waitall(notices)


def guard_uncaught_errors() -> None:
    """Make an uncaught exception in a user's script end the job, unless the script has its own hook."""

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        interrupted = issubclass(kind, KeyboardInterrupt)
        message = "".join(traceback.format_exception(kind, error, trace)).rstrip()
        end_all_ranks(message, INTERRUPTED_STATUS if interrupted else 1)
        if interrupted:
            sys.stdout.flush()
            os._exit(INTERRUPTED_STATUS)

    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = hook
