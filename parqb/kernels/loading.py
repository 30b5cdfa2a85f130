"""Whether a job uses the compiled kernels. Importing this module does not load Numba."""

import atexit
import logging
import os
import sys
import time
import warnings
from collections import defaultdict
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from parqb.errors import InputError, ParqbWarning

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

KERNELS_VARIABLE = "PARQB_KERNELS"
_CHOICES = ("auto", "always", "never")
_SECONDS_TO_LOAD, _SECONDS_TO_COMPILE = 1.0, 15.0
_SECONDS_TO_GO_WITHOUT = 20.0
"""Kernels would have saved about half of this, which is what compiling them takes."""
_COMPILING = "compiling kernels for this processor, which takes some seconds. Later runs reuse them"
_DOES_NOT_WORK = "Numba does not work here, so this run is slower than it could be ({})"

_seconds_without: defaultdict[str, float] = defaultdict(float)
_put_off_at: dict[str, float] = {}
"""When this process first went without each module of kernels, because it was not compiled yet."""


def _choice() -> str:
    choice = os.environ.get(KERNELS_VARIABLE) or "auto"
    if choice not in _CHOICES:
        raise InputError(f"{KERNELS_VARIABLE} must be one of {', '.join(_CHOICES)}, not {choice!r}")
    return choice


def wanted(comm: "Comm", large: bool) -> bool:
    """Whether all ranks would use kernels. Numba takes a second to load, which `large` work repays."""
    choice = _choice()
    here = (choice == "always" or (choice == "auto" and large)) and find_spec("numba") is not None
    return all(comm.allgather(here))


@cache
def _imported(name: str) -> ModuleType | str:
    """The module, or what went wrong."""
    try:
        return import_module(f"parqb.kernels.{name}")
    except Exception as error:  # Numba fails in many ways beside a NumPy or an LLVM that it does not know.
        return f"{type(error).__name__}: {error}".splitlines()[0]


@cache
def _announce_compiling() -> None:
    logging.getLogger("parqb").info(_COMPILING)


def _is_at_hand(name: str) -> bool:
    """Whether importing that module compiles nothing. It may still fail."""
    compiling = _imported("compiling")
    return f"parqb.kernels.{name}" in sys.modules or isinstance(compiling, str) or compiling.is_cached(name)


def _note_time_without(compiling: ModuleType, name: str) -> None:
    if f"parqb.kernels.{name}" not in sys.modules:
        compiling.add_seconds_without(name, time.monotonic() - _put_off_at[name])


def _is_worth_getting(name: str, repays: bool) -> bool:
    """At once if the work `repays` compiling. Otherwise after this run and earlier ones have gone without."""
    if _is_at_hand(name):
        return True
    if not repays and _choice() == "auto" and isinstance(compiling := _imported("compiling"), ModuleType):
        if name not in _put_off_at:
            _put_off_at[name] = time.monotonic()
            atexit.register(_note_time_without, compiling, name)
        if compiling.seconds_without(name) + time.monotonic() - _put_off_at[name] < _SECONDS_TO_GO_WITHOUT:
            return False
    _announce_compiling()
    return True


def load(name: str, comm: "Comm", large: bool, repays: bool = True) -> ModuleType | None:
    """That module of kernels on all ranks of `comm`, or None on all. Collective.

    Work that is `large` may still be too short to repay compiling. Asking again later may then succeed.
    Rank 0 goes first, so that the others find its compiled code in the cache and write nothing.
    """
    if not wanted(comm, large):
        return None
    _imported("compiling")
    if not comm.bcast(comm.rank == 0 and _is_worth_getting(name, repays)):
        return None
    if comm.rank == 0:
        _imported(name)
    comm.Barrier()
    module = _imported(name)
    failures = [text for text in comm.allgather(module if isinstance(module, str) else None) if text]
    if not (failures or isinstance(module, str)):
        return module
    raised = None
    try:
        if comm.rank == 0:
            warnings.warn(_DOES_NOT_WORK.format(failures[0]), ParqbWarning, stacklevel=2)
    except ParqbWarning as error:  # The user's filter makes it an error, which all ranks must then have.
        raised = error
    if (raised := comm.bcast(raised)) is not None:
        raise raised
    return None


def note_work(name: str, seconds: float) -> None:
    """Count time that this process spent on work which that module of kernels would do."""
    _seconds_without[name] += seconds


def load_alone(name: str) -> ModuleType | None:
    """That module for this process alone, once it has worked without it for as long as getting it takes."""
    choice, seconds = _choice(), _seconds_without[name]
    if choice == "never" or (choice == "auto" and seconds < _SECONDS_TO_LOAD):
        return None
    return _alone(name, choice == "always" or seconds >= _SECONDS_TO_COMPILE)


@cache
def _alone(name: str, may_compile: bool) -> ModuleType | None:
    if find_spec("numba") is None:
        return None
    if not _is_at_hand(name):
        if not may_compile:
            return None
        _announce_compiling()
    if isinstance(module := _imported(name), str):
        warnings.warn(_DOES_NOT_WORK.format(module), ParqbWarning, stacklevel=2)
        return None
    return module
