import os
import resource
import sys

import pytest
import scipy.linalg  # noqa: F401  Loads a BLAS.
from threadpoolctl import threadpool_info, threadpool_limits

from parqb import launcher
from parqb.parallel import machine
from tests.support.launch import run_python


@pytest.fixture
def variables(monkeypatch):
    """An environment that says nothing of MPI, Slurm or threads."""
    ours = ("SLURM", "PMI", "OMPI", "MPI", "FI_", "UCX")
    kept = {
        name: text for name, text in os.environ.items() if not (name.startswith(ours) or "THREADS" in name)
    }
    monkeypatch.setattr(os, "environ", kept)
    return kept


@pytest.mark.parametrize(
    "given",
    [{"MEM_PER_NODE": "96"}, {"MEM_PER_CPU": "24", "CPUS_ON_NODE": "4"}],
    ids=["--mem", "--mem-per-cpu"],
)
def test_slurms_allocation_limits_the_memory(variables, given):
    whole = machine.node_memory()
    variables["SLURM_MEM_PER_NODE"] = "0"
    assert machine.node_memory() == whole
    variables |= {f"SLURM_{name}": text for name, text in given.items()}
    assert machine.rank_memory(3) == 32 * 2**20


def test_a_limit_on_addresses_is_for_each_rank(monkeypatch):
    share = machine.rank_memory(4)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (share, share))
    assert machine.rank_memory(4) == pytest.approx(machine.rank_memory(1), abs=2**24)
    assert machine.rank_memory(1) < share


@pytest.mark.parametrize(("name", "threads"), [("MKL", 1), ("OPENBLAS", 2), ("OMP", 2)])
def test_only_a_librarys_own_variable_lifts_its_limit(comm, variables, name, threads):
    variables[f"{name}_NUM_THREADS"] = "2"
    with threadpool_limits(2), machine.BlasThreads(comm).limited():
        found = {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}
    if not found:
        pytest.skip("NumPy does not use OpenBLAS")
    assert max(found) == threads  # One of them may be built without threads.


def test_srun_is_told_from_an_mpiexec_within_a_job(variables):
    variables |= {"PMI_RANK": "1", "PMI_SIZE": "4", "SLURM_STEP_ID": "0"}
    assert launcher.launch() == ("Slurm's srun", 1, 4)
    variables["MPI_LOCALNRANKS"] = "2"
    assert "mpiexec" in launcher.launch().launcher


@pytest.mark.parametrize(
    ("given", "bundled", "added"),
    [
        ({"PMI_SIZE": "1"}, True, set()),
        ({}, False, set()),
        ({"MPICH_CH4_NETMOD": "ucx"}, True, set()),
        ({"FI_PROVIDER": "cxi"}, True, {"MPIR_CVAR_CH4_NETMOD"}),
        ({"UCX_NET_DEVICES": "lo"}, True, {"MPIR_CVAR_CH4_NETMOD", "FI_PROVIDER", "FI_TCP_IFACE"}),
    ],
)
def test_the_network_is_chosen_only_where_nobody_has(variables, monkeypatch, given, bundled, added):
    monkeypatch.delitem(sys.modules, "mpi4py.MPI")
    monkeypatch.setattr(launcher, "_mpi_is_bundled", lambda: bundled)
    variables |= {"PMI_RANK": "0", "PMI_SIZE": "2"} | given
    before = dict(variables)
    launcher._choose_network()
    assert before.items() <= variables.items() and variables.keys() - before.keys() == added


def test_mpich_is_let_yield_where_ranks_share_cores(variables):
    variables["MPI_LOCALNRANKS"] = "1"
    assert launcher._thread_level() == "serialized"
    variables["MPI_LOCALNRANKS"] = str(os.cpu_count() + 1)
    assert launcher._thread_level() == "multiple"


def test_petsc_can_be_imported_after_parqb_which_starts_nothing():
    done = run_python(
        "-c",
        "import sys, parqb; assert not {'numpy', 'mpi4py'} & set(sys.modules); from petsc4py import PETSc",
    )
    assert done.returncode == 0, done.stderr


def test_mpi_is_not_asked_for_concurrent_threads():
    code = "from parqb.launcher import start_mpi; MPI = start_mpi(); "
    code += "print(MPI.THREAD_MULTIPLE > MPI.Query_thread())"
    assert run_python("-c", code).stdout == "True\n"
