"""Where a run's time and messages go."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Seconds by phase on this rank. A nested phase takes its time out of the one around it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.spans: defaultdict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self._began = self._mark = time.perf_counter()
        self._open = ["other"]

    def _book(self) -> None:
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._mark
        self._mark = now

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
