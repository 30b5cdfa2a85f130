"""Stopping early and in order: on a signal from the batch queue, or before its time limit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from parqb.errors import ParqbError
from parqb.parallel.runtime import MPI, Comm
from parqb.parallel.timing import Stopwatch

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_RESERVE = 0.05


class Interrupted(ParqbError):
    """Raised on all ranks of a communicator. Its argument is the cause."""

    def __str__(self) -> str:
        return f"stopped by {self.args[0]} before there was a model to write"


class StopRequest:
    def __init__(self, watch: Stopwatch, max_time: float | None) -> None:
        self.watch, self._max_time = watch, max_time
        self._signal = 0
        self._timed = False

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._signal = number

    @contextmanager
    def listening(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, self._note) for number in _SIGNALS if main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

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
        late = (
            self._max_time is not None
            and self.watch.elapsed() + seconds_needed > (1 - _RESERVE) * self._max_time
        )
        if cause := comm.allreduce(self._signal or int(self._timed and late) * signal.NSIG, op=MPI.MAX):
            raise Interrupted("the time limit" if cause == signal.NSIG else signal.Signals(cause).name)
