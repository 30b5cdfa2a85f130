"""Error control, against the closed-form responses of x' = −x + u."""

import numpy as np
import pytest
from scipy.special import erf

from parqb.errors import InputError
from parqb.rom.model import ReducedModel
from parqb.rom.simulation import DenseProblem, simulate_model
from parqb.signals.input import as_input, sampled_input
from parqb.stepping.adaptive import integrate_adaptively
from parqb.stepping.esdirk import EMBEDDED, NODES, TABLEAU
from parqb.stepping.forcing import Forcing
from tests.support.reduced_models import scalar_model

pytestmark = pytest.mark.filterwarnings("error")

LAG = scalar_model(A=-1.0)
TIMES = np.linspace(0, 10, 41)


def error_of(u, exact, times=TIMES, model=LAG, **options):
    """The larger of those of a small model's collocation, and of the stepper that all systems share."""
    start = np.zeros(model.order)
    stepped = simulate_model(model, Forcing(as_input(u, 1)), times, start, options["tol"]).outputs
    return abs(np.hstack([model.simulate(u, times, **options), stepped]).T - exact).max() / abs(exact).max()


def step_response(t):
    return -np.expm1(-np.maximum(t, 0))


def ramp_response(t):
    return np.maximum(t, 0) - step_response(t)


def sine_response(frequency, t):
    return ((np.exp(1j * frequency * t) - np.exp(-t)) / (1 + 1j * frequency)).imag


def work_of(u, times, tol):
    """The number of steps tried, and their distinct lengths."""
    forcing, shifts, steps = Forcing(as_input(u, 1)), set(), []
    problem = DenseProblem(lambda t, x: forcing(t) - x, lambda t, x: -np.eye(1), 0.0, np.zeros(1))
    solve = problem.solve
    problem.solve = lambda shift, *rest: shifts.add(shift) or solve(shift, *rest)
    list(integrate_adaptively(problem, forcing, np.zeros(1), times, tol, watch=steps.append))
    return len(steps), len(shifts)


def test_embedded_weights_have_order_two():
    assert [EMBEDDED.sum(), EMBEDDED @ NODES] == pytest.approx([1, 1 / 2], abs=1e-14)
    assert (TABLEAU[-1] - EMBEDDED) @ NODES**2 / 2 == pytest.approx(-1 / 160, rel=0.02)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("count", [3, 1001])
def test_error_follows_the_tolerance_whatever_the_output_times(tol, count):
    times = np.linspace(0, 2, count)
    exact = sine_response(2, times)
    y = simulate_model(LAG, Forcing(as_input("sin(2*t)", 1)), times, np.zeros(1), tol).outputs[:, 0]
    assert tol / 300 < abs(y - exact).max() / abs(exact).max() < tol
    assert error_of("sin(2*t)", exact, times, tol=tol) < tol


def test_steps_are_longer_than_dense_outputs_and_have_few_lengths():
    steps, lengths = work_of("sin(t)", np.linspace(0, 10, 2001), 1e-3)
    assert steps < 100 and lengths <= 6


@pytest.mark.parametrize(
    ("u", "start", "stop"),
    [
        ("step(t-1.003) - step(t-1.013)", 1.003, 1.013),
        (lambda t: float(1.003 < t < 1.013), 1.003, 1.013),
        ("step(1e-6 - abs(t-3.3))", 3.3 - 1e-6, 3.3 + 1e-6),
        ("step(sin(t/4) - cos(1e-4))", 2 * np.pi - 4e-4, 2 * np.pi + 4e-4),
        ("sign(t) * step(2.5 - t)", 0, 2.5),
        ("1", 0, 10),
    ],
)
def test_pulses_are_found(u, start, stop):
    assert error_of(u, step_response(TIMES - start) - step_response(TIMES - stop), tol=1e-4) < 1e-4


def test_switches_that_repeat():
    stairs = sum(step_response(TIMES - k / 3) for k in range(1, 31))
    assert error_of("floor(3*t)", stairs, tol=1e-4) < 1e-4
    assert error_of("mod(3*t, 1)", 3 * ramp_response(TIMES) - stairs, tol=1e-4) < 1e-4
    kinks = ramp_response(TIMES - 1.1) - ramp_response(TIMES - 2.1)
    assert error_of("min(max(t - 1.1, 0), 1)", kinks, tol=1e-4) < 1e-4


@pytest.mark.parametrize(
    ("u", "width"),
    [("exp(-((t-3.3)/1e-5)^2)", 1e-5), (lambda t: np.exp(-(((t - 3.3) / 2e-3) ** 2)), 2e-3)],
)
def test_smooth_pulses_are_found(u, width):
    area = width * np.pi**0.5 * (1 + erf((TIMES - 3.3) / width - width / 2)) / 2
    assert error_of(u, area * np.exp(3.3 - TIMES + width**2 / 4), tol=1e-4) < 1e-4


@pytest.mark.parametrize("u", ["sin(2*pi*t)", lambda t: np.sin(2 * np.pi * t)])
def test_an_oscillation_that_vanishes_at_every_output_time(u):
    times = np.arange(17.0)
    assert error_of(u, sine_response(2 * np.pi, times), times, tol=1e-3) < 1e-3


def test_a_spike_among_samples():
    t = np.array([0, 4.1, 4.1001, 4.1003, 10])
    exact = sum(c * ramp_response(TIMES - at) for c, at in zip([1e4, -1.5e4, 5e3], t[1:4], strict=True))
    assert error_of(sampled_input(t, [0, 0, 1, 0, 0], 1), exact, tol=1e-4) < 1e-4


def test_a_finely_sampled_curve_needs_no_step_for_each_sample():
    t = np.linspace(0, 10, 20001)
    u = sampled_input(t, np.sin(t), 1)
    assert work_of(u, TIMES, 1e-3)[0] < 100
    assert error_of(u, sine_response(1, TIMES), tol=1e-3) < 1e-3


def test_outputs_inside_a_stiff_transient():
    times = np.array([0, 1e-9, 3e-9, 1e-3, 1])
    model = scalar_model(A=-1e9, B=1e9)
    assert error_of(1, step_response(1e9 * times), times, model, tol=1e-4) < 1e-3


def test_a_tiny_disturbance_grows_accurately_before_a_large_input():
    model = ReducedModel(E=np.eye(2), A=[[0.2, 3], [-3, 0.2]], B=[[1], [0]], C=[[1, 0]], x0=[1e-9, 0])
    y = model.simulate("step(t-9.9)", TIMES, tol=1e-4)[:-1, 0]
    assert y == pytest.approx(1e-9 * (np.exp(0.2 * TIMES) * np.cos(3 * TIMES))[:-1], abs=1e-11)


def test_one_time_is_the_initial_state():
    assert scalar_model(x0=2.0).simulate("sin(t)", [3.0]).tolist() == [[2.0]]


@pytest.mark.parametrize(
    "options", [{"tol": 0}, {"tol": 1}, {"tol": "x"}, {"tol": 1e-3, "fixed_steps": True}]
)
def test_bad_tolerances_are_refused(options):
    with pytest.raises(InputError, match="`tol`"):
        LAG.simulate(0, TIMES, **options)


def test_a_formula_that_cannot_be_followed_is_refused(monkeypatch):
    monkeypatch.setattr("parqb.signals.formula._MOST_POINTS", 10**4)
    with pytest.raises(InputError, match="too often"):
        LAG.simulate("sin(1e9*t)", TIMES)
