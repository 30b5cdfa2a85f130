"""Models made to an accuracy. True errors come from SciPy's integration of the systems' own equations."""

import os
import signal
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_lyapunov

import parqb
from parqb.parallel.failure import on_root
from parqb.parallel.runtime import MPI
from parqb.parallel.stopping import StopRequest
from parqb.parallel.timing import Stopwatch
from parqb.reducers.checked import families
from parqb.reducers.checked.balanced import _Search
from parqb.reducers.checked.families import Member
from parqb.reducers.checked.verdict import Trial
from tests.support.dense_systems import equivalent_ode, integrate_dae, random_arrays
from tests.support.lifted_systems import burgers, diode_ladder

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error::parqb.ParqbWarning")]

TIMES = np.linspace(0, 3, 61)
RANGE = {"amplitude": 1.5, "bandwidth": 3.0, "train_time": 3.0, "train_steps": 30}
ARRAYS = random_arrays(seed=1, n_v=36, n_p=4, terms="H N")


def u(t):
    return np.array([1.4 * np.sin(t + 0.3 * t**2), -0.9 * np.sin(1.3 * t) * np.cos(t)])


def du(t):
    return (u(t + 1e-6) - u(t - 1e-6)) / 2e-6


def reduced(arrays, order=None, comm=None, **options):
    with parqb.QBSystem(**arrays, comm=comm) as system:
        return parqb.reduce(system, order, **options)


def imperfect(arrays, order=None, **options):
    with pytest.warns(parqb.ParqbWarning) if MPI.COMM_WORLD.rank == 0 else nullcontext():
        return reduced(arrays, order, **options)


def relative_error(y, reduced_y):
    return np.linalg.norm(y - reduced_y) / np.linalg.norm(y - y[0])


def true_error(arrays, rom):
    return relative_error(integrate_dae(arrays, u, du, TIMES), rom.simulate(u, TIMES))


@pytest.fixture
def unfitted(monkeypatch):
    monkeypatch.setattr(families, "_LARGEST_FITTED_ORDER", 0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"solver": "fieldsplit"}, marks=pytest.mark.slow),
        pytest.param({"method": "tqb-irka", "tol": 1e-3}, marks=pytest.mark.slow),
    ],
)
def test_a_general_system_gets_the_least_order_that_meets_the_error(options):
    arrays = random_arrays(seed=2, n_v=34, n_p=6, terms="H N B2 C2 v0 f", strength=0.1)
    result = reduced(arrays, error=5e-3, **RANGE, **options)
    rom, table = result.rom, result.report["error_by_order"]
    assert result.converged and result.stable and rom.order < 20
    assert true_error(arrays, rom) < result.report["estimated_error"] <= 5e-3
    assert all(row["error"] is None or row["error"] > 4e-3 for row in table if row["order"] < rom.order)
    assert abs(arrays["A21"] @ rom.V).max() < 1e-10 and abs(arrays["A12"].T @ rom.W).max() < 1e-10
    if "method" not in options:
        np.testing.assert_allclose(rom.W.T @ arrays["E11"] @ rom.V, rom.E, atol=1e-8)
    assert rom.settings["range"] == {"amplitude": [1.5, 1.5], "bandwidth": 3.0, "duration": 3.0}


def test_fitting_lowers_the_true_error_and_a_seed_gives_one_model_on_any_ranks(comm, monkeypatch):
    options = {"method": "balanced", **RANGE}
    fitted = reduced(ARRAYS, 4, **options).rom
    if comm.size > 1:
        alone = on_root(comm, lambda: reduced(ARRAYS, 4, comm=MPI.COMM_SELF, **options).rom)
        assert relative_error(*(rom.simulate(u, TIMES) for rom in (fitted, alone))) < 1e-6
    monkeypatch.setattr(families, "_LARGEST_FITTED_ORDER", 0)
    balanced = reduced(ARRAYS, 4, **options).rom
    assert fitted.settings["fitted"] and not balanced.settings["fitted"]
    assert true_error(ARRAYS, fitted) < 0.8 * true_error(ARRAYS, balanced)


def test_example_signals_are_a_range(unfitted):
    result = reduced(ARRAYS, error=2e-3, train=[u], train_time=3.0, train_steps=30)
    assert true_error(ARRAYS, result.rom) < 2e-3
    np.testing.assert_allclose(
        result.rom.settings["range"]["amplitude"], abs(u(TIMES)).max(axis=1), rtol=0.01
    )


@pytest.mark.parametrize("method", ["balanced", pytest.param("tqb-irka", marks=pytest.mark.slow)])
def test_for_a_linear_system_the_error_is_that_of_h2(method):
    arrays = random_arrays(seed=4, n_v=50, n_p=10, terms="")
    result, ode = reduced(arrays, error=1e-3, method=method), equivalent_ode(arrays)

    def h2(A, B, C):
        return np.sqrt(np.trace(C @ solve_continuous_lyapunov(A, -B @ B.T) @ C.T))

    rom = result.rom
    A, B = np.linalg.solve(rom.E, rom.A), np.linalg.solve(rom.E, rom.B)
    error = h2(block_diag(ode.A, A), np.vstack([ode.B, B]), np.hstack([ode.C, -rom.C])) / h2(
        ode.A, ode.B, ode.C
    )
    assert 0.8 * result.report["estimated_error"] < error <= 1.02 * result.report["estimated_error"] < 1.02e-3


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: burgers(100), lambda: diode_ladder(16)], ids=["burgers", "ladder"])
def test_lifted_benchmarks_meet_the_error_under_an_input_that_starts_with_a_jump(make):
    benchmark, times = make(), np.linspace(0, 8, 161)
    rom = reduced(benchmark.arrays, error=3e-3, amplitude=1, bandwidth=1, train_time=8).rom
    y = benchmark.response(lambda t: (1 + np.cos(0.7 * t)) / 2, times)
    assert relative_error(y, rom.simulate("(1+cos(0.7*t))/2", times)) < 3e-3


def test_an_order_that_is_too_low_gives_the_best_model_and_says_so(unfitted):
    result = imperfect(ARRAYS, 3, error=1e-2, **RANGE)
    assert not result.converged and result.rom.order <= 3 and result.report["estimated_error"] > 1e-2
    assert "was not met" in result.report["warnings"][0] and result.report["reference_settled"]


def test_a_target_is_never_met_on_a_reference_that_memory_has_cut_short(unfitted):
    result = imperfect(ARRAYS, error=1e-4, memory=1e-3, **RANGE)
    assert not result.converged and not result.report["reference_settled"]
    assert (
        result.report["stopped_by"] == "the memory limit" and "not be checked" in result.report["warnings"][0]
    )


def test_a_system_that_blows_up_within_the_range_is_not_called_checked():
    arrays = {"A": -np.diag([1.0, 2.0]), "H": np.eye(2, 4), "B": np.ones(2), "C": np.ones(2)}
    result = imperfect(arrays, error=1e-2, amplitude=3, bandwidth=1, train_time=5, train_steps=30)
    assert not result.converged and "blows up for" in result.report["warnings"][0]


@pytest.mark.parametrize("terms", ["H N", "H v0"])
def test_a_signal_before_the_first_full_size_sweep_keeps_the_model_of_the_reference(shared_folder, terms):
    def signal_at_full_size(line):
        if str(line).endswith("at full size"):
            os.kill(os.getpid(), signal.SIGUSR1)

    arrays, kept = random_arrays(seed=1, n_v=16, n_p=2, terms=terms), shared_folder / "reference.h5"
    options = RANGE | {"amplitude": 0.1, "method": "tqb-irka", "error": 0.2, "reference": kept}
    result = imperfect(arrays, **options, progress=signal_at_full_size)
    errors = {
        row["kind"]: row["error"]
        for row in result.report["error_by_order"]
        if row["order"] == result.rom.order
    }
    assert errors["without a sweep"] == pytest.approx(errors["on the reference"], rel=0.02)
    assert result.report["stopped_by"] == "SIGUSR1" and not result.converged and kept.exists()


def test_a_signalled_run_resumes_to_the_model_of_an_unbroken_one(shared_folder, unfitted):
    options, news = {"error": 1e-3, "checkpoint": shared_folder / "run.h5", **RANGE}, []

    def signal_in_third_round(line):
        news.append(line)
        if sum(line.startswith("reference") for line in news) == 3 and line.startswith("reference"):
            os.kill(os.getpid(), signal.SIGUSR1)

    assert imperfect(ARRAYS, **options, progress=signal_in_third_round).report["stopped_by"] == "SIGUSR1"
    resumed, unbroken = reduced(ARRAYS, **options), reduced(ARRAYS, error=1e-3, **RANGE)
    assert resumed.report["counts"]["solves"] < unbroken.report["counts"]["solves"]
    assert relative_error(*(result.rom.simulate(u, TIMES) for result in (resumed, unbroken))) < 1e-7
    with pytest.raises(parqb.InputError, match="amplitude"):
        reduced(ARRAYS, **options | {"amplitude": 2.0})
    reduced(random_arrays(n_v=9, n_p=2, terms=""), error=0.5, reference=shared_folder / "other.h5")
    with pytest.raises(parqb.InputError, match="is that of another system"):
        reduced(ARRAYS, **options, reference=shared_folder / "other.h5")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"error": 1e-2}, "give their largest size"),
        ({"error": 1e-2, "amplitude": [1, 2, 3]}, "3 values"),
        ({"error": 1e-2, "amplitude": -1}, "`amplitude` must be"),
        ({"error": 1e-2, "train": "sin(t)"}, "`train_time`"),
        ({"order": 3, "amplitude": 1}, "cannot use `amplitude`"),
        ({"method": "balanced", "amplitude": 1}, "`order`"),
    ],
)
def test_a_range_that_cannot_be_used_is_refused(options, complaint):
    with pytest.raises(parqb.InputError, match=complaint):
        reduced(ARRAYS, **options)


def test_an_output_that_only_the_third_round_reaches_is_not_missed():
    H = {"H_i": [1, 2], "H_j": [0, 1], "H_k": [0, 1], "H_value": [2.0, 2.0], "H_base": 0}
    arrays = {"A": -np.diag([1.0, 2, 3]), "B": np.eye(3)[0], "C": np.array([1.0, 0, 3]), "D": [[0.5]], **H}
    rom = reduced(arrays, error=1e-3, amplitude=1, bandwidth=2, train_time=np.int64(12), train_steps=40).rom
    # The steady state for u = 1 is x = (1, 1, 2/3).
    assert rom.simulate(1, [0, 12])[1, 0] == pytest.approx(3.5, rel=1e-3)


@pytest.mark.slow
def test_a_reference_without_v0_serves_a_system_with_one(shared_folder, unfitted):
    arrays, options = (
        random_arrays(seed=3, n_v=40, n_p=4, terms="H v0"),
        {"reference": shared_folder / "r.h5", **RANGE},
    )
    reduced(arrays | {"v0": None}, error=0.1, **options)
    assert true_error(arrays, reduced(arrays, error=3e-2, **options).rom) < 3e-2


def test_checkpoints_with_and_without_an_error_are_not_mixed_up(shared_folder):
    arrays, plain = random_arrays(terms=""), {"tol": 1e-2, "method": "tqb-irka"}
    for name, first, second in (("a.h5", {}, {"error": 0.5}), ("b.h5", {"error": 0.5}, {})):
        reduced(arrays, 4, checkpoint=shared_folder / name, **plain, **first)
        with pytest.raises(parqb.InputError, match="is a checkpoint of a run with"):
            reduced(arrays, 4, checkpoint=shared_folder / name, **plain, **second)


def test_outputs_that_no_input_reaches_are_no_cause_for_a_crash():
    arrays = {"A": -np.diag([1.0, 2, 3]), "B": np.eye(3)[0], "C": np.eye(3)[2]}
    with pytest.raises(parqb.InputError, match="do not reach the outputs"):
        reduced(arrays, error=1e-2)
    rom = reduced(arrays | {"H": -0.05 * np.eye(3, 9)}, 1, method="balanced", **RANGE).rom
    assert not rom.simulate(1, TIMES).any()


@pytest.mark.slow
def test_fitting_goes_on_where_its_first_step_needs_much_damping():
    with parqb.cavity(2, 20, 100.0) as system:
        report = parqb.reduce(system, 10, method="balanced", amplitude=5, bandwidth=8).report
    errors = {trial["kind"]: trial["error"] for trial in report["error_by_order"] if trial["order"] == 10}
    assert errors["fitted"] < errors["balanced"] / 2


@pytest.mark.parametrize("terms", ["", "H N"])
def test_a_weak_output_meets_a_target_of_its_own(terms, unfitted):
    arrays = random_arrays(seed=1, n_v=24, n_p=4, terms=terms)
    arrays["C1"][1] *= 1e-4
    options = {"error": [0.3, 5e-3, 0.3]} | (RANGE if terms else {})
    result, y = reduced(arrays, **options), integrate_dae(arrays, u, du, TIMES)
    errors = np.linalg.norm(y - result.rom.simulate(u, TIMES), axis=0) / np.linalg.norm(y, axis=0)
    assert result.converged and result.report["checked_by"] == "reference"
    assert errors[1] < 5e-3 < errors.max() and result.report["output_errors"][1] <= 5e-3


def test_stretches_on_the_reference_bound_those_of_a_comparison(unfitted, comm):
    with (
        pytest.warns(parqb.ParqbWarning, match="the large ones hide errors")
        if comm.rank == 0
        else nullcontext()
    ):
        result = reduced(ARRAYS, error=2e-2, horizon=0.8, **RANGE)
    with parqb.QBSystem(**ARRAYS) as system:
        error = parqb.compare(system, result.rom, u, TIMES, horizon=0.8, tol=1e-4).error
    assert result.report["checked_by"] == "reference"
    assert 0.1 * result.report["estimated_error"] < error < result.report["estimated_error"] <= 2e-2


def test_an_order_that_leaves_its_bound_in_long_runs_is_passed_over(unfitted):
    """x2 holds x1 down, but so slowly that a short run does not need it."""
    H = {"H_i": [0, 0, 1], "H_j": [0, 0, 0], "H_k": [0, 1, 0], "H_value": [0.1, -1.0, 0.02], "H_base": 0}
    arrays = {"A": -np.diag([0.2, 0.01]), "B": np.eye(2)[0], "C": np.eye(2)[0], **H}
    report = reduced(arrays, error=5e-2, amplitude=0.5, bandwidth=3, train_time=2, train_steps=30).report
    first, second, _ = report["error_by_order"]
    assert first["kind"] == "unbounded" and first["error"] < 5e-2 and report["order"] == second["order"] == 2


def test_a_fit_that_is_unbounded_gives_way_to_a_fit_of_the_next_order():
    def member(order, score, kind="balanced"):
        return Member(Trial(order, SimpleNamespace(score=score), kind), None)

    family = SimpleNamespace(
        rank=20,
        member=lambda order: member(order, 0.15 / order),
        fitted=lambda start, target: member(start.trial.order, start.score / 4, "fitted"),
        stays_bounded=lambda fit: fit.trial.order > 6,
    )
    job = SimpleNamespace(order=None, watch=Stopwatch(), dynamics=SimpleNamespace(comm=MPI.COMM_SELF))
    job.stop = StopRequest(job.watch, None)
    search = _Search(job, family, 1e-2)
    best = search.fitted(family, search.balanced(0.0), 1.0)
    assert (best.trial.order, best.trial.kind) == (7, "fitted")
    assert [trial.order for trial in search.trials if trial.kind == "unbounded"] == [5, 6]
