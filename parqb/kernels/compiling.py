"""Compiling a kernel, with a cache that many processes on different machines can share."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba import types


def _build_tag() -> str:
    """Differs wherever the machine code does: Numba itself looks only at the file of the outermost function."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    machine = f"{numba.__version__} {binding.get_host_cpu_name()} {binding.get_host_cpu_features().flatten()}"
    return f"{zlib.crc32(sources + machine.encode()):08x}"


_TAG = _build_tag()


def given(dtype: Any, dimensions: int = 1, layout: str = "C") -> Any:
    """The type of an array that a kernel only reads."""
    return types.Array(dtype, dimensions, layout, readonly=True)


def kernel(*arguments: Any) -> Callable[[Callable[..., None]], Any]:
    """Compile a function for these argument types, now.

    Numba replaces cache files atomically, but two processes that add different entries to one function's
    index can mix them up. With one signature, and a name for each processor, all writers write the same.
    """

    def compiled(function: Callable[..., None]) -> Any:
        function.__qualname__ += f"_{_TAG}"
        try:
            return numba.njit(types.void(*arguments), cache=True, error_model="numpy")(function)
        except Exception:  # There is no folder to write to, the disk is full, or a file is damaged.
            return numba.njit(types.void(*arguments), error_model="numpy")(function)

    return compiled
