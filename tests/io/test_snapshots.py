import h5py
import numpy as np
import pytest
from scipy.io import savemat

import parqb
from parqb.io.snapshots import SnapshotFile
from tests.support import systems
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.ranks

V = np.random.default_rng(0).standard_normal((16, 40))
T, U = np.arange(40.0), V[:2].T


@pytest.fixture(scope="module")
def system():
    with systems.from_arrays(**random_arrays(terms="")) as system:
        yield system


def saved(comm, path, arrays):
    if comm.rank == 0:
        if path.suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.update(arrays)
        elif path.suffix == ".mat":
            savemat(path, arrays)
        elif path.suffix == ".npz":
            np.savez(path, **arrays)
        else:
            np.save(path, arrays["v"])
    comm.Barrier()
    return path


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz", ".npy"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_every_format_gives_each_rank_its_rows(comm, shared_folder, system, suffix, turn):
    file = SnapshotFile(
        saved(comm, shared_folder / f"v{suffix}", {"v": turn(V), "t": T, "u": turn(U)}), system
    )
    chunks = list(file.chunks())
    assert len(chunks) > 1
    np.testing.assert_array_equal(np.hstack(chunks), V[system.velocity.own])
    if suffix != ".npy":
        np.testing.assert_array_equal(file.times, T)
        np.testing.assert_array_equal(file.inputs, U)


def test_a_lone_array_may_have_any_name(comm, shared_folder, system):
    assert SnapshotFile(saved(comm, shared_folder / "v.mat", {"flow": V, "t": T}), system).count == 40


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
@pytest.mark.parametrize(
    ("arrays", "complaint"),
    [
        ({"v": V[1:]}, "has 16 velocities"),
        ({"v": V[:, :16]}, "square"),
        ({"v": 1j * V}, "real numbers"),
        ({"a": V, "b": V}, "Name the velocities v"),
        ({"v": V, "t": T[1:]}, "each of the 40 snapshots"),
        ({"v": np.where(np.arange(640).reshape(16, 40) == 635, np.nan, V)}, "snapshot 35 "),
    ],
)
def test_bad_files_are_refused_on_every_rank(comm, shared_folder, system, suffix, arrays, complaint):
    with pytest.raises(parqb.InputError, match=complaint):
        list(SnapshotFile(saved(comm, shared_folder / f"v{suffix}", arrays), system).chunks())


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz", ".npy"])
def test_a_truncated_file_is_refused(comm, shared_folder, system, suffix):
    path = saved(comm, shared_folder / f"v{suffix}", {"v": V})
    if comm.rank == 0:
        path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(parqb.InputError, match="truncated"):
        list(SnapshotFile(path, system).chunks())
