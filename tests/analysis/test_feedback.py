"""Closed loops, initial states, and users' functions that misbehave."""

import os
import signal

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import parqb
from tests.support.dense_systems import completed, integrate_dae, random_arrays
from tests.support.reduced_models import output, random_model, scalar_model, state_derivative

pytestmark = pytest.mark.ranks

TIMES = np.linspace(0, 0.2, 6)
GAIN = np.array([[0.8, -0.5, 0.3], [0.2, 0.6, -0.9]])


def exact_discretisation(arrays, u):
    """Outputs, inputs and velocities of the linear DAE under u − GAIN y, sampled at TIMES and held."""
    s = completed(arrays)
    (n, n_p), m = s.A12.shape, len(u)
    inverse = np.linalg.inv(np.block([[s.E11, -s.A12], [s.A21, np.zeros((n_p, n_p))]]))
    rates, pressures = np.split(inverse[:, :n] @ np.hstack([s.A11, s.B1]), [n])
    transition = expm(np.vstack([rates, np.zeros((m, n + m))]) * TIMES[1])[:n]
    v, applied, rows = s.v0, u, []
    for _ in TIMES:
        y = s.C1 @ v + s.C2 @ pressures @ np.append(v, applied)
        previous, applied = applied, u - GAIN @ y
        rows.append((y, applied, v))
        # An impulse of pressure keeps the constraint across the jump.
        v = v - inverse[:n, n:] @ s.B2 @ (applied - previous)
        v = transition @ np.append(v, applied)
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    ("terms", "u", "solver"), [("v0", [1.0, -2.0], "fieldsplit"), ("v0 B2 C2", [0.0, 0.0], "direct")]
)
def test_sampled_feedback_matches_the_exact_discretisation(terms, u, solver, comm):
    arrays, calls = random_arrays(terms=terms), []
    expected = exact_discretisation(arrays, np.array(u))

    def feedback(t, y):
        calls.append(t)
        return -GAIN @ y

    v0 = arrays.pop("v0") if comm.rank == 0 else None
    arrays.pop("v0", None)
    with parqb.QBSystem(**arrays) as system:
        options = {"feedback": feedback, "v0": v0, "full_output": True, "keep_states": True}
        run = parqb.simulate(system, u, TIMES, solver=solver, **options)
    assert calls == (TIMES.tolist() if comm.rank == 0 else [])
    for found, exact in zip((run.outputs, run.inputs, run.states), expected, strict=True):
        assert abs(found - exact).max() < 5e-5 * abs(exact).max()
    assert np.array_equal(run.final_state, run.states[-1])


@pytest.mark.parametrize("options", [{}, {"fixed_steps": True}])
def test_a_model_under_sampled_feedback(options):
    times = np.linspace(0, 1, 101)
    factor = np.exp(0.01) - 3 * np.expm1(0.01)
    run = scalar_model(A=1.0).simulate(
        0, times, feedback=lambda t, y: -3 * y, x0=[2], full_output=True, **options
    )
    assert run.outputs[:, 0] == pytest.approx(2 * factor ** np.arange(101), rel=1e-6)
    assert run.inputs == pytest.approx(-3 * run.outputs)
    assert run.final_state == pytest.approx([2 * factor**100], rel=1e-6)


def ramped_loop(rate, measure, state, times, law):
    """Outputs and inputs of a loop whose input is ramped from zero, by SciPy's integrator."""
    u, slope, rows = np.zeros(2), np.zeros(2), []
    for length in np.diff(times, append=times[-1] + 1e-3):
        rows.append((measure(state, u, slope), u))
        slope = (law(rows[-1][0]) - u) / length
        piece = solve_ivp(
            lambda t, x, u, du: rate(x, u + t * du, du),
            (0, length),
            state,
            args=(u, slope),
            rtol=1e-10,
            atol=1e-12,
        )
        state, u = piece.y[:, -1], u + length * slope
    return [np.array(column) for column in zip(*rows, strict=True)]


UNEVEN = np.array([0, 0.04, 0.1, 0.12, 0.2])


@pytest.mark.parametrize("options", [{}, {"fixed_steps": True}])
def test_a_ramped_loop_on_the_nonlinear_dae(options):
    arrays = random_arrays(terms="H N B2 C2 v0 f")
    s = completed(arrays)
    n, n_p = s.A12.shape
    inverse = np.linalg.inv(np.block([[s.E11, -s.A12], [s.A21, np.zeros((n_p, n_p))]]))

    def solved(v, u, du):
        return inverse @ np.append(s.A11 @ v + s.H @ v @ v + u @ (s.N @ v) + s.B1 @ u + s.f, -s.B2 @ du)

    y, u = ramped_loop(
        lambda *at: solved(*at)[:n],
        lambda *at: s.C1 @ at[0] + s.C2 @ solved(*at)[n:],
        s.v0,
        UNEVEN / 4,
        lambda y: -0.02 * GAIN @ y,
    )
    with parqb.QBSystem(**arrays) as system:
        run = parqb.simulate(
            system,
            0,
            UNEVEN / 4,
            feedback=lambda t, y: -0.02 * GAIN @ y,
            hold="linear",
            full_output=True,
            **options,
        )
    allowed = 3e-3 if options else 5e-5
    assert abs(run.outputs - y).max() < allowed * abs(y).max()
    assert abs(run.inputs - u).max() < allowed * abs(u).max()


def test_a_ramped_loop_on_some_inputs_and_outputs_of_a_model():
    model, steady = random_model(output_names=["drag", "lift", "probe"]), np.array([0.3, 0])
    y, u = ramped_loop(
        lambda x, u, du: state_derivative(model, x, u + steady),
        lambda x, u, du: output(model, x, u + steady, du),
        model.x0,
        UNEVEN,
        lambda y: np.array([0, 0.02 * y[2] - 0.01 * y[0]]),
    )
    loop = {"hold": "linear", "actuators": [1], "sensors": ["probe", 0], "full_output": True}
    run = parqb.simulate(model, steady, UNEVEN, feedback=lambda t, y: y @ [0.02, -0.01], **loop)
    assert run.outputs == pytest.approx(y, abs=1e-5 * abs(y).max())
    assert run.inputs == pytest.approx(u + steady, abs=1e-5)


def test_a_closed_loop_goes_on_from_its_final_state():
    options = {"feedback": lambda t, y: -GAIN @ y, "full_output": True, "fixed_steps": True}
    with parqb.QBSystem(**random_arrays(terms="H N B2 C2 f")) as system, system.linearise() as flow:
        whole = parqb.simulate(flow, "t", TIMES, **options)
        first = parqb.simulate(flow, "t", TIMES[:3], **options)
        second = parqb.simulate(flow, "t", TIMES[2:], v0=first.final_state, **options)
    assert second.outputs == pytest.approx(whole.outputs[2:], abs=1e-7)


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_error_control_on_the_nonlinear_dae(solver):
    arrays, times = random_arrays(seed=9, m=1, terms="H N B2 C2 v0 f"), np.linspace(0, 0.5, 4)
    expected = integrate_dae(arrays, lambda t: np.sin([9 * t]), lambda t: 9 * np.cos([9 * t]), times)
    with parqb.QBSystem(**arrays) as system:
        y = parqb.simulate(system, "sin(9*t)", times, solver=solver, tol=1e-3)
    assert abs(y - expected).max() < 1e-3 * abs(expected).max()


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_a_force_that_the_pressure_balances_moves_nothing(solver, monkeypatch):
    monkeypatch.setattr("parqb.stepping.progress._QUIET_SECONDS", (0.0, 0.0))
    steps = []

    def count(line):
        if line.startswith("t = 0 of"):  # Each repetition of the run counts by itself.
            steps[:] = [earlier for earlier in steps if earlier.startswith("t = 0 of")]
        steps.append(line)
        assert len(steps) <= 30

    arrays = random_arrays(m=1, terms="H")
    arrays["B1"] = arrays["A12"][:, :1]
    with parqb.QBSystem(**arrays) as system:
        assert abs(parqb.simulate(system, "sin(t)", TIMES, solver=solver, progress=count)).max() < 1e-13


def test_a_model_is_simulated_from_a_velocity():
    model, x0 = random_model(), np.array([0.1, -0.2, 0.3, 0.0])
    y = parqb.simulate(model, [1, 2], TIMES, v0=model.velocity(x0, [1, 2]))
    assert y == pytest.approx(model.simulate([1, 2], TIMES, x0=x0))


def test_users_functions_cannot_split_the_ranks(comm):
    def failing(t, y=None):
        if 0.1001 < t < 0.1003 or (y is not None and t > 0.1):
            raise ZeroDivisionError("mine")
        return np.zeros(2)

    def interrupting(t, y):
        if t:
            os.kill(os.getpid(), signal.SIGINT)
        return np.zeros(2)

    with parqb.QBSystem(**random_arrays()) as system, system.linearise() as flow:
        with pytest.raises(ZeroDivisionError, match="mine"):
            parqb.simulate(flow, failing, TIMES)
        with pytest.raises(ZeroDivisionError, match="mine"):
            parqb.simulate(flow, 0, TIMES, feedback=failing)
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            parqb.simulate(flow, 0, TIMES, feedback=interrupting)
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
        y = parqb.simulate(flow, lambda t: 1.0 + comm.rank, TIMES, tol=1e-2)
        assert y == pytest.approx(parqb.simulate(flow, 1, TIMES, tol=1e-2))


def test_progress_is_told_on_rank_zero(comm, monkeypatch):
    monkeypatch.setattr("parqb.stepping.progress._QUIET_SECONDS", (0.0, 0.0))
    lines = []
    with parqb.QBSystem(**random_arrays()) as system:
        parqb.simulate(system, 0, TIMES, progress=lines.append)
    assert lines[0].startswith("t = 0 of 0.2, after") if comm.rank == 0 else not lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"v0": np.ones(3)}, "`v0` has shape"),
        ({"v0": np.ones(16)}, "`v0` breaks the constraint"),
        ({"feedback": GAIN}, "`feedback` must be a function"),
        ({"feedback": lambda t, y: y}, "Return 2 finite"),
        ({"feedback": lambda t, y: None}, "Return 2 finite"),
        ({"hold": "cubic"}, "`hold` must be one of constant, linear"),
        ({"actuators": [2]}, "`actuators` names input 2"),
        ({"sensors": ["y1", 0]}, "repeats an output"),
        ({"feedback": lambda t, y: y, "actuators": [1]}, "Return 1 finite .* each of `actuators`"),
        ({"keep_states": True}, "`full_output=True`"),
    ],
)
def test_refusal(options, message):
    with parqb.QBSystem(**random_arrays()) as system, pytest.raises(parqb.InputError, match=message):
        parqb.simulate(system, 0, TIMES, **options)
