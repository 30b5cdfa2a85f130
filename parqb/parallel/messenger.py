"""News and warnings for the user, from rank 0."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from parqb.errors import InputError, ParqbWarning
from parqb.parallel.failure import together
from parqb.parallel.runtime import Comm


@dataclass
class Messenger:
    """Passes news to the user's callback on rank 0. If the callback fails, all ranks do."""

    comm: Comm
    progress: Callable[[Any], None] | None = None

    def __post_init__(self) -> None:
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"`progress` must be a function, such as print, not {self.progress!r}")

    def __call__(self, news: object) -> None:
        with together(self.comm):
            if self.progress is not None and self.comm.rank == 0:
                self.progress(news)

    def warn(self, message: str) -> None:
        # The user's filters may turn the warning into an error.
        with together(self.comm):
            if self.comm.rank == 0:
                warnings.warn(message, ParqbWarning, stacklevel=2)
