import json
import zlib
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import parqb
from parqb.api.info import dense_model
from parqb.parallel.runtime import MPI
from tests.support.dense_systems import random_arrays
from tests.support.launch import ROOT, run_parqb, run_python

RUN = ("compare", "system.npz", "rom.h5", "--input", "sin(t)", "--t-end", 1, "--steps", 10)


@pytest.fixture
def exact(tmp_path):
    """The model of full order, of a system that is saved beside it."""
    points = np.random.default_rng(0).random((8, 2))
    arrays = random_arrays(terms="H B2") | {"coordinates": np.repeat(points, 2, axis=0)}
    np.savez(tmp_path / "system.npz", **arrays)
    with parqb.QBSystem(comm=MPI.COMM_SELF, **arrays) as system:
        return dense_model(system)


def point_data(path):
    arrays = ElementTree.parse(path).find(".//PointData")
    return {a.get("Name"): np.frombuffer(zlib.decompress(b64decode(a.text[44:])), "<f4") for a in arrays}


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_known_error_is_reported_and_exact_fields_agree(tmp_path, exact, ranks):
    scale = np.array([[1.0], [1.1], [1.0]])
    replace(exact, C=scale * exact.C, D=scale * exact.D).save(tmp_path / "rom.h5")
    run_parqb(*RUN, "--fixed-steps", "--report", "r.json", "--paraview", "view", cwd=tmp_path, ranks=ranks)
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["output_errors"] == pytest.approx([0, 0.1, 0], abs=1e-6)
    y = exact.simulate("sin(t)", np.linspace(0, 1, 11), fixed_steps=True)
    assert report["error"] == pytest.approx(0.1 * np.linalg.norm(y[:, 1]) / np.linalg.norm(y), rel=1e-5)
    frames = list(ElementTree.parse(tmp_path / "view/velocity.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == pytest.approx(np.linspace(0, 1, 11))
    last = point_data(tmp_path / "view" / frames[-1].get("file"))
    assert abs(last["full"]).max() > 0.01
    np.testing.assert_allclose(last["reduced"], last["full"], atol=1e-6)


def test_another_systems_model_is_refused(tmp_path, exact):
    replace(exact, v_steady=np.ones(16)).save(tmp_path / "rom.h5")
    assert "steady state differs" in run_parqb(*RUN, cwd=tmp_path, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--inputs", "0"), "2 input(s), but the system has 1"),
        (("--plot", "plot.txt"), "picture format"),
        (("--field-time", 2), "--field-time"),
        (("--paraview", "rom.h5"), "cannot make the folder"),
        (("--report", "rom.h5"), "would replace"),
    ],
)
def test_bad_requests_are_refused(tmp_path, exact, flags, message):
    exact.save(tmp_path / "rom.h5")
    done = run_parqb(*RUN, *flags, cwd=tmp_path, status=2)
    assert message in done.stderr and "simulating" not in done.stdout


@pytest.mark.slow
def test_a_model_that_blows_up_ends_the_run_before_the_full_simulation(tmp_path, exact):
    replace(exact, H=1e4 * exact.H).save(tmp_path / "rom.h5")
    done = run_parqb(*RUN, cwd=tmp_path, status=1)
    assert "the reduced model blew up" in done.stderr and "simulating" not in done.stdout


@pytest.mark.slow
def test_a_model_with_no_history_or_basis_is_still_plotted(tmp_path, exact):
    replace(exact, V=None, W=None).save(tmp_path / "rom.h5")
    run_parqb(*RUN, "--plot", "plot.svg", cwd=tmp_path)
    assert "Frequency response" in (tmp_path / "plot.svg").read_text()


@pytest.mark.slow
def test_the_papers_launcher_leaves_a_good_model_and_its_figures(tmp_path):
    script = (
        "import os, sys; os.environ['VIRTUAL_ENV'] = sys.prefix; "
        "os.environ['PATH'] = os.path.dirname(sys.executable) + ':' + os.environ['PATH']; "
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    done = run_python(
        "-c", script, ROOT / "run_examples/paper.sh", cwd=tmp_path, ORDER="10", CELLS="6", RANKS="1"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    folder = tmp_path / "results/paper"
    assert json.loads((folder / "compare.json").read_text())["error"] < 0.1
    for name in ("compare.png", "response.png", "fields.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")
