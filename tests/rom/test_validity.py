"""Warnings for runs that a model was not made for."""

from dataclasses import replace

import numpy as np
import pytest

import parqb

pytestmark = pytest.mark.filterwarnings("error::parqb.ParqbWarning")

TIMES = np.linspace(0, 10, 21)
MODEL = parqb.ReducedModel(E=[[1.0]], A=[[-1.0]], B=[[1.0]], C=[[1.0]], H=[[-0.2]])
CHECKED = replace(MODEL, settings={"range": {"amplitude": [2.0], "bandwidth": 3.0, "duration": 8.0}})


@pytest.mark.parametrize("u", ["2", "2*sin(3*t)", "-0.5*step(t-4)", "0"])
def test_an_input_within_the_range_passes_quietly(u):
    assert CHECKED.simulate(u, TIMES).shape == (21, 1)


@pytest.mark.parametrize(
    ("u", "cause"),
    [
        ("2.2*sin(t)", "above the amplitude 2"),
        ("3*exp(-400*(t-1.25)^2)", "above the amplitude"),
        ("0.1*sin(6*t)", "bandwidth"),
        ("0.6 + 0.25*sin(9*t)", "faster than the bandwidth"),
        ("0.1*sign(sin(2*t))", "faster than the bandwidth"),
        ("2 - 3*step(t-9.7)", "jumps"),
    ],
)
def test_leaving_the_range_is_warned_of(u, cause):
    with pytest.warns(parqb.ParqbWarning, match=f"{cause}.*compare --estimate"):
        CHECKED.simulate(u, TIMES)


def test_without_an_extent_a_long_run_is_warned_of_only_if_the_flow_had_not_settled():
    CHECKED.simulate(1, [0, 100])
    with pytest.warns(parqb.ParqbWarning, match="beyond t = 8"):
        replace(CHECKED, A=[[-0.01]]).simulate(1, [0, 100])


def test_a_frequency_does_not_pass_for_the_one_that_even_samples_would_show():
    with pytest.warns(parqb.ParqbWarning, match="faster than the bandwidth"):
        CHECKED.simulate(f"sin({2 * np.pi * 2047 / 10 + 1}*t)", TIMES, fixed_steps=True)


def test_feedback_counts_towards_the_amplitude():
    with pytest.warns(parqb.ParqbWarning, match="above the amplitude"):
        CHECKED.simulate(1, TIMES, feedback=lambda t, y: 1.5)


EXTENT = {"least": [-2.0], "greatest": [2.0], "states": [0.5]}
WITH_STATES = replace(CHECKED, settings=CHECKED.settings | {"extent": EXTENT})
FINE = np.linspace(0, 6, 121)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_a_loop_within_the_range_passes_quietly(hold):
    WITH_STATES.simulate("0.3*sin(3*t)", FINE, feedback=lambda t, y: 1.6 - 3 * y, hold=hold, tol=1e-2)


@pytest.mark.parametrize(
    ("u", "law", "options", "cause"),
    [
        ("3*exp(-1e4*(t-1.225)^2)", lambda t, y: 0, {}, "above the amplitude"),
        (0, lambda t, y: 0.2 * np.sin(20 * t), {"hold": "linear"}, "faster than the bandwidth"),
        (0, lambda t, y: 0.9 - 1.8 * (t > 5.8), {"hold": "linear"}, "jumps"),
        (0, lambda t, y: 1.9, {}, "leaves the states.*state 0 reaches 2.9 times"),
    ],
)
def test_a_loop_that_leaves_the_range_is_warned_of(u, law, options, cause):
    with pytest.warns(parqb.ParqbWarning, match=f"{cause}.*`train_runs`"):
        WITH_STATES.simulate(u, FINE, feedback=law, tol=1e-2, **options)


def test_a_held_value_jumps_where_a_ramp_does_not():
    def law(t, y):
        return 0.9 - 1.3 * (t > 4.5)

    WITH_STATES.simulate(0, np.arange(7), feedback=law, hold="linear")
    with pytest.warns(parqb.ParqbWarning, match="jumps"):
        WITH_STATES.simulate(0, np.arange(7), feedback=law)


def test_states_and_inputs_can_be_asked_about():
    assert (
        WITH_STATES.outside_range([0.9], [-2])
        is WITH_STATES.outside_range(u=np.sin(FINE), times=FINE)
        is None
    )
    assert "state 0 reaches 2.4 times" in WITH_STATES.outside_range([[0.1], [-1.2]])
    assert "above the amplitude" in WITH_STATES.outside_range(u=[2.5])
    assert "faster than" in WITH_STATES.outside_range(u=np.sin(9 * FINE), times=FINE)
    for model, complaint in ((MODEL, "no range\\."), (CHECKED, "no range of states")):
        with pytest.raises(parqb.InputError, match=complaint):
            model.outside_range([0.0])


def test_an_unchecked_model_warns_of_a_strongly_nonlinear_input_only():
    reduced = replace(MODEL, settings={"converged": True})
    reduced.simulate(0.2, TIMES)
    MODEL.simulate(3, TIMES)
    with pytest.warns(parqb.ParqbWarning, match="strongly nonlinear.*compare --estimate"):
        reduced.simulate(3, TIMES)
