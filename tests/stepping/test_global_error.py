"""Runs whose outputs the time steps decide. True values come from SciPy's integration."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parqb
from parqb.rom.simulation import simulate_model, step_error
from parqb.signals.input import as_input
from parqb.stepping.forcing import Forcing

pytestmark = pytest.mark.filterwarnings("error::parqb.ParqbWarning")

H = np.zeros((3, 9))
H[1, 2], H[2, 1] = -1, 1
LORENZ = {"A": [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], "H": H, "B": np.eye(3)[:, [1]], "C": np.eye(1, 3)}
MODEL = parqb.ReducedModel(E=np.eye(3), **LORENZ)
GROWING = "errors of the time steps grow.*lower `tol`"


def true_error(model, y, u, times):
    exact = solve_ivp(
        model.rhs(u), times[[0, -1]], np.zeros(model.order), "DOP853", times, rtol=1e-10, atol=1e-13
    )
    return abs(y - exact.y.T @ model.C.T).max() / abs(y - y[0]).max()


def test_the_estimate_follows_the_error_that_adds_up_in_a_long_oscillation():
    spring = parqb.ReducedModel(E=np.eye(2), A=[[0, 1], [-1, 0]], B=[[0], [1]], C=[[1, 0]])
    times = np.linspace(0, 40, 81)
    run = simulate_model(spring, Forcing(as_input(1, 1)), times, np.zeros(2), 2e-5)
    error = abs(run.outputs[:, 0] - 1 + np.cos(times)).max() / 2
    assert error > 2e-5 and 0.3 < step_error(spring, Forcing(as_input(1, 1)), run, 2e-5) / error < 3


def test_a_chaotic_model_is_warned_of_once_its_run_is_wrong():
    short, long = np.linspace(0, 2, 21), np.linspace(0, 22, 111)
    assert true_error(MODEL, MODEL.simulate(3, short), 3, short) < 1e-3
    with pytest.warns(parqb.ParqbWarning, match=GROWING):
        y = MODEL.simulate(3, long, tol=1e-3)
    assert true_error(MODEL, y, 3, long) > 0.1


@pytest.mark.slow
@pytest.mark.ranks
def test_so_are_its_system_and_the_comparison_of_the_two(recwarn, comm):
    times = np.linspace(0, 22, 111)
    with parqb.QBSystem(**LORENZ) as system:
        parqb.simulate(system, 3, times[:6], tol=1e-3)
        assert not recwarn
        parqb.simulate(system, 3, times, tol=3e-3)
        parqb.compare(system, MODEL, 3, times, tol=3e-3)
    said = [str(warning.message) for warning in recwarn]
    assert sum("errors of the time steps grow" in message for message in said) == 2 * (comm.rank == 0)


@pytest.mark.ranks
def test_outputs_that_are_only_rounding_noise_pass_quietly():
    turn, times = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0], np.linspace(0, 1, 6)
    arrays = {"A": turn @ np.diag([-1.0, -2, -3]) @ turn.T, "B": turn[:, :1], "C": turn[:, 1:2].T}
    assert 0 < abs(parqb.ReducedModel(E=np.eye(3), **arrays).simulate("sin(t)", times)).max() < 1e-14
    with parqb.QBSystem(**arrays) as system:
        assert 0 < abs(parqb.simulate(system, "sin(t)", times, tol=1e-3)).max() < 1e-14
