from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import parqb
from parqb.api.system import distributed
from parqb.io.checkpoint import fingerprint
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.ranks

VERSION_2 = Path(__file__).parents[1] / "data" / "system-v2.h5"
MIDDLE = 2 / (1 / 50 + 1 / 160)
ARRAYS = random_arrays(terms="H f")
VISCOUS = {"A_visc": np.diag(-np.arange(16.0)), "f_visc": np.ones(16), "reynolds": 80}


def assert_same(found, expected):
    with found, expected:
        wanted = fingerprint(distributed(expected))
        for name in ("E11", "A11", "A12", "A21", "H", "B1", "C1", "f", "g"):
            assert fingerprint(distributed(found))[name] == pytest.approx(wanted[name], abs=1e-11), name
        assert found.reynolds_range is None and distributed(found).viscous is None


def written_out(reynolds):
    theta = 80 / reynolds - 1
    moved = {"A11": ARRAYS["A11"] + theta * VISCOUS["A_visc"], "f": ARRAYS["f"] + theta * VISCOUS["f_visc"]}
    return parqb.QBSystem(**ARRAYS | moved)


@pytest.mark.parametrize("dimension", [2, 3])
def test_cavity_over_a_range_is_the_cavity_at_each_number(dimension, shared_folder):
    with parqb.cavity(dimension, 2, (50, 160)) as system:
        assert system.reynolds_range == (50, 160)
        assert distributed(system).viscous.reynolds == pytest.approx(MIDDLE)
        parqb.save_system(system, shared_folder / "range.h5")
        fixed = system.at(113)
    assert_same(fixed, parqb.cavity(dimension, 2, 113))
    assert_same(parqb.load_system(shared_folder / "range.h5", reynolds=20), parqb.cavity(dimension, 2, 20))


def test_users_pair_is_moved_to_the_middle_of_its_range(comm, shared_folder):
    path = shared_folder / "flow.mat"
    on_root(comm, lambda: savemat(path, ARRAYS | VISCOUS))
    assert_same(parqb.load_system(path, reynolds=113), written_out(113))
    for system in (
        parqb.load_system(path, reynolds=(50, 160)),
        parqb.QBSystem(**ARRAYS, **VISCOUS, reynolds_range=(50, 160)),
    ):
        with system:
            inside = distributed(system)
            own, ratio = inside.velocity.own, 80 / MIDDLE
            assert_allclose(multiply(inside.viscous.A, np.ones(len(own))), -ratio * own)
            assert_allclose(inside.f, ARRAYS["f"][own] + ratio - 1)
            assert_same(system.at(55), written_out(55))


def test_version_2_file_opens_whole():
    with parqb.load_system(VERSION_2) as system:
        assert system.reynolds_range == (50, 200)
        assert distributed(system).D.tolist() == [[0.5]]
        # v' = −(80/Re) diag(1, 2, 4) v + (1 + 80/Re) (1, 1, 1), and y sums v.
        with system.at(160) as fixed, fixed.linearise() as flow:
            assert_allclose(flow.steady_outputs, [3 * 1.75])


def test_only_a_parameter_or_a_feed_through_raises_the_version(shared_folder):
    for extra, version in (({}, 1), ({"D": np.zeros((3, 2))}, 1), ({"D": np.ones((3, 2))}, 2), (VISCOUS, 2)):
        with parqb.QBSystem(**ARRAYS, **extra) as system:
            parqb.save_system(system, shared_folder / "system.h5")
        with h5py.File(shared_folder / "system.h5", locking=False) as file:
            assert file.attrs["version"] == version


def test_refusals():
    with pytest.raises(parqb.InputError, match=r"fixed Reynolds number.*A_visc"):
        parqb.load_system(VERSION_2.with_name("system-v1.h5"), reynolds=(50, 160))
    with parqb.QBSystem(**ARRAYS) as system, pytest.raises(parqb.InputError, match="fixed Reynolds"):
        system.at(50)
    for reynolds in ((160, 50), (50, 50), (0, 50), (1, 2, 3), "50:160"):
        with pytest.raises(parqb.InputError, match="`reynolds` must be"):
            parqb.cavity(reynolds=reynolds)
    for message, extra in {
        "reynolds must be one positive": {"A_visc": VISCOUS["A_visc"]},
        "reynolds_range needs A_visc": {"reynolds_range": (50, 160)},
        "reynolds_range must be two": VISCOUS | {"reynolds_range": (160, 50)},
    }.items():
        with pytest.raises(parqb.InputError, match=message):
            parqb.QBSystem(**ARRAYS, **extra)
