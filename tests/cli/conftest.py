import numpy as np
import pytest

from tests.support.dense_systems import random_arrays
from tests.support.launch import run_parqb


@pytest.fixture
def small_system(tmp_path):
    np.savez(tmp_path / "system.npz", **random_arrays(n_v=30, n_p=6))
    return tmp_path / "system.npz"


@pytest.fixture(scope="session")
def cavity_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("cavity") / "cavity.h5"
    run_parqb("generate", "cavity2d", "--cells", 8, "--reynolds", 100, "-o", path, ranks=2)
    return path
