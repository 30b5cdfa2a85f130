"""Collocation and `simulate_many`, against SciPy and closed forms. The compiled cases wait for a compiler."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import factorial

import parqb
from parqb.kernels import loading
from parqb.rom import open_loop
from parqb.signals.input import as_input, input_on
from tests.support.reduced_models import output, random_model, scalar_model, state_derivative

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 2, 21)


@pytest.fixture(params=["never", pytest.param("always", marks=pytest.mark.slow)])
def collocation(request, monkeypatch):
    """With NumPy and with the kernel, and without the general stepper to fall back on."""
    if request.param == "always":
        pytest.importorskip("numba")
    monkeypatch.setenv("PARQB_KERNELS", request.param)
    monkeypatch.setattr(open_loop, "simulate_model", lambda *_: pytest.fail("collocation gave up"))


def test_every_kind_of_input_in_one_batch(collocation):
    model = random_model()
    inputs = [
        *([f"{a}*sin({3 * a}*t)", f"step(t-{a})*abs(t-1.5)"] for a in (0.25, 0.55, 1.0)),
        "sqrt(1+t)*mod(t, 0.73)",
        lambda t: np.array([np.cos(2 * t), t * t]),
        lambda t: math.sin(t) if t < 1.03 else -1.0,
        np.random.default_rng(0).standard_normal((21, 2)),
        [None, 0.5],
    ]
    for u, run in zip(inputs, model.simulate_many(inputs, TIMES, tol=1e-7, full_output=True), strict=True):
        signal = input_on(TIMES, u, 2)
        rhs = model.rhs(signal)
        x = solve_ivp(rhs, (0, 2), model.x0, "LSODA", TIMES, rtol=1e-10, atol=1e-11).y.T
        y = [output(model, state, signal(t), signal.derivative(t)) for t, state in zip(TIMES, x, strict=True)]
        assert run.states == pytest.approx(x, abs=2e-7)
        assert run.outputs == pytest.approx(np.array(y), abs=3e-6)
        assert run.inputs == pytest.approx(np.array([*map(signal, TIMES)]), abs=1e-14)
        assert run.final_state == pytest.approx(x[-1], abs=2e-7)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8, 1e-11])
def test_the_error_stays_below_the_tolerance(collocation, tol):
    model, times = scalar_model(H=-1.0), np.linspace(0, 5, 201)
    assert abs(model.simulate(4, times, tol=tol)[:, 0] - 2 * np.tanh(2 * times)).max() < 2 * tol


def test_more_runs_than_lanes_each_from_its_own_state(collocation):
    model, rng = random_model(), np.random.default_rng(1)
    starts, frequencies = 0.5 * rng.standard_normal((70, 4)), rng.uniform(1, 20, 70)
    runs = model.simulate_many([f"sin({w}*t)" for w in frequencies], TIMES, x0=starts, full_output=True)
    for k in (0, 33, 69):

        def rhs(t, x, w=frequencies[k]):
            return state_derivative(model, x, np.full(2, np.sin(w * t)))

        exact = solve_ivp(rhs, (0, 2), starts[k], "DOP853", TIMES, rtol=1e-8, atol=1e-9).y.T
        assert abs(runs[k].states - exact).max() < 1e-5 * abs(exact).max()


def test_robertsons_reaction_is_stiff_only_once_it_has_begun(collocation):
    H, times = np.zeros((3, 9)), np.append(0, np.logspace(-4, 5, 19))
    H[:, 5], H[:, 4] = [1e4, -1e4, 0], [0, -3e7, 3e7]
    A = np.outer([-0.04, 0.04, 0], [1, 0, 0])
    model = parqb.ReducedModel(E=np.eye(3), A=A, H=H, B=np.zeros((3, 1)), C=np.eye(3), x0=[1, 0, 0])
    exact = solve_ivp(model.rhs(0), (0, 1e5), model.x0, "LSODA", times, rtol=1e-9, atol=1e-14).y.T
    assert model.simulate(0, times, tol=1e-6) == pytest.approx(exact, abs=3e-6)


def test_a_jacobian_without_a_basis_of_eigenvectors(collocation):
    chain = parqb.ReducedModel(E=np.eye(9), A=np.eye(9, k=-1) - np.eye(9), B=np.zeros((9, 1)), C=np.eye(9))
    times, k = np.linspace(0, 20, 21)[:, None], np.arange(9)
    y = chain.simulate(0, times[:, 0], x0=np.eye(9)[0])
    assert y == pytest.approx(times**k * np.exp(-times) / factorial(k), abs=1e-5)


def test_a_stiff_state_follows_its_input_between_the_steps(collocation):
    y = scalar_model(A=-1e10, B=1e10).simulate("t^5 + step(t-1.05)*cos(9*t)", TIMES)[:, 0]
    assert y == pytest.approx(TIMES**5 + (TIMES > 1.05) * np.cos(9 * TIMES), abs=3e-5)


@pytest.mark.parametrize("width", [1, 0.1, 0.03, 0.01, 1e-3, 1e-6])
@pytest.mark.parametrize("centre", [5, 5 + 10 / 512, 6.283])
def test_no_width_of_pulse_slips_between_the_quick_look_and_the_outline(width, centre):
    pulses = [f"exp(-((t-{centre})/{width})^2)", f"1 - tanh((t-{centre})/{width})^2"]
    areas = [y[-1, 0] / width for y in scalar_model().simulate_many(pulses, [0, 10], tol=1e-4)]
    assert areas == pytest.approx([np.pi**0.5, 2], rel=2e-3 if width == 1 else 2e-4)


def test_functions_that_mistake_an_array_of_times_or_reuse_their_result():
    kept, t = np.zeros(2), np.linspace(0, 1, 100)

    def refilled(t):
        kept[:] = float(t), 1
        return kept

    assert as_input(refilled, 2).values(t) == pytest.approx(np.column_stack([t, 0 * t + 1]))
    assert as_input(lambda t: t * np.max(t), 1).values(t)[:, 0] == pytest.approx(t**2)
    kinked = as_input(lambda t: np.sin(40 * t) + abs(t - 0.506), 1).slopes(t)[:, 0]
    assert kinked == pytest.approx(40 * np.cos(40 * t) + np.sign(t - 0.506), abs=1e-6)


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        ("sin(", parqb.InputError, "cannot read"),
        ("1/(t-1)", parqb.InputError, "not finite"),
        (lambda t: np.nan, parqb.InputError, "not finite"),
        (lambda t: 1 / 0, ZeroDivisionError, "division"),
        ("-1e3", parqb.SolverError, "blew up at t = 0.05"),
    ],
)
def test_an_error_names_its_input(bad, error, message):
    with pytest.raises(error, match=message) as caught:
        scalar_model(A=-1.0, H=-1.0).simulate_many([1, "t", bad, np.sin], TIMES, tol=1e-2)
    assert "inputs[2]" in "".join([str(caught.value), *getattr(caught.value, "__notes__", [])])


def test_one_warning_stands_for_all_runs_of_its_kind():
    model = scalar_model(A=-1.0, H=-0.2)
    checked = replace(model, settings={"range": {"amplitude": [2.0], "bandwidth": 3.0, "duration": 8.0}})
    for doubted, cause in (
        (checked, "amplitude"),
        (replace(model, settings={"converged": True}), "nonlinear"),
    ):
        with pytest.warns(parqb.ParqbWarning, match=rf"inputs\[1\], the first of 2 .*{cause}") as caught:
            doubted.simulate_many([0.1, 5, 0.2, 6], TIMES)
        assert len(caught) == 1


def test_lists_that_are_empty_or_none_and_other_keywords():
    model = random_model()
    assert model.simulate_many([], TIMES) == []
    [fixed] = model.simulate_many(iter(["t"]), TIMES, fixed_steps=True, x0=np.ones(4))
    assert fixed == pytest.approx(model.simulate("t", TIMES, x0=np.ones(4)), abs=2e-2)
    with pytest.raises(parqb.InputError, match="must be a list"):
        model.simulate_many("sin(t)", TIMES)
    with pytest.raises(parqb.InputError, match=r"`x0` has shape \(3, 4\)"):
        model.simulate_many([1, 2], TIMES, x0=np.ones((3, 4)))


def test_progress_is_reported(collocation, monkeypatch):
    monkeypatch.setattr("parqb.stepping.progress._QUIET_SECONDS", (0.0, 0.0))
    monkeypatch.setattr("parqb.rom.collocation._WORK_BETWEEN_RETURNS", 1)
    lines = []
    scalar_model(A=-1.0).simulate("sin(50*t)", [0, 10], progress=lines.append)
    assert any(line.startswith(("t = 5", "t = 6", "t = 7", "t = 8", "t = 9")) for line in lines)


def test_a_kernel_is_fetched_only_after_work_that_repays_it(monkeypatch):
    monkeypatch.delenv("PARQB_KERNELS", raising=False)
    monkeypatch.setattr(loading, "_seconds_without", defaultdict(float))
    monkeypatch.setattr(loading, "_alone", lambda name, may_compile: "compiled" if may_compile else "cached")
    found = []
    for seconds in (0.5, 1, 20):
        loading.note_work("collocation", seconds)
        found.append(loading.load_alone("collocation"))
    assert found == [None, "cached", "compiled"]


@pytest.mark.slow
def test_a_compiled_kernel_is_seen_in_the_cache(monkeypatch):
    compiling = pytest.importorskip("parqb.kernels.compiling")
    monkeypatch.setenv("PARQB_KERNELS", "always")
    assert loading.load_alone("collocation") is not None
    assert compiling.is_cached("collocation") and not compiling.is_cached("loading")
