import numpy as np
import pytest
import scipy.sparse as sparse

from parqb.linearised.steady import linearised
from parqb.linearised.structure import pencil_of
from parqb.parallel.lifetime import owned
from parqb.parallel.runtime import MPI
from parqb.solvers import choice, plan
from parqb.solvers.choice import _separator_size, choose
from parqb.solvers.direct import DirectSolver
from parqb.solvers.grouping import deal_by_cost, most_groups
from parqb.solvers.plan import plan_farm
from tests.support import systems


def test_dealing_balances_unequal_costs_and_unequal_groups():
    costs = np.array([1.0, 6, 1, 2, 1, 1])
    assert list(np.bincount(deal_by_cost(costs, np.ones(2)), costs)) == [6, 6]
    assert list(np.bincount(deal_by_cost(costs, np.array([2.0, 1])), costs)) == [8, 4]


def test_ranks_beyond_the_shifts_enlarge_the_groups():
    assert most_groups("direct", order=40, ranks=7, n_v=5000) == 7
    assert most_groups("direct", order=10, ranks=64, n_v=5000) == 5
    assert most_groups("fieldsplit", order=4, ranks=8, n_v=10**7) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "cells", "expected"),
    [(2, 50, "direct"), pytest.param(2, 120, "direct", marks=pytest.mark.slow), (3, 12, "fieldsplit")],
)
def test_auto_factorises_in_2d_and_iterates_in_3d(comm, dimension, cells, expected):
    with systems.cavity(dimension, cells, 100.0, comm) as system:
        pencil = pencil_of(system, system.A11)
        assert choose(pencil).solver == expected
        assert choose(pencil, total_bytes=10**6).solver == "fieldsplit"


@pytest.mark.ranks
def test_scarce_memory_means_fewer_groups_and_fewer_kept_factorisations(comm):
    with systems.cavity(2, 6, 100.0, comm) as system:
        pencil = pencil_of(system, system.A11)
        ample = plan_farm(pencil, 20, 0)
        one_copy = ample.estimate.shared_bytes + ample.estimate.bytes_per_shift
        scarce = plan_farm(pencil, 20, 0, bytes_per_rank=1.01 * one_copy / comm.size)
    assert ample.groups == comm.size and ample.kept_shifts >= 20 / comm.size
    assert (scarce.group_sizes, scarce.kept_shifts) == ((comm.size,), 1)
    assert scarce.expected_bytes_per_rank <= scarce.usable_bytes_per_rank


def test_a_decoupled_first_unknown_does_not_hide_the_mesh():
    line = sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(40, 40))
    A = sparse.block_diag([[[-1.0]], sparse.kronsum(sparse.kronsum(line, line), line)])
    with systems.from_arrays(A=A, B=np.ones((A.shape[0], 1)), C=np.ones((1, A.shape[0]))) as system:
        assert 40**2 / 4 < _separator_size(pencil_of(system, system.A11)) <= 40**2


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "cells"), [(2, 40), (3, 8)])
def test_a_factorisation_is_expected_to_take_a_little_more_than_mumps_allocates(comm, dimension, cells):
    with (
        systems.cavity(dimension, cells, 100.0, comm) as system,
        owned(A := linearised(system, 1e-2 * system.velocity.probe(0)[:, 0])),
        DirectSolver(pencil_of(system, A)) as solver,
    ):
        solver.solve(1 + 1j, system.B1[:, 0])
        megabytes = solver._slots._busy[1 + 1j]._ksp.getPC().getFactorMatrix().getMumpsInfog(19)
        assert 1 < choose(solver.pencil, "direct").bytes_per_shift / (1e6 * megabytes) < 2


@pytest.mark.slow
def test_auto_sees_the_fill_of_a_thick_mesh_with_a_long_tail(monkeypatch):
    line, tail = (sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(size, size)) for size in (45, 2000))
    A = sparse.block_diag([sparse.kronsum(sparse.kronsum(line, line), line), tail], "lil")
    A[45**3 - 1, 45**3] = A[45**3, 45**3 - 1] = 1
    with systems.from_arrays(A=A.tocsr(), B=np.ones((A.shape[0], 1)), C=np.ones((1, A.shape[0]))) as system:
        assert choose(pencil_of(system, system.A11)).solver == "fieldsplit"
        monkeypatch.setattr(choice, "_ANALYSED_FROM_ENTRIES", np.inf)
        assert choose(pencil_of(system, system.A11)).solver == "direct"


def test_krylov_groups_keep_few_set_ups_however_ample_the_memory(monkeypatch):
    with systems.cavity(2, 6, 100.0, MPI.COMM_SELF) as system:
        pencil = pencil_of(system, system.A11)
        ample = plan_farm(pencil, 20, 0, solver="fieldsplit")
        monkeypatch.setattr(plan, "_KRYLOV_SET_UP_BYTES", 3 * ample.estimate.bytes_per_shift)
        assert (ample.kept_shifts, plan_farm(pencil, 20, 0, solver="fieldsplit").kept_shifts) == (20, 3)


def test_a_global_constraint_does_not_hide_the_mesh():
    line = sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(100, 100))
    ones = np.ones((100**2, 1))
    with systems.from_arrays(A11=sparse.kronsum(line, line), A12=ones, B1=ones, C1=ones.T) as system:
        assert _separator_size(pencil_of(system, system.A11)) <= 100
