import numpy as np
import pytest

import parqb
from parqb.analysis import stage_solves
from tests.support.dense_systems import integrate_dae, random_arrays

PAPER_INPUT = "2*t^2*exp(-t/2)*sin(2*pi*t/5)"


def error_of(arrays, steps, solver="direct"):
    times = np.linspace(0, 0.25, steps + 1)
    expected = integrate_dae(arrays, lambda t: np.sin([9 * t]), lambda t: 9 * np.cos([9 * t]), times)
    with parqb.QBSystem(**arrays) as system:
        return abs(
            parqb.simulate(system, "sin(9*t)", times, solver=solver, fixed_steps=True) - expected
        ).max()


@pytest.mark.ranks
def test_the_full_system_converges_to_the_dae_at_third_order():
    arrays = random_arrays(seed=9, m=1, terms="H N B2 C2 v0 f")
    coarse, fine = error_of(arrays, 10), error_of(arrays, 20)
    assert fine < 1e-3
    assert coarse / fine > 6


def test_krylov_solves_are_as_accurate():
    arrays = random_arrays(seed=9, m=1, terms="H N B2 C2 v0")
    assert error_of(arrays, 60, "fieldsplit") == pytest.approx(error_of(arrays, 60), rel=0.01)


@pytest.mark.ranks
def test_a_blow_up_stops_with_its_time():
    arrays = {
        "A": -np.eye(2),
        "H": np.array([[1.0, 0, 0, 0], [0, 0, 0, 0]]),
        "B": np.ones((2, 1)),
        "C": np.eye(2),
    }
    # x' = x² − x + 5/4 from 0 leaves at t = π/2 + atan(1/2) = 2.03.
    with (
        parqb.QBSystem(**arrays) as system,
        pytest.raises(parqb.SolverError, match=r"full system blew up at t = 2\.0"),
    ):
        parqb.simulate(system, 1.25, np.linspace(0, 3, 16), tol=1e-3)


def test_an_input_that_contradicts_v0_is_refused():
    with (
        parqb.QBSystem(**random_arrays(terms="B2 v0")) as system,
        pytest.raises(parqb.InputError, match="v0"),
    ):
        parqb.simulate(system, "cos(t)", [0, 1])


@pytest.mark.slow
def test_the_public_cavity_responds_as_the_reference_does(reference_data):
    reference = np.loadtxt(reference_data / "cavity3042_response.csv", delimiter=",", skiprows=1)
    times, expected = reference[:, 0], reference[:, 1:]
    path = reference_data / "drivencavity__mats_NV3042_Re1.mat"
    with parqb.load_system(path, reynolds=100, inputs=[0, 3]) as system:
        y = parqb.simulate(system, PAPER_INPUT, times)
    np.testing.assert_allclose(y[0], expected[0], atol=2e-9)
    assert np.linalg.norm(y - expected) < 1e-4 * np.linalg.norm(expected - expected[0])


def test_krylov_work_is_reused_across_steps_and_jacobians(monkeypatch):
    solvers, make_solver = [], stage_solves.make_solver
    monkeypatch.setattr(
        stage_solves, "make_solver", lambda *a: solvers.append(make_solver(*a)) or solvers[-1]
    )
    times, work, y = np.linspace(0, 4, 21), {}, {}
    with parqb.cavity(2, 4, 100.0) as system, system.linearise(solver="fieldsplit") as flow:
        for name, options in {"fixed": {"fixed_steps": True}, "controlled": {"tol": 1e-3}}.items():
            y[name] = parqb.simulate(flow, PAPER_INPUT, times, **options)
            work[name] = len(solvers), sum(solver.counts["iterations"] for solver in solvers)
            solvers.clear()
    assert np.linalg.norm(y["fixed"] - y["controlled"]) < 2e-3 * np.linalg.norm(y["fixed"] - y["fixed"][0])
    assert work["controlled"][0] < work["fixed"][0] and work["controlled"][1] < 0.7 * work["fixed"][1]
