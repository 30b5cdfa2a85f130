import warnings

import pytest

import parqb
from parqb.kernels import loading
from tests.support.launch import ROOT, finish, run_python, start

PRODUCT = """
import numpy, scipy.sparse
from parqb.kernels import sparse
assert sparse.Rows(scipy.sparse.csr_matrix([[1.0, 2.0]])).product(numpy.ones((2, 3))).tolist() == [[3, 3, 3]]
print(sum(sparse._gather.stats.cache_hits.values()))
"""


def test_small_work_does_without_and_a_wrong_choice_is_refused(comm, monkeypatch):
    monkeypatch.delenv("PARQB_KERNELS", raising=False)
    assert loading.load("sparse", comm, large=False) is None
    monkeypatch.setenv("PARQB_KERNELS", "yes")
    with pytest.raises(parqb.InputError, match="PARQB_KERNELS must be one of auto, always, never, not 'yes'"):
        loading.load("sparse", comm, large=True)


def test_short_runs_put_off_compiling_until_they_add_up_and_then_say_so(monkeypatch, tmp_path, caplog):
    compiling, exits = pytest.importorskip("parqb.kernels.compiling"), []
    monkeypatch.setenv("PARQB_KERNELS", "auto")
    monkeypatch.setattr(compiling, "_folder", lambda: tmp_path)
    monkeypatch.setattr(loading, "_put_off_at", {})
    monkeypatch.setattr(loading.atexit, "register", lambda *call: exits.append(call))
    loading._announce_compiling.cache_clear()
    with caplog.at_level("INFO", "parqb"):
        assert not loading._is_worth_getting("new", repays=False)
        loading._put_off_at["new"] -= 12
        assert not loading._is_worth_getting("new", repays=False) and not caplog.text
        [(at_exit, *arguments)] = exits
        at_exit(*arguments)
        assert compiling.seconds_without("new") >= 12 and loading._is_worth_getting("new", repays=False)
        assert not loading._is_worth_getting("other", repays=False)
        assert loading._is_worth_getting("other", repays=True)
    assert caplog.text.count("compiling kernels") == 1


@pytest.mark.ranks
def test_if_one_rank_cannot_load_numba_all_do_without(comm, monkeypatch):
    monkeypatch.setattr(loading, "wanted", lambda comm, large: True)
    monkeypatch.setattr(loading, "_is_at_hand", lambda name: True)
    last = comm.rank == comm.size - 1
    monkeypatch.setattr(loading, "_imported", lambda name: "ImportError: too new" if last else pytest)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert loading.load("sparse", comm, large=True) is None
    assert ["too new" in str(item.message) for item in caught] == [True] * (comm.rank == 0)


@pytest.mark.slow
def test_processes_fill_one_cache_at_once_and_survive_its_damage(tmp_path):
    pytest.importorskip("numba")
    for done in map(finish, [start("-c", PRODUCT, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]):
        assert done.returncode == 0, done.stderr
    assert run_python("-c", PRODUCT, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "1\n"
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run_python("-c", PRODUCT, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "0\n"


@pytest.mark.slow
def test_the_kernels_are_right_on_a_processor_without_wide_vectors(tmp_path):
    pytest.importorskip("numba")
    narrow = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python("-c", "from parqb.kernels import tiles; print(tiles.WIDTH)", **narrow).stdout == "12\n"
    options = "-q", "-p", "no:cacheprovider", "tests/kernels/test_products.py"
    done = run_python("-m", "pytest", *options, cwd=ROOT, **narrow)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr
