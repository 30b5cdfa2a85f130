import shutil
import tempfile
from pathlib import Path

import pytest

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def comm():
    from parqb.parallel.runtime import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_folder(comm):
    """A temporary folder that is the same on every rank."""
    folder = comm.bcast(tempfile.mkdtemp(prefix="parqb-") if comm.rank == 0 else None)
    yield Path(folder)
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def reference_data():
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the benchmark matrices of Behr, Benner and Heiland are not in ../shared/data")
    return REFERENCE_DATA
