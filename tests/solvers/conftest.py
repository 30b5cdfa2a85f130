import pytest

from parqb.solvers.fieldsplit import hierarchy as fieldsplit_hierarchy
from parqb.solvers.fieldsplit import schur as fieldsplit_schur
from parqb.solvers.fieldsplit import shared
from parqb.solvers.options import default_options


@pytest.fixture
def multilevel(monkeypatch):
    """Make small problems take the path of large ones."""
    for module in (fieldsplit_hierarchy, fieldsplit_schur, shared):
        monkeypatch.setattr(module, "COARSE_SIZE", 30)
    for module in (fieldsplit_hierarchy, fieldsplit_schur):
        monkeypatch.setattr(module, "DENSE_SIZE", 30)
    with default_options("krylov_", {"start": "multigrid"}):
        yield
