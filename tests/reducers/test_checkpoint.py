import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import parqb
from parqb.io.checkpoint import Checkpoint
from parqb.parallel.failure import on_root
from parqb.parallel.runtime import MPI
from parqb.parallel.timing import Stopwatch
from tests.support.dense_systems import assert_same_model, random_arrays

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::parqb.ParqbWarning")]

DATA = Path(__file__).parents[1] / "data"
ARRAYS = random_arrays(seed=3, n_v=30, n_p=6)


@pytest.fixture(autouse=True)
def recycle_even_tiny_systems(monkeypatch):
    monkeypatch.setattr("parqb.reducers.tqb_irka.recycling.recycling_is_cheaper", lambda *arguments: True)


def reduce(arrays, order=4, comm=None, **options):
    with parqb.QBSystem(**arrays, comm=comm) as system:
        return parqb.reduce(system, order, stability_check=False, **options)


def test_resuming_on_other_ranks_continues_the_very_same_iteration(comm, shared_folder):
    path = shared_folder / "state.h5"
    on_root(comm, lambda: reduce(ARRAYS, comm=MPI.COMM_SELF, checkpoint=path, max_iter=5).iterations)
    reduce(ARRAYS, checkpoint=path, max_iter=9)
    resumed, straight = reduce(ARRAYS, checkpoint=path), reduce(ARRAYS, comm=MPI.COMM_SELF)
    assert resumed.converged and resumed.iterations == straight.iterations > 9
    np.testing.assert_allclose(
        resumed.rom.history["pole_change"], straight.rom.history["pole_change"], rtol=1e-3
    )
    assert_same_model(resumed.rom, straight.rom)
    finished = reduce(ARRAYS, checkpoint=path)
    assert finished.converged and "solves" not in finished.report["counts"]


def test_a_resumed_job_does_not_check_the_stability_again(shared_folder, monkeypatch):
    def job(limit):
        with parqb.QBSystem(**ARRAYS) as system:
            return parqb.reduce(system, 4, checkpoint=shared_folder / "state.h5", max_iter=limit).report

    first = job(1)["system_rightmost"]
    monkeypatch.setattr("parqb.reducers.stability.estimate_rightmost", None)
    assert first[0] < 0 and job(7)["system_rightmost"] == job(8)["system_rightmost"] == first


def test_the_time_limit_leaves_room_for_a_slow_save(shared_folder, monkeypatch):
    clock, save = [0.0], Checkpoint.save

    def slow_save(*arguments):
        clock[0] += 400
        save(*arguments)

    monkeypatch.setattr(Stopwatch, "elapsed", lambda watch: clock[0])
    monkeypatch.setattr(Checkpoint, "save", slow_save)
    result = reduce(ARRAYS, checkpoint=shared_folder / "state.h5", max_time=1000, plain=True)
    assert (result.report["stopped_by"], result.iterations, clock[0]) == ("the time limit", 2, 800)


@pytest.fixture
def version_1(comm, shared_folder):
    on_root(comm, lambda: shutil.copy(DATA / "checkpoint-v1.h5", shared_folder))
    with np.load(DATA / "system-v1-arrays.npz") as arrays:
        return shared_folder / "checkpoint-v1.h5", dict(arrays)


def test_a_version_1_checkpoint_resumes(version_1):
    path, arrays = version_1
    with h5py.File(DATA / "checkpoint-v1.h5", locking=False) as file:
        assert "move0" in file["parts/mixer/blocks"] and "V" in file["parts/schedule/blocks"]
    resumed = reduce(arrays, 3, checkpoint=path, tol=1e-9)
    assert resumed.converged and resumed.iterations > 6
    assert_same_model(resumed.rom, reduce(arrays, 3, tol=1e-9).rom, 1e-6)


def test_another_system_order_or_scale_is_refused(version_1):
    path, arrays = version_1
    with pytest.raises(parqb.InputError, match="another system: it differs in A11"):
        reduce(arrays | {"A11": 1.000001 * arrays["A11"]}, 3, checkpoint=path)
    with pytest.raises(parqb.InputError, match="order 3, not 2"):
        reduce(arrays, 2, checkpoint=path)
    with pytest.raises(parqb.InputError, match="input scale 1, not 2"):
        reduce(arrays, 3, checkpoint=path, input_scale=2)
    assert path.read_bytes() == (DATA / "checkpoint-v1.h5").read_bytes()


def test_a_truncated_or_foreign_file_is_refused(comm, version_1):
    path, arrays = version_1
    on_root(comm, lambda: path.write_bytes(path.read_bytes()[:5000]))
    with pytest.raises(parqb.InputError, match="damaged"):
        reduce(arrays, 3, checkpoint=path)
    on_root(comm, lambda: shutil.copy(DATA / "rom-v1.h5", path))
    with pytest.raises(parqb.InputError, match="not a parqb checkpoint"):
        reduce(arrays, 3, checkpoint=path)
