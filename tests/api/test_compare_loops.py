"""Comparisons in a closed loop."""

import numpy as np
import pytest

import parqb
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.ranks

TIMES, U = np.linspace(0, 0.6, 7), ["0.3*sin(3*t)", 0]
LOOP = {"actuators": [1], "sensors": ["y3"], "tol": 1e-4}


class Integrator:
    def __init__(self):
        self.total, self.times = 0.0, []

    def __call__(self, t, y):
        self.total += 0.1 + 0.05 * y[0]
        self.times.append(t)
        return self.total


@pytest.fixture(scope="module")
def flow():
    with parqb.QBSystem(**random_arrays(terms="H N B2 C2")) as system, system.linearise() as flow:
        yield flow


@pytest.fixture(scope="module")
def model(flow):
    return parqb.dense_model(flow)


@pytest.mark.slow
def test_each_run_has_a_controller_of_its_own(flow, comm):
    rom, controller = parqb.reduce(flow, 3, tol=0.1, input_scale=0.1).rom, Integrator()
    comparison = parqb.compare(flow, rom, U, TIMES, feedback=controller, **LOOP)
    assert controller.times == ([] if comm.rank else TIMES.tolist())
    for system, y, u in (
        (flow, comparison.full, comparison.u),
        (rom, comparison.reduced, comparison.reduced_u),
    ):
        run = parqb.simulate(system, U, TIMES, feedback=Integrator(), full_output=True, **LOOP)
        assert y == pytest.approx(run.outputs) and u == pytest.approx(run.inputs)
    assert abs(comparison.u - comparison.reduced_u).max() > 1e-4


@pytest.mark.parametrize(("hold", "horizon"), [("linear", None), ("linear", 0.25), ("constant", 0.2)])
def test_an_exact_model_follows_a_loop_that_starts_with_a_moving_wall(flow, model, hold, horizon, comm):
    v0, controller = (
        parqb.simulate(flow, [0, 0.4], [0, 0.1], tol=0.01, full_output=True).final_state,
        Integrator(),
    )
    comparison = parqb.compare(
        flow, model, U, TIMES, feedback=controller, hold=hold, horizon=horizon, v0=v0, **LOOP
    )
    assert comparison.error < 1e-3 and controller.times == ([] if comm.rank else TIMES.tolist())
    assert hold == "constant" or comparison.u[0, 1] == pytest.approx(0.4)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_a_state_that_cannot_be_copied_is_refused_unless_it_is_reset(flow, model, hold):
    kept = Integrator()

    def resetting(t, y):
        kept.total *= t > 0
        return kept(t, y)

    with pytest.raises(parqb.InputError, match="`feedback` has a state"):
        parqb.compare(flow, model, U, TIMES[:3], feedback=lambda t, y: kept(t, y), hold=hold, **LOOP)
    assert parqb.compare(flow, model, U, TIMES[:3], feedback=resetting, hold=hold, **LOOP).error < 1e-3


def test_a_loop_has_no_estimate(flow, model):
    with pytest.raises(parqb.InputError, match="an `estimate` is for a given input"):
        parqb.compare(flow, model, U, TIMES, feedback=Integrator(), estimate=True)
