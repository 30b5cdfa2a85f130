"""PETSc option defaults that the user can override."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from parqb.parallel.runtime import PETSc


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """Within the block, put into PETSc's database each option that the user has not set.

    The user may set `-name` with the prefix or, for MUMPS's options, without it.
    """
    database = PETSc.Options()
    added = []
    for name, value in defaults.items():
        if not database.hasName(prefix + name):
            general = name.startswith("mat_mumps_") and database.hasName(name)
            database.setValue(prefix + name, database.getString(name) if general else value)
            added.append(prefix + name)
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@contextmanager
def forced_option(name: str, value: object) -> Iterator[None]:
    """Within the block, override even the user's value: for a retry after that value has failed."""
    database = PETSc.Options()
    before = database.getString(name) if database.hasName(name) else None
    database.setValue(name, value)
    try:
        yield
    finally:
        if before is None:
            database.delValue(name)
        else:
            database.setValue(name, before)
