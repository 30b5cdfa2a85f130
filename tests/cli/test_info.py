import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from parqb import ReducedModel
from parqb.analysis.summary import model_facts
from tests.support.dense_systems import equivalent_ode, random_arrays
from tests.support.launch import run_parqb, run_python


def facts(*arguments, **options):
    return json.loads(run_parqb("info", *arguments, "--json", **options).stdout)


def lag(rate):
    return ReducedModel(E=np.eye(1), A=[[-rate]], B=[[1.0]], C=[[1.0]])


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_small_system_has_its_structure_eigenvalues_and_norms(tmp_path, ranks):
    arrays = random_arrays(terms="C2")
    np.savez(tmp_path / "system.npz", **arrays)
    found = facts(tmp_path / "system.npz", "--eigenvalues", 3, ranks=ranks)
    assert [found[key] for key in ("n_v", "n_p", "inputs", "outputs")] == [16, 4, 2, 3]
    assert found["terms"] == ["C2"] and found["A21_is_A12_transposed"] is False and found["stable"]
    ode = equivalent_ode(arrays)
    np.testing.assert_allclose(
        found["eigenvalues"] @ np.array([1, 1j]), np.sort(np.linalg.eigvals(ode.A))[:-4:-1]
    )
    norm = np.trace(ode.C @ solve_continuous_lyapunov(ode.A, -ode.B @ ode.B.T) @ ode.C.T) ** 0.5
    assert [found["truncated_h2_norm"], found["h2_norm"]] == pytest.approx([norm, norm])


def test_a_reduced_model_is_described_without_mpi(tmp_path):
    lag(1.0).save(tmp_path / "a.h5")
    lag(3.0).save(tmp_path / "b.h5")
    script = "import sys; sys.modules['mpi4py'] = None; from parqb.cli.main import main; main()"
    done = run_python("-c", script, "info", "a.h5", "--distance", "b.h5", "--json", cwd=tmp_path)
    found = json.loads(done.stdout)
    assert found["order"] == 1 and found["eigenvalues"] == [[-1, 0]]
    assert found["truncated_h2_distance"] ** 2 == pytest.approx(1 / 2 - 2 / 4 + 1 / 6)


def test_an_unstable_model_has_no_norm(tmp_path):
    lag(-1.0).save(tmp_path / "a.h5")
    lines = [" ".join(line.split()) for line in run_parqb("info", tmp_path / "a.h5").stdout.splitlines()]
    assert "stable no" in lines and "H2 norm does not exist" in lines


def test_a_method_without_sweeps_claims_no_convergence():
    found = model_facts(replace(lag(1.0), settings={"method": "pod", "converged": True}), None, None)
    assert (found["method"], found["converged"], found["pole_change"]) == ("pod", None, None)
