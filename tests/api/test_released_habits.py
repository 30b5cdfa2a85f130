"""Ways of using release 0.1.0 that its manual allowed, and that stricter checks must not break."""

import numpy as np
import pytest
from scipy.io import mmwrite

import parqb
from parqb.io.outputs import write_outputs
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.filterwarnings("ignore::parqb.ParqbWarning")

ARRAYS = random_arrays(terms="H f")


def test_a_chain_of_jobs_may_write_over_the_model_that_it_started_from(tmp_path):
    files = {"output": tmp_path / "rom.h5", "init": tmp_path / "rom.h5", "checkpoint": tmp_path / "run.h5"}
    with parqb.QBSystem(**ARRAYS) as system:
        parqb.reduce(system, 3, max_iter=1, output=files["output"])
        assert [parqb.reduce(system, 3, max_iter=limit, **files).iterations for limit in (1, 2)] == [1, 2]


def test_results_may_lie_in_the_folder_of_arrays(tmp_path):
    for name in ("A11", "B1", "C1"):
        mmwrite(tmp_path / f"{name}.mtx", ARRAYS[name])
    for output in ("rom.mat", "rom.mat", "rom.npz", "rom.npz"):
        assert (
            parqb.reduce(
                tmp_path, 2, max_iter=2, output=tmp_path / output, checkpoint=tmp_path / "run.ckpt"
            ).iterations
            == 2
        )
    with pytest.raises(parqb.InputError, match="would replace"):
        parqb.reduce(tmp_path, 2, report=tmp_path / "B1.mtx")


def test_outputs_go_to_any_name_that_is_no_other_format(tmp_path):
    write_outputs(tmp_path / "y_0.5", np.array([0.0]), np.array([[2.0]]))
    assert (tmp_path / "y_0.5").read_text() == "t,y1\n0,2\n"


def test_fixed_steps_take_an_input_that_error_control_cannot_follow():
    with parqb.QBSystem(**ARRAYS) as system:
        rom, noise = parqb.reduce(system, 3, tol=1e-2).rom, np.random.default_rng(0).normal
    assert rom.simulate("sign(sin(1e6*t))", [0, 1, 2], fixed_steps=True).shape == (3, 3)
    with pytest.raises(parqb.InputError, match="two values for one time"):
        rom.simulate(lambda t: noise(), [0, 1])


def test_a_linearised_system_keeps_its_solver_and_knows_its_own_models():
    with parqb.QBSystem(**ARRAYS) as system, parqb.QBSystem(**ARRAYS | {"f": -ARRAYS["f"]}) as other:
        result = parqb.reduce(system.linearise(solver="fieldsplit"), 2, max_iter=1)
        assert result.report["solver"] == "fieldsplit"
        with pytest.raises(parqb.InputError, match="steady state differs"):
            other.linearise().project(result.rom, result.rom.v_steady)
