"""Stopping early and in order: on Ctrl-C or a signal from the batch queue, or before a time limit."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from parqb.errors import ParqbError
from parqb.parallel import watchdog
from parqb.parallel.failure import INTERRUPTED_STATUS
from parqb.parallel.runtime import MPI, Comm
from parqb.parallel.timing import Stopwatch
from parqb.parallel.watchdog_process import ECHO_SECONDS

_RESERVE = 0.05
_IF_STUCK = (
    "A checkpoint, if there is one, is whole. Check the network with parqb doctor under the same launcher. "
    f"If the rank was only slow, raise {watchdog.PATIENCE_VARIABLE}"
)


class Interrupted(ParqbError):
    """Raised on all ranks of a communicator. Its argument is the cause."""

    def __str__(self) -> str:
        return f"stopped by {self.args[0]} before there was a model to write"


class StopRequest:
    """Notes a reason to stop, for the ranks to act on together at their next `check`."""

    def __init__(self, watch: Stopwatch, max_time: float | None) -> None:
        self.watch, self._max_time = watch, max_time
        self._signal = 0
        self._timed = False
        self._first_interrupt = math.inf

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._signal = number

    def _note_interrupt(self, number: int, frame: FrameType | None) -> None:
        if time.monotonic() > self._first_interrupt + ECHO_SECONDS:
            if MPI.COMM_WORLD.size > 1:
                os._exit(INTERRUPTED_STATUS)  # Unwinding would make collective calls.
            raise KeyboardInterrupt
        if self._first_interrupt == math.inf and MPI.COMM_WORLD.rank == 0:
            with suppress(OSError):
                os.write(2, b"stopping after the solves under way. Press Ctrl-C again to end at once\n")
        self._signal, self._first_interrupt = number, min(self._first_interrupt, time.monotonic())

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle SIGTERM, SIGUSR1 and Ctrl-C within the block, and end a job that is too stuck to stop."""
        handlers = {signal.SIGTERM: self._note, signal.SIGUSR1: self._note}
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # A shell's background jobs ignore it.
            handlers[signal.SIGINT] = self._note_interrupt
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number, handler in handlers.items():
                    before = signal.signal(number, handler)
                    stack.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
            # A single rank waits for no other, so it is never stuck, and it may be an interactive session.
            if (several := MPI.COMM_WORLD.size > 1) or watchdog.is_watched():
                stack.enter_context(
                    watchdog.watched(
                        patience=watchdog.patience() if several else math.inf,
                        seconds=(self._max_time or math.inf) - self.watch.elapsed(),
                        fatal_interrupt=2,
                        advice=_IF_STUCK,
                    )
                )
            yield

    @contextmanager
    def time_limited(self, limited: bool = True) -> Iterator[None]:
        """Let the time limit apply within the block. Outside, there is no model yet to stop with."""
        before, self._timed = self._timed, limited
        try:
            yield
        finally:
            self._timed = before

    def check(self, comm: Comm, seconds_needed: float = 0.0) -> None:
        """Raise `Interrupted` if any rank had a signal, or if work of that length would overrun the limit."""
        watchdog.beat()
        late = (
            self._max_time is not None
            and self.watch.elapsed() + seconds_needed > (1 - _RESERVE) * self._max_time
        )
        if cause := comm.allreduce(self._signal or int(self._timed and late) * signal.NSIG, op=MPI.MAX):
            raise Interrupted("the time limit" if cause == signal.NSIG else signal.Signals(cause).name)
