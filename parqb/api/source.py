"""The system of a call, resolved once from whatever the user gave. Importing this does not start MPI."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from parqb.api.keywords import is_path
from parqb.api.loading import SystemFile
from parqb.api.system import LinearisedSystem, QBSystem, communicator, distributed
from parqb.files import PathLike

if TYPE_CHECKING:
    from parqb.parallel.runtime import Comm
    from parqb.system.distributed import DistributedSystem

SystemLike: TypeAlias = QBSystem | LinearisedSystem | PathLike


@dataclass(frozen=True)
class Source:
    """A system, with the file that it was loaded from for this call, if any."""

    handle: QBSystem | LinearisedSystem
    system: "DistributedSystem"
    file: SystemFile | None


def communicator_of(given: SystemLike) -> "Comm":
    return communicator(None) if is_path(given) else distributed(given).comm


@contextmanager
def resolved(given: SystemLike) -> Iterator[Source]:
    """A file is loaded for this block."""
    if isinstance(given, QBSystem | LinearisedSystem):
        yield Source(given, distributed(given), None)
        return
    file = given if isinstance(given, SystemFile) else SystemFile(given, {})
    with file.load() as system:
        yield Source(system, distributed(system), file)


@contextmanager
def in_units_of(source: Source, checkpoint: PathLike | None, reference: PathLike | None) -> Iterator[Source]:
    """Earlier releases did not equilibrate. A run that goes on from their files stays in the user's units."""
    from parqb.checking.reference import storage
    from parqb.io.checkpoint import is_in_users_units
    from parqb.parallel.failure import on_root
    from parqb.parallel.messenger import Messenger

    def earlier_file() -> str | None:
        files = (checkpoint, is_in_users_units), (reference, storage.is_in_users_units)
        return next((str(path) for path, is_earlier in files if path and is_earlier(path)), None)

    system = source.system
    if system.units.scales is None or (path := on_root(system.comm, earlier_file)) is None:
        yield source
        return
    Messenger(system.comm).warn(
        f"this system is badly scaled, and {path} was made without equilibration. So this run does without "
        "it too, and its result may be wrong. Name another file to start afresh"
    )
    with QBSystem._from_rows(system.to_rows(), system.comm, as_given=True) as plain:
        plain.pressure_fixed = plain._distributed.pressure_fixed = system.pressure_fixed
        yield Source(plain, distributed(plain), source.file)
