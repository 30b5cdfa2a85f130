"""Training on closed-loop runs. True errors come from the runs' own outputs, and SciPy's integration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parqb
from parqb.parallel.failure import on_root
from parqb.reducers.checked import families
from parqb.signals.input import sampled_input
from tests.support import open_flows
from tests.support.dense_systems import random_arrays
from tests.support.launch import run_parqb

pytestmark = pytest.mark.filterwarnings("error::parqb.ParqbWarning")

ARRAYS = random_arrays(seed=1, n_v=20, n_p=3, m=1, terms="H N B2 C2")
RANGE = {"error": 0.03, "amplitude": 0.05, "bandwidth": 3, "train_time": 1, "train_steps": 20, "horizon": 0.5}
TIMES = np.linspace(0, 1.3, 27)
KEEP = {"full_output": True, "keep_states": True}


@pytest.fixture(autouse=True)
def unfitted(monkeypatch):
    monkeypatch.setattr(families, "_LARGEST_FITTED_ORDER", 0)


def law(t, y):
    return 0.3 * np.tanh(y[0]) + 0.1 * np.sin(8 * t)


@pytest.fixture(scope="module")
def flow():
    with parqb.QBSystem(**ARRAYS) as system, system.linearise() as flow:
        yield flow


@pytest.fixture(scope="module")
def run(flow):
    """From a state that the range's weak inputs do not reach."""
    v0 = parqb.simulate(flow, "sin(2*pi*t)", [0, 0.5], tol=1e-2, full_output=True).final_state
    return parqb.simulate(flow, 0, TIMES, feedback=law, hold="linear", v0=v0, tol=1e-4, **KEEP)


def worst_stretch(flow, rom, run, samples):
    """The error of the stretches of so many samples, in a run whose input is ramped."""
    u, slopes = sampled_input(run.times, run.inputs, 1), np.diff(run.inputs, axis=0) / run.times[1]
    gaps = []
    for first in range(0, len(run.times) - samples, samples):
        later = slice(first + 1, first + samples + 1)
        x0, span = flow.project(rom, run.states[first], run.inputs[first]), run.times[[first, later.stop - 1]]
        solved = solve_ivp(rom.rhs(u), span, x0, t_eval=run.times[later], rtol=1e-5, atol=1e-8)
        if not solved.success:
            return np.inf
        y = rom.output(solved.y.T, run.inputs[later], slopes[first : later.stop - 1])
        gaps.append(np.mean((y - run.outputs[later]) ** 2))
    return np.sqrt(max(gaps) / np.mean((run.outputs - rom.y0) ** 2))


@pytest.mark.ranks
def test_retraining_cures_a_model_that_missed_the_states_of_a_loop(flow, run, comm, shared_folder):
    options, news = RANGE | {"reference": shared_folder / "runs.h5"}, []
    first = parqb.reduce(flow, check="full", **options)
    second = parqb.reduce(flow, train_runs=[] if comm.rank else [run], progress=news.append, **options)
    assert first.converged and second.converged and second.report["checked_by"] == "full"
    assert worst_stretch(flow, first.rom, run, 10) > 5 * RANGE["error"]
    assert worst_stretch(flow, second.rom, run, 10) < second.report["estimated_error"] <= RANGE["error"]
    assert comm.rank or any(line.startswith("going on from the full runs") for line in news)
    second.rom.simulate(0, TIMES, feedback=law, hold="linear", x0=flow.project(second.rom, run.states[0]))
    assert (
        second.rom.outside_range(flow.project(second.rom, run.states, run.inputs), run.inputs, TIMES) is None
    )
    assert "largest size" in first.rom.outside_range(flow.project(first.rom, run.states[0]))
    with pytest.warns(parqb.ParqbWarning, match="above the amplitude 0.05.*`train_runs`"):
        first.rom.simulate(0, TIMES, feedback=law, hold="linear")


@pytest.mark.slow
def test_a_loop_that_holds_an_unstable_flow_is_followed_by_its_own_states():
    times, options = np.linspace(0, 16, 161), RANGE | {"amplitude": 0.2, "bandwidth": 12, "train_time": 2}
    with parqb.QBSystem(**open_flows.oscillator()) as system:
        loop = {"feedback": lambda t, y: -3 * y, "sensors": [0], "v0": 0.8 * np.eye(9)[0], "tol": 1e-4}
        run = parqb.simulate(system, "0.1*sin(2*t)", times, **loop, **KEEP)
        result = parqb.reduce(system, train_runs=[run], **options | {"train_steps": 40})
        error = parqb.compare(system, result.rom, "0.1*sin(2*t)", times, horizon=0.5, **loop).error

        def held(t):
            return run.inputs[times.searchsorted(t, "right") - 1]

        replayed = parqb.simulate(system, held, times, v0=loop["v0"], fixed_steps=True)
    assert abs(run.outputs[-20:, 0]).max() < 0.1 < 0.5 < abs(replayed[-20:, 0]).max()
    assert result.converged and error < RANGE["error"]
    assert result.rom.settings["range"]["amplitude"] == pytest.approx([abs(run.inputs).max()], rel=0.05)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_checkpoint_serves_only_for_the_same_runs(flow, run, comm, shared_folder):
    file, options = shared_folder / "run.npz", RANGE | {"checkpoint": shared_folder / "checkpoint.h5"}
    on_root(comm, lambda: np.savez(file, t=run.times, v=run.states, u=run.inputs, u_before=run.inputs_before))
    first, again = (parqb.reduce(flow, train_runs=runs, **options).report for runs in (run, file))
    assert first["counts"]["ensemble_steps"] and "ensemble_steps" not in again["counts"]
    assert again["estimated_error"] == pytest.approx(first["estimated_error"], rel=1e-4)
    for runs in ([], [run, run], [replace(run, states=run.states[::-1])]):
        with pytest.raises(parqb.InputError, match="a checkpoint with other `train_runs`"):
            parqb.reduce(flow, train_runs=runs, **options)


@pytest.mark.slow
def test_the_command_takes_a_run_from_a_file_on_two_ranks(flow, run, tmp_path):
    np.savez(tmp_path / "system.npz", **ARRAYS)
    np.savez(tmp_path / "run.npz", t=run.times, v=run.states, u=run.inputs)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in RANGE.items() if name != "amplitude"]
    done = run_parqb(
        "reduce", "system.npz", *flags, "--train-runs", "run.npz", "-o", "rom.h5", cwd=tmp_path, ranks=2
    )
    assert "cannot follow recorded runs: checking by full runs" in done.stdout
    assert worst_stretch(flow, parqb.load_rom(tmp_path / "rom.h5"), run, 10) < RANGE["error"]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("change", "options", "complaint"),
    [
        (lambda run: replace(run, states=None), {}, "run 1 of `train_runs`: .*keep_states=True"),
        (lambda run: run.states, {}, "a ndarray is no run"),
        (lambda run: "absent.npz", {}, "`train_runs` absent.npz: no such file"),
        (lambda run: replace(run, times=3 * run.times), {}, "does not follow this system"),
        (lambda run: replace(run, times=run.times / 20), {}, "too short"),
        (lambda run: replace(run, times=30 * run.times), {}, "more than 36 pieces"),
        (lambda run: run, {"horizon": None}, "needs a `horizon`"),
        (lambda run: run, {"check": "reference"}, "checked by full runs"),
        (lambda run: run, dict.fromkeys(RANGE) | {"order": 3}, "cannot use `train_runs`"),
    ],
)
def test_what_cannot_serve_is_refused(flow, run, change, options, complaint):
    with pytest.raises(parqb.InputError, match=complaint):
        parqb.reduce(flow, train_runs=[change(run)], **RANGE | options)
