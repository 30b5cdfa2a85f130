"""The tutorial on predictive control: its plan is the best one, and its loop calms a coarse wake."""

import importlib

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import parqb
from tests.support.launch import ROOT

pytest.importorskip("casadi", minversion="3.7")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "run_examples" / "wake_mpc")
    return importlib.import_module


def test_the_plan_is_the_best_within_its_bounds(example):
    # For x' = u and y = x + u'/5, Gauss's rule with three points integrates y² exactly on each piece.
    rom = parqb.ReducedModel(E=[[1.0]], A=[[0.0]], B=[[1.0]], C=[[1.0]], Ddot=[[0.2]])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    interval, pieces = 0.1, 12

    def integral(plan):
        x, total, t = 0.4, 0.0, interval * (nodes + 1) / 2
        for u, end in zip([0, *plan], plan, strict=False):
            slope = (end - u) / interval
            total += interval / 2 * weights @ (x + u * t + slope * t**2 / 2 + slope / 5) ** 2
            x += interval * (u + end) / 2
        return total

    steps = LinearConstraint(np.eye(pieces) - np.eye(pieces, k=-1), -0.15, 0.15)
    best = minimize(integral, np.zeros(pieces), bounds=[(-0.4, 0.4)] * pieces, constraints=steps, tol=1e-14).x
    controller = example("predictive").PredictiveController(
        rom, lambda y, u: y**2, interval=interval, pieces=pieces, max_input=0.4, max_rate=1.5
    )
    assert controller.slope([0.4], 0.0) == pytest.approx(-1.5)
    assert controller.plan.min() == pytest.approx(-0.4)
    assert controller.plan == pytest.approx(best, abs=1e-3)


def test_a_plan_under_which_the_model_blows_up_is_given_up(example):
    rom = parqb.ReducedModel(E=[[1.0]], A=[[-1.0]], B=[[100.0]], C=[[1.0]], H=[[1.0]])
    controller = example("predictive").PredictiveController(
        rom, lambda y, u: y**2 + u**2, interval=0.1, pieces=12, max_input=0.4, max_rate=4
    )
    controller.plan[:] = 0.4
    assert controller.slope([0.0], 0.4) == pytest.approx(-4)
    assert controller.slope([0.1], 0.0) < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model does not stay bounded")
def test_the_loop_calms_the_wake_and_lowers_its_drag(example, tmp_path):
    wake = example("control_wake")
    case, with_pressures = wake.write_cases(tmp_path, ROOT / "tests/data/meshes/cylinder-shedding.msh")
    cheaply = {"error": None, "order": 24, "method": "balanced", "train_time": 1.2, "train_steps": 24}
    rom = wake.make_model(case, 100, tmp_path / "model.h5", **cheaply)
    with parqb.load_system(with_pressures) as system, system.linearise() as flow:
        free = wake.shedding(flow, wait=2)
        run, feedback = wake.control(flow, rom, free, duration=2)
        left_alone = parqb.simulate(
            flow, 0, run.times, v0=free.final_state, feedback=lambda t, y: 0, tol=1e-2, full_output=True
        )
        wake.report(flow, free, run, feedback)
        steady = flow.steady_outputs

    (drag, lift), (free_drag, free_lift) = (part.outputs[-100:, :2].T for part in (run, left_alone))
    assert free_lift.std() > 0.15 and lift.std() < 0.2 * free_lift.std()
    assert drag.mean() - steady[0] < 0.6 * (free_drag.mean() - steady[0])
    u = run.inputs[:, 0]
    assert 0.05 < abs(u).max() <= 0.5 + 1e-9 and abs(np.diff(u)).max() <= 15 * 0.01 + 1e-9
    assert u == pytest.approx(np.interp(run.times, run.times[::4], u[::4]), abs=1e-9)
    powers = wake.measures(run, free)
    assert 0 < powers["jets"] < powers["saved"]

    wake.plot_signals(free, run, steady).savefig(tmp_path / "signals.png")
    wake.plot_vorticity(rom, free, run).savefig(tmp_path / "vorticity.png")
    x, y = rom.coordinates[:, :2].T
    rotation = np.where(rom.components == 0, -y, x)
    assert example("figures").vorticity(rom, rotation, [1.0], [0.2]).data == pytest.approx(2)
