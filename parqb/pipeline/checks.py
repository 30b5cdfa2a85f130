"""Refusing settings that do not suit the system, before the long work."""

from dataclasses import replace
from functools import partial

from parqb.errors import InputError
from parqb.parallel.failure import on_root
from parqb.parallel.machine import resources
from parqb.reduction.settings import Settings
from parqb.rom.file import load_without_fields
from parqb.rom.model import ReducedModel
from parqb.system.qb_system import QBSystem

_TENSOR_COPIES = 5
_MATRIX_COPIES = 40


def checked_settings(system: QBSystem, settings: Settings) -> Settings:
    """The settings, with `init` loaded."""
    order, ranks, free = settings.order, system.comm.size, system.n_v - system.n_p
    if order > free:
        raise InputError(
            f"the order {order} is above n_v − n_p = {free}, the number of states that the system has. "
            f"Give -r at most {free}"
        )
    memory = resources(system.comm).bytes_per_rank
    what, needed = "r × r matrices", 8 * _MATRIX_COPIES * order**2
    if system.H is not None:
        what, needed = "r³ tensor", 8 * _TENSOR_COPIES * order**3
    if needed > memory:
        raise InputError(
            f"the order {order} is too large: its {what} would need {needed / 2**30:.3g} GiB of memory "
            f"on each rank, which has {memory / 2**30:.3g} GiB. Lower -r"
        )
    if settings.groups is not None and settings.groups > ranks:
        raise InputError(
            f"--groups {settings.groups} is more than the {ranks} rank(s). Lower it, or use mpiexec"
        )
    if settings.init is None:
        return settings
    init = settings.init
    if not isinstance(init, ReducedModel):
        init = on_root(system.comm, partial(load_without_fields, init))
    if (init.order, init.inputs, init.outputs) != (order, system.inputs, system.outputs):
        raise InputError(
            f"--init has order {init.order}, {init.inputs} input(s) and {init.outputs} output(s), but "
            f"this run has {order}, {system.inputs} and {system.outputs}. Give a model that matches"
        )
    return replace(settings, init=replace(init, V=None, W=None))
