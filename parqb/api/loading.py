"""Systems from files and from the built-in flows, and saving them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from parqb.api.keywords import MODERATE, Count, File, Indices, Positive, Rule, check_keywords, is_moderate
from parqb.api.system import LinearisedSystem, QBSystem, communicator, distributed
from parqb.errors import InputError
from parqb.files import PathLike


def is_range(value: Any) -> bool:
    """Whether `value` is two positive numbers in rising order."""
    is_pair = len(value) == 2 if isinstance(value, tuple | list) else getattr(value, "shape", None) == (2,)
    return is_pair and all(map(is_moderate, value)) and bool(value[0] < value[1])


Reynolds = Annotated[
    float | tuple[float, float],
    Rule(
        f"{MODERATE}, or a range from a lower to a higher one",
        lambda value: is_moderate(value) or is_range(value),
        lambda text: tuple(map(float, text.split(":"))) if ":" in text else float(text),
        "RE|LOW:HIGH",
    ),
]


def load_system(
    path: File,
    *,
    reynolds: Reynolds | None = None,
    inputs: Indices | None = None,
    pressure_outputs: bool = False,
    robin_penalty: Positive | None = None,
    comm: Any = None,
) -> QBSystem:
    """Read a case file or any supported system file, and spread it over the ranks, which all make the call.

    Parameters
    ----------
    path : str or path
        A case file, a system file, a MATLAB, NumPy or HDF5 file, or a folder of matrices.
    reynolds : float or pair of float, optional
        The Reynolds number, or a range of them, for a case file, for a system with a viscous part, and for
        the benchmark layout of Behr, Benner and Heiland.
    inputs : sequence of str or int, optional
        Keep only these inputs, by name or counted from 0.
    pressure_outputs : bool
        In the benchmark layout, add the outputs Cp p.
    robin_penalty : float, optional
        In the benchmark layout, the penalty that divides Arob and Brob.
    comm : mpi4py communicator, optional
        The ranks that share the system; all of them by default.

    Returns
    -------
    QBSystem

    Examples
    --------
    A file that covers a range of Reynolds numbers, read at one of them:

    >>> import tempfile
    >>> import parqb
    >>> with tempfile.TemporaryDirectory() as folder, parqb.cavity(cells=4, reynolds=(50, 200)) as flows:
    ...     parqb.save_system(flows, f"{folder}/flows.h5")
    ...     with parqb.load_system(f"{folder}/flows.h5", reynolds=80) as flow:
    ...         print(flow, flow.reynolds_range)
    QBSystem(n_v=98, n_p=24, inputs=1, outputs=8) None
    """
    check_keywords(load_system, locals())
    from parqb.flows.case_file import is_case_file
    from parqb.io.layouts.selection import select_inputs
    from parqb.io.layouts.sharing import read_on_root
    from parqb.io.source import read_source
    from parqb.io.system_file import is_system_file, read_system_file
    from parqb.parallel.failure import on_root

    comm = communicator(comm)
    is_case = on_root(comm, lambda: is_case_file(path))
    if not is_case and not on_root(comm, lambda: is_system_file(path)):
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
    elif pressure_outputs or robin_penalty is not None:
        raise InputError(
            f"{path}: `pressure_outputs` and `robin_penalty` are for the benchmark layout, "
            "and this file is used as it is. Leave them out"
        )
    elif is_case:
        from parqb.flows.case import case_rows

        rows = select_inputs(case_rows(Path(path), comm, reynolds), inputs)
    else:
        rows = read_system_file(path, comm, inputs, reynolds)
    return QBSystem._from_rows(rows, comm)


@dataclass(frozen=True)
class SystemFile(os.PathLike[str]):
    """A path with the keywords of `load_system`, for a call that is to load the system itself."""

    path: PathLike
    keywords: Mapping[str, Any]

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def load(self) -> QBSystem:
        return load_system(self.path, **self.keywords)


def save_system(system: QBSystem | LinearisedSystem, path: File) -> None:
    """Write parqb's HDF5 system file, with the unknowns in the order in which they were given.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        A linearised system stores its steady state too, as the guess that later runs start from.
    path : str or path
        The file to write. All ranks make the call.

    Examples
    --------
    >>> import tempfile
    >>> import h5py
    >>> import parqb
    >>> with tempfile.TemporaryDirectory() as folder, parqb.cavity(cells=4) as system:
    ...     parqb.save_system(system.linearise(), f"{folder}/flow.h5")
    ...     with h5py.File(f"{folder}/flow.h5") as file:
    ...         print(file["steady_guess"].shape)
    (98,)
    """
    check_keywords(save_system, locals())
    from parqb.hdf5 import warn_of_suffix
    from parqb.io.system_file import write_system_file
    from parqb.parallel.failure import on_root
    from parqb.parallel.layout import Layout

    inside = distributed(system)
    rows = inside.to_rows()
    if isinstance(system, LinearisedSystem):
        share = Layout.even(inside.comm, inside.n_v)
        rows.steady_guess = inside.velocity.restore(inside.units.to_user(system._dynamics.v_steady), share)
    write_system_file(path, rows, inside.comm)
    on_root(inside.comm, lambda: warn_of_suffix(path))


def cavity(
    dimension: Count = 2, cells: Count = 20, reynolds: Reynolds = 100.0, *, comm: Any = None
) -> QBSystem:
    """The lid-driven cavity of Benner and Goyal, with Taylor–Hood elements. All ranks make the call.

    The input is a body force in a small box near the bottom, and the eight outputs are velocities above it.

    Parameters
    ----------
    dimension : {2, 3}
        The unit square, or the unit cube.
    cells : int
        The cells along each side.
    reynolds : float or pair of float
        The Reynolds number, or a range of them for a system that keeps it as a parameter.
    comm : mpi4py communicator, optional
        The ranks that share the system; all of them by default.

    Returns
    -------
    QBSystem
        With n_v = dimension · (2 cells − 1)^dimension velocities.

    Examples
    --------
    >>> import parqb
    >>> with parqb.cavity(dimension=2, cells=4, reynolds=100) as system:
    ...     print(system)
    QBSystem(n_v=98, n_p=24, inputs=1, outputs=8)
    """
    check_keywords(cavity, locals())
    from parqb.flows.cavity import cavity_rows
    from parqb.parallel.failure import together

    comm = communicator(comm)
    with together(comm):
        rows = cavity_rows(dimension, cells, reynolds, comm)
    return QBSystem._from_rows(rows, comm)


def sizes(system: QBSystem | LinearisedSystem) -> str:
    """The system's sizes, as the commands print them."""
    fixed = " (after fixing the constant pressure)" if system.pressure_fixed else ""
    text = (
        f"n_v = {system.n_v}, n_p = {system.n_p}{fixed}, {system.inputs} input(s), {system.outputs} output(s)"
    )
    limits = system.reynolds_range
    return text if limits is None else f"{text}, Reynolds numbers from {limits[0]:g} to {limits[1]:g}"
