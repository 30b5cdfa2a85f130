"""Loading and saving distributed systems."""

from collections.abc import Sequence

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.io.source import read_source
from parqb.io.system_file import is_system_file, read_system_file, write_system_file
from parqb.parallel.failure import on_root
from parqb.parallel.runtime import MPI, Comm
from parqb.system.qb_system import QBSystem
from parqb.system.sharing import read_on_root


def load_system(
    path: PathLike,
    *,
    reynolds: float | None = None,
    inputs: Sequence[int] | None = None,
    pressure_outputs: bool = False,
    robin_penalty: float | None = None,
    comm: Comm = None,
) -> QBSystem:
    """Read any supported system file and spread it over the ranks of `comm`, which all make the call.

    `inputs` keeps those inputs, counted from 0. `reynolds`, `pressure_outputs` and `robin_penalty` belong
    to the benchmark layout of Behr, Benner and Heiland, which needs `reynolds`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not on_root(comm, lambda: is_system_file(path)):
        rows = read_on_root(
            comm,
            lambda: read_source(
                path,
                reynolds=reynolds,
                inputs=inputs,
                pressure_outputs=pressure_outputs,
                robin_penalty=robin_penalty,
            ),
        )
    elif reynolds is not None or pressure_outputs or robin_penalty is not None:
        raise InputError(
            f"{path}: --reynolds, --pressure-outputs and --robin-penalty are for the benchmark layout, "
            "and this file's matrices are used as they are. Leave them out"
        )
    else:
        rows = read_system_file(path, comm, inputs)
    return QBSystem._from_rows(rows, comm)


def save_system(system: QBSystem, path: PathLike) -> None:
    """Write parqb's HDF5 system file, with the unknowns in the order in which they were given."""
    write_system_file(path, system._to_rows(), system.comm)
