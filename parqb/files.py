"""Writing files so that a failure never costs the one that was there."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from parqb.errors import InputError

PathLike = str | os.PathLike[str]


def _temporary_beside(target: Path) -> Path:
    # The suffix stays last, because some writers choose their format by it.
    return target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.partial{target.suffix}")


def _cannot_write(path: PathLike, error: OSError) -> InputError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return InputError(f"cannot write {path}: {reason}. Choose a folder that exists, is writable and has room")


def check_writable(path: PathLike) -> None:
    """Refuse, before any long work, a path that `atomic_write` could not fill."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device. Name a file")
        probe = _temporary_beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _cannot_write(path, error) from error


def check_outputs(outputs: Iterable[PathLike | None], sources: Iterable[PathLike]) -> None:
    """Refuse outputs that cannot be written, or that would replace a source or each other.

    A source that is a folder stands for the files in it.
    """
    named = [os.path.expanduser(source) for source in sources if "\0" not in os.fspath(source)]
    within = [entry.path for source in named if os.path.isdir(source) for entry in os.scandir(source)]
    arrays = [path for path in within if not path.endswith((".h5", ".json", ".csv", ".png", ".pdf", ".svg"))]
    taken = {os.path.realpath(source) for source in named + arrays}
    for output in filter(None, outputs):
        if os.path.realpath(output) in taken:
            raise InputError(f"writing {output} would replace another file of this run. Choose another name")
        taken.add(os.path.realpath(output))
        check_writable(output)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has ended without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    temporary = _temporary_beside(target)
    try:
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)
