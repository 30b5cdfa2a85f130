"""The stability check of a run with Krylov solves, against dense eigenvalues."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.linalg import eigvals, null_space

import parqb
from parqb.api.system import prepared
from parqb.flows.cavity import cavity_rows
from parqb.parallel.matrices import to_rows
from parqb.parallel.runtime import MPI
from parqb.parallel.stopping import Interrupted
from parqb.parallel.timing import Stopwatch
from parqb.solvers.farm import Farm
from parqb.solvers.plan import plan_farm
from parqb.spectrum import search
from parqb.spectrum.davidson import _are_cleared, _has_come_to_rest, rightmost_if_stable

pytestmark = pytest.mark.ranks


def beside(rows, oscillator):
    """The arrays of a flow, with two more states that nothing couples to it."""
    mass, a, b = rows.E11.diagonal().mean(), oscillator.real, oscillator.imag
    G, size = sparse.hstack([rows.A21, sparse.csr_matrix((rows.A21.shape[0], 2))]), rows.E11.shape[0] + 2
    return {
        "E11": sparse.block_diag([rows.E11, mass * np.eye(2)]),
        "A11": sparse.block_diag([rows.A11, mass * np.array([[a, b], [-b, a]])]),
        "A12": G.T,
        "A21": G,
        "B1": np.sin(np.arange(size))[:, None],
        "C1": np.ones((1, size)),
    }


def flow_with(oscillator):
    """A small flow beside an oscillator, and its rightmost eigenvalue."""
    arrays = beside(cavity_rows(2, 9, 100.0, MPI.COMM_SELF), oscillator)
    free = null_space(arrays["A21"].toarray())
    values = eigvals(np.linalg.solve(free.T @ arrays["E11"] @ free, free.T @ arrays["A11"] @ free))
    rightmost = values[values.real.argmax()]
    return arrays, complex(rightmost.real, abs(rightmost.imag))


def report(arrays, **options):
    with parqb.QBSystem(**arrays) as system, warnings.catch_warnings(action="ignore"):
        return parqb.reduce(system, 2, solver="fieldsplit", max_iter=1, **options).report


def test_a_stable_flow_needs_no_accurate_solve_and_the_check_is_not_counted(monkeypatch):
    monkeypatch.setattr(search, "estimate_rightmost", None)
    arrays, rightmost = flow_with(-20 + 5j)
    checked = report(arrays)
    assert checked["system_stable"] and complex(*checked["system_rightmost"]) == pytest.approx(
        rightmost, rel=0.1
    )
    assert checked["stability_search"] == "partial" and 0 < checked["searched_frequency"] < 5
    assert checked["counts"]["solves"] == report(arrays, stability_check=False)["counts"]["solves"]


@pytest.mark.parametrize("oscillator", [0.05, 0.02 + 4j, 0.1 + 150j])
def test_an_unstable_pair_is_found_however_far_up_the_axis(oscillator):
    arrays, rightmost = flow_with(oscillator)
    found = report(arrays)
    assert not found["system_stable"] and complex(*found["system_rightmost"]) == pytest.approx(
        rightmost, rel=1e-3
    )


def test_a_signal_during_the_check_stops_the_run(monkeypatch):
    calls = []

    def signalled(*arguments, **options):
        calls.append(1)
        raise Interrupted("SIGTERM")

    monkeypatch.setattr(Farm, "solve", signalled)
    with pytest.raises(Interrupted):
        report(flow_with(-20 + 5j)[0])
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("value", "error", "before", "cleared"),
    [
        (-3 + 7j, 2, [], True),
        (-3 + 7j, 5, [], False),
        (-3 + 7j, 5, [-3.1 + 6.9j], True),
        (-3 + 7j, 5, [-4 + 6j], False),
        (-1 + 7j, 5, [-1 + 7j], False),
    ],
)
def test_a_doubtful_value_is_cleared_only_if_it_is_well_damped_and_stays_put(value, error, before, cleared):
    assert (
        _are_cleared(np.array([-0.2, value]), np.array([0.01, error]), np.array([-0.2, *before])) == cleared
    )


@pytest.mark.parametrize(
    ("abscissas", "at_rest"),
    [
        ([-9, -3.7, -3.3, -3.6, -4, -3.5, -3.9, -3.4], True),
        ([-3.7, -3.3, -3.6], False),
        (np.linspace(-4, -3, 7), False),
        ([-3.7, -3.6, -1, -4, -3.5, -3.9, -3.4], False),
        ([1] * 7, False),
    ],
)
def test_a_roaming_value_is_at_rest_only_if_it_has_long_kept_its_distance_from_the_axis(abscissas, at_rest):
    assert _has_come_to_rest(list(abscissas)) == at_rest


@pytest.mark.slow
def test_a_wake_that_sheds_vortices_is_not_called_stable(reference_data):
    with (
        parqb.load_system(reference_data / "cylinderwake__mats_NV5812_Re1.mat", reynolds=80) as system,
        prepared(system, "direct") as dynamics,
        Farm(dynamics.pencil, plan_farm(dynamics.pencil, 2, 0, solver="fieldsplit"), Stopwatch()) as farm,
    ):
        assert search.rightmost_eigenvalues(dynamics, 1).values[0].real > 0
        with pytest.raises(parqb.SolverError, match="did not show"):
            rightmost_if_stable(dynamics, farm)


@pytest.fixture(scope="module")
def convective_flow():
    """The matrices of a 3D flow about its steady state, on every rank. It has hundreds of slow modes."""
    with (
        parqb.cavity(3, 8, 400, comm=MPI.COMM_SELF) as system,
        prepared(system, "direct") as dynamics,
    ):
        pencil = dynamics.pencil
        return SimpleNamespace(E11=to_rows(pencil.E), A11=to_rows(pencil.A), A21=to_rows(pencil.A21))


@pytest.mark.slow
@pytest.mark.parametrize("oscillator", [-9 + 5j, 0.02 + 5j, 0.05 + 10j, 0.1 + 40j])
def test_slow_modes_do_not_hide_an_unstable_pair(convective_flow, oscillator):
    with (
        parqb.QBSystem(**beside(convective_flow, oscillator)) as system,
        prepared(system, "fieldsplit") as dynamics,
        Farm(dynamics.pencil, plan_farm(dynamics.pencil, 2, 0, solver="fieldsplit"), Stopwatch()) as farm,
    ):
        if oscillator.real < 0:
            assert rightmost_if_stable(dynamics, farm).values[0].real < 0
        else:
            with pytest.raises(parqb.SolverError, match="did not show"):
                rightmost_if_stable(dynamics, farm)
