"""Parallel model reduction of quadratic-bilinear descriptor systems by TQB-IRKA.

Names load on first use, so that reduced models work without MPI or PETSc.
"""

from importlib import import_module
from typing import Any

from parqb.errors import InputError, ParqbError, ParqbWarning, SolverError
from parqb.version import __version__

_HOMES = {
    "QBSystem": "parqb.system.qb_system",
    "load_system": "parqb.io.systems",
    "save_system": "parqb.io.systems",
    "reduce": "parqb.pipeline.reduce",
    "Result": "parqb.pipeline.result",
    "simulate": "parqb.pipeline.simulate",
    "eigenvalues": "parqb.pipeline.info",
    "dense_model": "parqb.pipeline.info",
    "truncated_gramians": "parqb.rom.norms",
    "truncated_h2_norm": "parqb.rom.norms",
    "truncated_h2_distance": "parqb.rom.norms",
    "h2_norm": "parqb.rom.norms",
    "ReducedModel": "parqb.rom.model",
    "load_rom": "parqb.rom.file",
}

__all__ = ["InputError", "ParqbError", "ParqbWarning", "SolverError", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parqb' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
