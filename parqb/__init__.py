"""Parallel model reduction of quadratic-bilinear descriptor systems by TQB-IRKA.

Names load on first use, so that reduced models work without MPI or PETSc.
"""

from importlib import import_module
from typing import Any

from parqb.errors import InputError, ParqbError, SolverError
from parqb.version import __version__

_HOMES = {
    "ReducedModel": "parqb.rom.model",
    "load_rom": "parqb.rom.file",
}

__all__ = ["InputError", "ParqbError", "SolverError", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parqb' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
