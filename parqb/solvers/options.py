"""PETSc option defaults that the user can override."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from parqb.parallel.runtime import PETSc

_MUMPS = ("mat_mumps_",)
WITHOUT_PREFIX = {
    "direct_": (*_MUMPS, "mat_superlu_", "pc_factor_", "ksp_view", "ksp_monitor", "ksp_converged_reason"),
    "krylov_": ("ksp_", "pc_fieldsplit_", "fieldsplit_"),
}
"""The options that reach each solver without its prefix too, as users of PETSc expect."""


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """Within the block, put into PETSc's database each option that the user has not set."""
    database = PETSc.Options()
    general = [name for name in database.getAll() if name.startswith(WITHOUT_PREFIX.get(prefix, _MUMPS))]
    added = []
    for name, value in {
        **defaults,
        **{name: database.getString(name, "") or None for name in general},
    }.items():
        if not database.hasName(prefix + name):
            database.setValue(prefix + name, value)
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
