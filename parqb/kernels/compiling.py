"""Compiling a kernel, with a cache that many processes on different machines can share."""

import zlib
from collections.abc import Callable
from functools import partial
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
# Most of the time that loading a first kernel takes. Ranks spend it here while they wait for rank 0.
cpu_target.target_context.refresh()


def is_cached(module: str) -> bool:
    """Whether the cache has machine code of this module of kernels, for this processor."""
    try:
        # All modules here share one folder. A function is not compiled before its first call.
        folder = Path(numba.njit(cache=True)(_build_tag).stats.cache_path)
    except RuntimeError:  # There is no folder to write to.
        return False
    return any(folder.glob(f"{module}.*_{_TAG}-*.nbc"))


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
