"""Models that are checked by runs of the full system. True errors come from SciPy's integration."""

import os
import shutil
import signal

import h5py
import numpy as np
import pytest

import parqb
from parqb.checking.ensemble import passes
from parqb.parallel.failure import on_root
from parqb.parallel.runtime import MPI
from parqb.reducers.checked import families
from tests.reducers.test_checked import TIMES, du, imperfect, reduced, relative_error, true_error, u
from tests.support import open_flows
from tests.support.dense_systems import integrate_dae, random_arrays
from tests.support.launch import ROOT

pytestmark = pytest.mark.filterwarnings("error::parqb.ParqbWarning")

RANGE = {"amplitude": 1.5, "bandwidth": 3.0, "train_time": 3.0, "train_steps": 24, "check": "full"}
ARRAYS = random_arrays(seed=1, n_v=20, n_p=3, terms="H N")
WAKE = {"amplitude": 0.5, "bandwidth": 12.0, "train_time": 7.0}


@pytest.fixture
def unfitted(monkeypatch):
    monkeypatch.setattr(families, "_LARGEST_FITTED_ORDER", 0)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"solver": "fieldsplit", "groups": 1}, marks=pytest.mark.slow),
        pytest.param({"method": "tqb-irka", "tol": 1e-2}, marks=pytest.mark.slow),
    ],
)
def test_each_output_of_a_general_system_meets_its_own_target(options, unfitted):
    arrays, targets = (
        random_arrays(seed=2, n_v=22, n_p=4, terms="H N B2 C2 v0 f", strength=0.1),
        [0.2, 0.02, 0.1],
    )
    result = reduced(arrays, error=targets, **RANGE | {"train_steps": 60}, **options)
    report, rom = result.report, result.rom
    y = integrate_dae(arrays, u, du, TIMES)
    errors = np.linalg.norm(y - rom.simulate(u, TIMES), axis=0) / np.linalg.norm(y - rom.y0, axis=0)
    assert (
        result.converged and report["checked_by"] == "full" and report["reference_settled"] and rom.order < 14
    )
    assert (errors < report["output_errors"]).all() and (np.array(report["output_errors"]) <= targets).all()
    assert report["estimated_error"] == max(report["output_errors"])
    [unseen] = (row for row in report["error_by_order"] if row["kind"] == "unseen")
    assert unseen["output_errors"] == report["output_errors"]
    assert abs(arrays["A21"] @ rom.V).max() < 1e-8 * abs(rom.V).max()


@pytest.mark.slow
def test_a_flow_that_oscillates_by_itself_keeps_its_cycle():
    arrays, news = open_flows.oscillator(), []
    result = reduced(arrays, error=5e-2, horizon=2, progress=news.append, **WAKE)
    assert result.converged and result.report["checked_by"] == "full" and result.rom.order < 8
    assert any("the expected cost is" in line for line in news)
    for cycle in result.report["free_cycle"].values():
        assert cycle["frequency"] == pytest.approx(open_flows.FREQUENCY, rel=3e-3)
        assert cycle["amplitudes"][0] == pytest.approx(open_flows.GROWTH**0.5, rel=2e-2)
    with parqb.QBSystem(**arrays) as system:
        comparison = parqb.compare(
            system, result.rom, "0.5*sin(t^2)", np.linspace(0, 6, 121), horizon=2, tol=1e-4
        )
    assert comparison.error < 5e-2


class Enough(Exception):
    pass


def lines_until(words, system, **options):
    """What a reduction says, up to the first line with these words."""
    news = []

    def listen(line):
        news.append(line)
        if words in line:
            raise Enough

    with pytest.raises(Enough):
        parqb.reduce(system, progress=listen, **options)
    return news


def test_without_a_horizon_such_a_flow_is_told_of_one():
    with (
        parqb.QBSystem(**open_flows.oscillator()) as system,
        pytest.warns(parqb.ParqbWarning, match="period of about 0.7.*`horizon=2`"),
    ):
        lines_until("reference of order", system, error=5e-2, **WAKE)


@pytest.mark.slow
def test_auto_soon_gives_up_the_reference_of_an_open_flow():
    case = ROOT / "run_examples" / "cylinder_rotating.toml"
    news = lines_until("the expected cost", case, error=[1e-2, 1e-2], amplitude=1, bandwidth=15)
    assert "changing over to full runs" in news[-2]
    assert sum(line.startswith("reference of order") for line in news) < 10


@pytest.mark.slow
def test_full_runs_take_over_from_a_reference_that_cannot_grow(monkeypatch, unfitted):
    monkeypatch.setattr("parqb.checking.reference.growth._MOST_ORDER", 16)
    arrays, options = random_arrays(seed=1, n_v=36, n_p=4, terms="H N"), {"error": 1e-2, **RANGE}
    assert not imperfect(arrays, **options | {"check": "reference"}).report["reference_settled"]
    result = reduced(arrays, **options | {"check": "auto"})
    assert (
        result.converged and result.report["checked_by"] == "full" and true_error(arrays, result.rom) < 1e-2
    )


@pytest.mark.ranks
def test_a_run_that_is_stopped_in_each_pass_resumes_to_a_checked_model(shared_folder, monkeypatch, unfitted):
    monkeypatch.setattr(passes, "_SECONDS_BETWEEN_NEWS", 0.0)
    options, stopped = {"error": 0.1, "checkpoint": shared_folder / "run.h5", **RANGE}, []

    def signal_once_in_each_pass(line):
        if "%" in line and (label := line.split(":")[0]) not in stopped:
            stopped.append(label)
            os.kill(os.getpid(), signal.SIGUSR1)

    for _ in ("runs", "adjoints"):
        with pytest.raises(parqb.ParqbError, match="stopped by SIGUSR1 before there was a model"):
            reduced(ARRAYS, **options, progress=signal_once_in_each_pass)
    unchecked = imperfect(ARRAYS, **options, progress=signal_once_in_each_pass).report
    assert unchecked["stopped_by"] == "SIGUSR1" and not unchecked["reference_settled"]
    resumed, again = reduced(ARRAYS, **options), reduced(ARRAYS, **options)
    assert resumed.converged and true_error(ARRAYS, resumed.rom) < resumed.report["estimated_error"]
    assert resumed.report["counts"]["ensemble_steps"] and "ensemble_steps" not in again.report["counts"]
    assert again.report["estimated_error"] == pytest.approx(resumed.report["estimated_error"], rel=1e-6)
    for change, complaint in (({"horizon": 1.0}, "horizon"), ({"check": "reference"}, "of full runs")):
        with pytest.raises(parqb.InputError, match=complaint):
            reduced(ARRAYS, **options | change)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_reference_file_keeps_the_runs_for_another_target(comm, shared_folder, unfitted):
    file = shared_folder / "reference.h5"
    first = reduced(ARRAYS, error=0.1, reference=file, **RANGE)
    with parqb.QBSystem(**ARRAYS) as system:
        parqb.compare(system, first.rom, u, TIMES, estimate=True, reference=file)
    second = reduced(ARRAYS, error=0.3, reference=file, **RANGE | {"check": "auto"})
    assert second.report["checked_by"] == "full" and "ensemble_steps" not in second.report["counts"]
    assert second.converged and second.rom.order < first.rom.order
    assert true_error(ARRAYS, parqb.load_rom(file)) < 0.1
    other = reduced(ARRAYS | {"C1": 2 * ARRAYS["C1"]}, error=0.3, reference=file, **RANGE | {"check": "auto"})
    assert other.report["checked_by"] == "reference"
    assert on_root(comm, lambda: "ensemble" in h5py.File(file))


@pytest.mark.slow
@pytest.mark.ranks
def test_any_ranks_give_the_same_model_to_its_error(comm, unfitted):
    results = [reduced(ARRAYS, error=3e-2, **RANGE, groups=groups).rom for groups in {1, comm.size}]
    results.append(
        on_root(comm, lambda: reduced(ARRAYS, comm=MPI.COMM_SELF, error=3e-2, seed=1, **RANGE).rom)
    )
    first, *others = (rom.simulate(u, TIMES) for rom in results)
    assert all(relative_error(first, y) < 3e-2 for y in others)


@pytest.mark.slow
def test_runs_that_fail_a_check_train_the_next_model(monkeypatch, unfitted):
    monkeypatch.setattr("parqb.checking.ensemble.truth.FIRST_DRAWS", 0)
    monkeypatch.setattr("parqb.checking.ranges.CORNERS", 2)  # Only constant inputs, at first.
    news = []
    result = reduced(ARRAYS, error=5e-2, progress=news.append, **RANGE)
    checks = [float(line.split()[6]) for line in news if line.endswith("has not seen")]
    assert checks[0] > 5e-2 >= checks[-1] and true_error(ARRAYS, result.rom) < 5e-2


@pytest.mark.slow
def test_a_system_that_blows_up_in_its_full_runs_is_not_called_checked():
    arrays = {"A": -np.diag([1.0, 2.0]), "H": np.eye(2, 4), "B": np.ones(2), "C": np.ones(2)}
    result = imperfect(arrays, error=0.2, **RANGE | {"amplitude": 1.0})
    assert not result.converged and "the system itself blows up" in result.report["warnings"][0]


def test_the_time_limit_is_heeded_before_there_is_a_model():
    with pytest.raises(parqb.ParqbError, match="the time limit"):
        reduced(ARRAYS, error=1e-2, max_time=1e-3, **RANGE)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"error": [0.1, 0.1]}, "2 values, but the system has 3"),
        ({"error": [0.1, -1, 0.1]}, "`error` must be"),
        ({"error": 0.1, "horizon": 1e-6}, "at most 500 stretches"),
        ({"error": 0.1, "check": "both"}, "`check` must be one of"),
    ],
)
def test_what_cannot_be_checked_is_refused(options, complaint):
    with pytest.raises(parqb.InputError, match=complaint):
        reduced(ARRAYS, **RANGE | options)


@pytest.mark.parametrize("stable", [True, False])
def test_the_defaults_of_an_open_flow_follow_its_gain_and_its_transit_or_growth(stable):
    arrays = open_flows.amplifier() if stable else open_flows.oscillator()
    with parqb.QBSystem(**arrays) as system:
        words = lines_until("inputs up to", system, error=0.1, amplitude=0.1, horizon=1)[-1].split()
    bandwidth, duration = float(words[7]), float(words[-1])
    A, B, C = (
        arrays.get(name, arrays.get(other)) for name, other in zip("ABC", ("A11", "B1", "C1"), strict=True)
    )
    frequencies = np.linspace(0.05, 40, 400)
    gains = np.array(
        [np.linalg.norm(C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B)) for w in frequencies]
    )
    assert bandwidth == pytest.approx(frequencies[gains >= 0.1 * gains.max()].max(), rel=0.15)
    # Each of the chain's 60 cells delays by 1/4.
    assert 2 * 15 < duration < 6 * 15 if stable else 5 < duration * open_flows.GROWTH < 15


@pytest.mark.slow
def test_a_flow_in_element_form_meets_its_target(kernels):
    with parqb.cavity(2, 5) as system:
        result = parqb.reduce(system, error=2e-2, **RANGE | {"amplitude": 4.0})
        error = parqb.compare(system, result.rom, "4*sin(t^2/2)", TIMES, tol=1e-3).error
    assert result.converged and error < result.report["estimated_error"] <= 2e-2


STORED = {"A": -np.diag([1.0, 2, 4]), "H": 0.1 * np.eye(3, 9, 1), "B": np.ones(3), "C": np.ones(3)}
STORED_RANGE = {"amplitude": 1.0, "bandwidth": 2.0, "train_time": 2.0, "train_steps": 8, "horizon": 1.0}


@pytest.mark.parametrize("keyword", ["reference", "checkpoint"])
def test_stored_files_with_full_runs_still_serve(tmp_path, keyword, unfitted):
    """Both were written for `STORED` with error=0.1 and check="full"."""
    file = shutil.copy(ROOT / "tests" / "data" / f"ensemble-{keyword}-v1.h5", tmp_path)
    report = reduced(STORED, error=0.2, **STORED_RANGE, **{keyword: file}).report
    assert report["converged"] and report["checked_by"] == "full" and "ensemble_steps" not in report["counts"]


@pytest.mark.slow
def test_the_default_band_of_the_step_holds_the_peak_of_its_gain():
    with parqb.load_system(ROOT / "run_examples" / "step.toml") as system:
        words = lines_until("inputs up to", system, error=0.1, amplitude=0.05)[-1].split()
    # The gain peaks at 1.25, and the flow takes about 30 time units to reach the far sensor.
    assert 1.4 < float(words[7]) < 4 and 60 < float(words[-1]) < 300
