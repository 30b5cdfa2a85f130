"""Where a run's time and messages go."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

ledger: defaultdict[str, float] = defaultdict(float)
"""This process's running totals, which every stopwatch books to its phases:

serial_seconds  processor time on work that all other ranks wait for
exchanges       collective calls by the helpers of this package
summed_bytes    the part of their data that is summed over the ranks, and so does not shrink with more
"""


@contextmanager
def serial_work(counts: bool) -> Iterator[None]:
    began = time.thread_time()
    yield
    ledger["serial_seconds"] += counts * (time.thread_time() - began)


class Stopwatch:
    """Seconds by phase on this rank. A nested phase takes its time out of the one around it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.spans: defaultdict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self._began = self._mark = time.perf_counter()
        self.overheads: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
        """For each entry of the `ledger`, its share in each phase."""
        self._open, self._booked = ["other"], ledger.copy()

    def _book(self) -> None:
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._mark
        for name, amount in ledger.items():
            self.overheads[name][self._open[-1]] += amount - self._booked[name]
        self._mark, self._booked = now, ledger.copy()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._book()
        self._open.append(name)
        try:
            yield
        finally:
            self._book()
            self._open.pop()

    @contextmanager
    def span(self, name: str) -> Iterator[None]:
        """Time a stretch of work, whichever phases it consists of."""
        began = self.elapsed()
        try:
            yield
        finally:
            self.spans[name] += self.elapsed() - began

    def elapsed(self) -> float:
        return time.perf_counter() - self._began
