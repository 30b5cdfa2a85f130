"""Compiling a kernel, with a cache that many processes on different machines can share."""

import math
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numba
from numba import types
from numba.core.registry import cpu_target

_, _PROCESSOR, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
WIDE_VECTORS = "+avx512f" in _FEATURES.split(",")
"""Whether the processor that Numba compiles for has vectors of eight numbers."""


def _build_tag() -> str:
    """Differs wherever the machine code does. Numba itself watches only the outermost function's file."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    machine = f"{numba.__version__} {_PROCESSOR} {_FEATURES}"
    return f"{zlib.crc32(sources + machine.encode()):08x}"


if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")
_TAG = _build_tag()
# Most of the time that loading a first kernel takes. Ranks spend it here, side by side.
cpu_target.target_context.refresh()


@cache
def _folder() -> Path | None:
    """The cache of all modules here, or None if there is no folder to write to."""
    try:
        # A function is not compiled before its first call.
        return Path(numba.njit(cache=True)(_build_tag).stats.cache_path)
    except RuntimeError:
        return None


def is_cached(module: str) -> bool:
    """Whether the cache has machine code of this module of kernels, for this processor."""
    return (folder := _folder()) is not None and any(folder.glob(f"{module}.*_{_TAG}-*.nbc"))


def _tally(module: str) -> Path | None:
    """A file with a byte for each second. Many processes can append to it without a lock."""
    return (folder := _folder()) and folder / f"{module}.{_TAG}.without"


def seconds_without(module: str) -> int:
    """How long earlier runs went without this module, because it was not compiled."""
    with suppress(OSError):
        if tally := _tally(module):
            return tally.stat().st_size
    return 0


def add_seconds_without(module: str, seconds: float) -> None:
    if tally := _tally(module):
        with suppress(OSError), tally.open("ab") as file:
            file.write(b"." * min(math.ceil(seconds), 3600))


def given(dtype: types.Type, dimensions: int = 1, layout: str = "C") -> types.Array:
    """The type of an array that a kernel only reads."""
    return types.Array(dtype, dimensions, layout, readonly=True)


def kernel(*arguments: types.Type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a function for these argument types, now.

    Numba replaces cache files atomically, but two processes that add different entries to one function's
    index can mix them up. With one signature, and a name for each processor, all writers write the same.
    """

    def compiled(function: Callable[..., None]) -> Callable[..., None]:
        function.__qualname__ += f"_{_TAG}"
        njit = partial(numba.njit, types.void(*arguments), error_model="numpy", fastmath={"contract"})
        try:
            return njit(cache=True)(function)
        except Exception:  # There is no folder to write to, the disk is full, or a file is damaged.
            return njit()(function)

    return compiled
