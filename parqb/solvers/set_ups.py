"""Keeping the set-ups of some shifts, and handing those that are no longer wanted on to others."""

from collections import Counter
from collections.abc import Callable, Container
from typing import Generic, Protocol, TypeVar

from parqb.parallel.runtime import destroy
from parqb.solvers import scalars


class _SetUp(Protocol):
    def set_shift(self, shift: complex) -> None: ...

    def destroy(self) -> None: ...


SetUp = TypeVar("SetUp", bound=_SetUp)


class SetUps(Generic[SetUp]):
    """Up to `capacity` of them. Further shifts take turns in the last one used. `counts` gets "set_ups"."""

    def __init__(self, capacity: int, counts: Counter[str]) -> None:
        self._capacity, self._counts = capacity, counts
        self._busy: dict[complex, SetUp] = {}
        self._idle: list[tuple[int, SetUp]] = []

    def release(self, keep: Container[complex] = ()) -> None:
        for shift in [shift for shift in self._busy if shift not in keep]:
            self._idle.append((scalars.width(shift), self._busy.pop(shift)))

    def at(self, shift: complex, new: Callable[[int], SetUp]) -> SetUp:
        """The set-up for this shift. `new` makes one for shifts of a given width, if none can be reused."""
        if shift in self._busy:
            return self._busy[shift]
        if len(self._busy) >= self._capacity:
            evicted, set_up = self._busy.popitem()
            self._idle.append((scalars.width(evicted), set_up))
        width = scalars.width(shift)
        fitting = [place for place, (idle_width, _) in enumerate(self._idle) if idle_width == width]
        if not fitting:
            if len(self._busy) + len(self._idle) >= self._capacity:
                self._idle.pop()[1].destroy()
            self._idle.append((width, new(width)))
        place = fitting[-1] if fitting else -1
        self._idle[place][1].set_shift(shift)
        self._busy[shift] = self._idle.pop(place)[1]
        self._counts["set_ups"] += 1
        return self._busy[shift]

    def destroy(self) -> None:
        self.release()
        destroy(*(set_up for _, set_up in self._idle))
        self._idle.clear()
