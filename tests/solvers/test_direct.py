import numpy as np
import pytest

import parqb
from parqb.linearised.structure import pencil_of
from parqb.parallel.matrices import multiply
from parqb.solvers.direct import DirectSolver
from parqb.solvers.options import forced_option
from tests.support import systems
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("transpose", [False, True])
def test_solves_equal_dense_ones_and_share_analyses(transpose):
    arrays, rng = random_arrays(), np.random.default_rng(0)
    real = rng.standard_normal((20, 11)) * np.logspace(-9, 9, 11)
    with systems.from_arrays(**arrays) as system, DirectSolver(pencil_of(system, system.A11)) as solver:
        own = np.r_[system.velocity.own, 16 + system.pressure.own]
        for shift, rhs in [(0.0, real), (2.0, real[:, :1] * (1 + 2j)), (1 + 3j, real), (5 - 1j, real * 1j)]:
            K = np.block(
                [[shift * arrays["E11"] - arrays["A11"], -arrays["A12"]], [arrays["A21"], np.zeros((4, 4))]]
            )
            expected = np.linalg.solve(K.T if transpose else K, rhs)
            top, bottom = np.split(rhs[own], [system.velocity.local_size])
            found = np.vstack(solver.solve(shift, top, constraint=bottom, transpose=transpose))
            assert (abs(found - expected[own]) <= 1e-11 * abs(expected).max(axis=0)).all()
        assert solver.counts["set_ups"] == 4
        assert solver.counts["analyses"] <= 2


def test_a_singular_shift_fails_on_every_rank():
    with (
        systems.from_arrays(A=-np.diag([1.0, 2, 3, 4]), B=np.ones((4, 1)), C=np.ones((1, 4))) as system,
        DirectSolver(pencil_of(system, system.A11)) as solver,
    ):
        with pytest.raises(parqb.SolverError, match="singular"):
            solver.solve(-2.0, system.B1)
        np.testing.assert_allclose(solver.solve(0.0, system.B1[:, 0]).velocity, 1 / (system.velocity.own + 1))


def test_a_workspace_failure_is_retried_with_more(comm):
    # Strict pivoting delays many pivots, for which a workspace with no slack has no room.
    with (
        systems.cavity(2, 20, 1e6, comm) as system,
        DirectSolver(pencil_of(system, system.A11)) as solver,
        forced_option("mat_mumps_icntl_14", 0),
        forced_option("mat_mumps_icntl_8", 0),
        forced_option("mat_mumps_icntl_6", 0),
        forced_option("mat_mumps_cntl_1", 1.0),
    ):
        v, p = solver.solve(0.0, system.B1)
        residual = multiply(system.A11, v) + multiply(system.A12, p) + system.B1
        assert solver.counts["workspace_retries"] >= 1
        assert system.velocity.norm(residual) < 1e-10 * system.velocity.norm(system.B1)


def test_a_failure_of_mumps_is_not_blamed_on_the_matrix(monkeypatch):
    monkeypatch.setattr("parqb.solvers.direct._Factorisation._mumps_status", lambda self: (-38, 20))
    with parqb.QBSystem(**random_arrays()) as system, pytest.raises(parqb.ParqbError, match="-38") as failure:
        parqb.reduce(system, 4)
    assert "singular" not in str(failure.value)
