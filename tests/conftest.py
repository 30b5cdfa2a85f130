import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest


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


@pytest.fixture(params=["never", "always"])
def kernels(request, monkeypatch):
    """Runs a test without the compiled kernels, and with them however small its problem is."""
    if request.param == "always":
        pytest.importorskip("numba")
    monkeypatch.setenv("PARQB_KERNELS", request.param)
    return request.param == "always"


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("PARQB_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PARQB_DATA names no folder with the benchmark matrices of Behr, Benner and Heiland")
    return Path(folder).resolve()


def pytest_runtest_logreport(report):
    """On several ranks, one that fails alone would leave the others waiting in a collective call."""
    runtime = sys.modules.get("parqb.parallel.runtime")
    if report.failed and runtime is not None and runtime.MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid} failed:\n{report.longreprtext}", file=sys.stderr, flush=True)
        time.sleep(0.5)
        runtime.MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def short_ascent(request, monkeypatch):
    """On tiny systems the search for the worst input is most of a reduction. Its own tests keep it whole."""
    if request.path.name != "test_worst_input.py":
        monkeypatch.setattr("parqb.checking.worst_input._GENERATIONS", 1)
