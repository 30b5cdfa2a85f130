"""Two ranks that take each other for different nodes."""

import os
from importlib.metadata import distributions

import pytest

pytestmark = pytest.mark.cluster

BUNDLED = any(True for _ in distributions(name="mpich"))
MPICH_NETWORK = {"MPIR_CVAR_NOLOCAL": "1", "UCX_NET_DEVICES": "lo"}
OPEN_MPI_TCP = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "lo"}
NETWORK = MPICH_NETWORK if BUNDLED else OPEN_MPI_TCP
LAUNCHES = int(os.environ.get("PARQB_TEST_LAUNCHES", 50 if BUNDLED else 20))

bundled_only = pytest.mark.skipif(not BUNDLED, reason="the fault is in the bundled MPICH")


def test_every_launch_finishes(machine, tmp_path):
    """Over UCX, MUMPS's analysis of this cavity hangs in a third of the launches or more."""
    machine.python("-m", "parqb", "generate", "cavity2d", "--cells", 20, "-o", "a.h5", cwd=tmp_path)
    arguments = "-m parqb reduce a.h5 -r 1 --max-iter 1 --no-stability-check -o rom.h5"
    for _ in range(LAUNCHES):
        done = machine.python(*arguments.split(), ranks=2, status=3, cwd=tmp_path, **NETWORK)
        assert "1 group(s) on 2 rank(s)" in done.stdout and "wrote rom.h5" in done.stdout


def test_the_doctor_factorises_over_the_network(machine):
    assert "finished on 2 ranks" in machine.python("-m", "parqb", "doctor", ranks=2, **NETWORK).stdout


@bundled_only
def test_the_doctor_reports_the_stall_of_a_module_that_the_user_chose(machine):
    chosen = {"MPICH_CH4_NETMOD": "ucx", "PARQB_PATIENCE": "1"}
    done = machine.python("-m", "parqb", "doctor", ranks=2, status=None, **NETWORK, **chosen)
    assert done.returncode and "factorisation stalled" in done.stderr and "finished on" not in done.stdout


@bundled_only
def test_a_program_that_starts_mpi_first_is_warned(machine):
    code = """
from mpi4py import MPI
import warnings, parqb
warnings.simplefilter("error", parqb.ParqbWarning)
parqb.reduce(parqb.cavity(2, 3), 2)"""
    done = machine.python("-c", code, ranks=2, status=1, **NETWORK)
    assert "Import parqb before mpi4py" in done.stderr
