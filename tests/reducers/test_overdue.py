"""A signal that comes while a checked method is deep in its dense work."""

import os
import signal
import time

import numpy as np
import pytest

import parqb
from parqb.checking import runs
from parqb.parallel import stopping
from parqb.reducers.checked import balanced, tqb_irka
from tests.support.dense_systems import integrate_dae, random_arrays

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::parqb.ParqbWarning")]

ARRAYS = random_arrays(seed=1, n_v=12, n_p=2, terms="H")
RANGE = {"error": 0.05, "amplitude": 0.5, "bandwidth": 3.0, "train_time": 3.0, "train_steps": 30}
TIMES = np.linspace(0, 3, 31)


@pytest.fixture
def signal_in(monkeypatch, comm):
    """Sends SIGTERM to the last rank as a function begins, and counts that function's calls."""
    monkeypatch.setattr(stopping, "_SECONDS_TO_FINISH", 0.0)

    def arrange(owner, name, rank=comm.size - 1):
        usual, calls = getattr(owner, name), []

        def signalled(*arguments, **options):
            calls.append(name)
            if comm.rank == rank:
                os.kill(os.getpid(), signal.SIGTERM)
            return usual(*arguments, **options)

        monkeypatch.setattr(owner, name, signalled)
        return calls

    return arrange


def reduced(arrays=ARRAYS, order=None, **options):
    with parqb.QBSystem(**arrays) as system:
        return parqb.reduce(system, order, **options)


def true_error(rom):
    def u(t):
        return 0.4 * np.sin([t, 2 * t])

    y = integrate_dae(ARRAYS, u, lambda t: np.zeros(2), TIMES)
    return np.linalg.norm(rom.simulate(u, TIMES) - y) / np.linalg.norm(y)


def assert_unchecked(report):
    assert (report["stopped_by"], report["estimated_error"]) == ("SIGTERM", None)
    assert "could not be checked" in report["warnings"][0] and not report["converged"]


def test_a_simulation_of_the_reference_is_cut_short_and_the_work_is_kept(signal_in, shared_folder):
    calls, files = signal_in(runs, "integrate"), {"reference": shared_folder / "reference.h5"}
    result = reduced(order=3, **RANGE, **files, output=shared_folder / "rom.h5")
    assert_unchecked(result.report)
    assert len(calls) == 1 and parqb.load_rom(shared_folder / "rom.h5").order == 3
    assert parqb.load_rom(files["reference"]).order == result.report["reference_order"]


def test_the_search_for_an_order_ends_with_the_reference_as_the_model(signal_in):
    calls = signal_in(balanced._Search, "_member")
    result = reduced(**RANGE)
    assert_unchecked(result.report)
    assert len(calls) == 1 and true_error(result.rom) < RANGE["error"]


def test_so_does_that_of_a_linear_system_and_that_by_tqb_irka(signal_in, comm):
    calls = signal_in(balanced._Search, "_member"), signal_in(tqb_irka.CheckedTqbIrka, "_pilot", rank=0)
    for method in ("balanced", "tqb-irka"):
        assert_unchecked(reduced(random_arrays(n_v=12, n_p=2, terms=""), error=1e-3, method=method).report)
    assert comm.bcast(list(map(len, calls))) == [1, 1]


def test_a_model_that_has_met_the_target_is_kept(signal_in):
    signal_in(balanced._Search, "fitted")
    result = reduced(**RANGE)
    assert result.report["stopped_by"] == "SIGTERM" and "long runs" in result.report["warnings"][0]
    assert true_error(result.rom) < result.report["estimated_error"] <= RANGE["error"]


@pytest.mark.slow
def test_the_time_limit_cuts_a_simulation_short_too(monkeypatch):
    def endless(form, x0, u, h, stride, each_step, single_precision):
        for _ in range(3000):
            time.sleep(0.01)
            each_step()

    monkeypatch.setattr(stopping, "_SECONDS_TO_FINISH", 0.2)
    monkeypatch.setattr(runs, "integrate", endless)
    report = reduced(**RANGE, max_time=0.5).report
    assert report["stopped_by"] == "the time limit" and 0.7 < report["seconds"]["total"] < 20
