"""Sizes beyond which input is refused before anything of that size is allocated."""

import os

from parqb.errors import InputError

# Its square, the number of H's columns, fits a 64-bit index.
MAX_UNKNOWNS = 2_000_000_000


def largest_array_bytes() -> int:
    """Half of the machine's memory: every array is copied at least once."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2


def check_fits(name: str, size_in_bytes: int, remedy: str) -> None:
    """Refuse an array that the machine could not hold."""
    if size_in_bytes > largest_array_bytes():
        raise InputError(
            f"{name} would take {size_in_bytes / 2**30:.3g} GiB, more than half of this machine's memory. "
            + remedy
        )
