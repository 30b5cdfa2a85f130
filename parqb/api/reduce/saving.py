"""The files of a reduction: checked before the work, and written after it."""

import os
import socket
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from parqb.analysis.provenance import with_names_of
from parqb.api.reduce.result import Result, velocity_rows, with_fields
from parqb.checking.ensemble import storage
from parqb.checking.reference.storage import REFERENCE
from parqb.checking.truth import Kept
from parqb.errors import InputError
from parqb.files import PathLike, check_outputs, paths_in
from parqb.hdf5 import warn_of_suffix
from parqb.io.checkpoint import write_part
from parqb.io.outputs import write_json
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.failure import on_root
from parqb.parallel.hdf5 import root_writer
from parqb.parallel.layout import Layout
from parqb.parallel.watchdog import writing_files
from parqb.reducers.interface import Outcome
from parqb.reducers.options import Options
from parqb.rom.file import EXPORT_SUFFIXES, write_fields


def check_files(options: Options, sources: Sequence[object]) -> None:
    """No output may replace an input, except that the model may replace the one that it goes on from."""
    records = [options.report, options.checkpoint, options.reference, options.plot]
    check_outputs(
        [options.output, *records], paths_in([*sources, options.snapshots, options.train, options.train_runs])
    )
    check_outputs(records, paths_in(options.init))


def streams(output: PathLike | None) -> bool:
    """Whether the bases go to `output` piece by piece. An export's writer needs them whole."""
    return output is not None and Path(output).suffix.lower() not in EXPORT_SUFFIXES


def write_model(path: PathLike, dynamics: Dynamics, kept: Kept) -> None:
    """A reference that brings no ensemble of its own keeps that of the file which it replaces."""
    rom, bases, ensemble = kept
    comm, velocity, rows = dynamics.comm, dynamics.system.velocity, velocity_rows(dynamics, bases)
    rom = with_names_of(dynamics.system, rom)
    if not streams(path):
        whole = rom if comm.bcast(rom.V is not None) else with_fields(rom, dynamics, bases)
        on_root(comm, lambda: whole.save(path))
        return

    def write_small_fields(temporary: Path) -> None:
        named = temporary.with_suffix(".h5")  # The name decides the format.
        try:
            write_fields(vars(rom) | dict.fromkeys(rows), named)
        except InputError as error:
            raise (error.__cause__ or error) from None  # The writer's message names the right file.
        named.replace(temporary)
        if ensemble is None and rom.settings.get("method") == REFERENCE:
            storage.carry_over(path, temporary)

    share = Layout.even(comm, velocity.size)
    with root_writer(comm, path, begin=write_small_fields) as writer:
        for name, block in rows.items():
            writer.rows(name, velocity.restore(np.asarray(block, float), share))
        if ensemble is not None:
            write_part(writer, storage.GROUP, ensemble, velocity)
    on_root(comm, lambda: warn_of_suffix(path))


def _rescue_paths(output: PathLike, checkpoint: PathLike | None) -> list[Path]:
    """The temporary folder comes last, because a batch system may empty it when the job ends."""
    folders = [os.environ.get("SLURM_SUBMIT_DIR"), os.curdir, checkpoint and Path(checkpoint).parent]
    folders += [os.environ.get("SCRATCH"), os.environ.get("HOME")]
    paths, name = [], f"{Path(output).stem}-rescued-{os.getpid()}.h5"
    with suppress(OSError):
        folders.append(tempfile.gettempdir())
    for folder in filter(None, folders):
        with suppress(OSError):  # The working folder may be gone.
            paths.append(Path(folder, name).absolute())
    return list(dict.fromkeys(paths))


def _save_or_rescue(path: PathLike, dynamics: Dynamics, kept: Kept, checkpoint: PathLike | None) -> None:
    """A disk that filled up during the run should not cost its result."""
    try:
        write_model(path, dynamics, kept)
    except InputError as error:
        host = dynamics.comm.bcast(socket.gethostname())
        for rescue in on_root(dynamics.comm, lambda: _rescue_paths(path, checkpoint)):
            try:
                write_model(rescue, dynamics, kept)
            except InputError:
                continue
            raise InputError(f"{error}. On the host {host}, it is safe in {rescue}") from error
        raise


def save_results(result: Result, dynamics: Dynamics, outcome: Outcome, options: Options) -> None:
    """Write the model, its companions and the report, where the run names files for them. Collective."""
    failures, written = [], []
    with writing_files():
        for path, kept in [(options.output, Kept(result.rom, outcome.bases)), *outcome.companions]:
            try:
                if path is not None:
                    _save_or_rescue(path, dynamics, kept, options.checkpoint)
                    written.append(os.fspath(path))
            except InputError as error:  # The other files may be on a sound disk.
                failures.append(str(error))
        try:
            if (report := options.report) is not None:
                on_root(dynamics.comm, lambda: write_json(report, result.report))
                written.append(os.fspath(report))
        except InputError as error:
            failures.append(str(error))
    if failures:
        done = f"wrote {' and '.join(written)}, but " if written else ""
        raise InputError(done + ". Also, ".join(failures))
