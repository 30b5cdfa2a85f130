"""The number of ranks does not change the model."""

import json

import numpy as np
import pytest

import parqb

pytestmark = pytest.mark.cluster

PROGRAM = """
import json, sys, warnings
import parqb
from parqb.parallel import qr
warnings.simplefilter("ignore", parqb.ParqbWarning)
usual = qr._ROOT_ENTRIES
with parqb.cavity(2, 6, 100.0) as flow, flow.linearise(solver="direct") as system:
    for name, keywords in json.loads(sys.argv[1]).items():
        qr._ROOT_ENTRIES = 0 if name == "tsqr" else usual
        path = f"{name}-{system.comm.size}"
        parqb.reduce(system, **keywords, stability_check=False, output=path + ".h5", report=path + ".json")
"""
SWEEPS = {"order": 8, "plain": True, "tol": 0, "max_iter": 2}
RUNS = {
    "direct": SWEEPS | {"solver": "direct"},
    "fieldsplit": SWEEPS | {"solver": "fieldsplit"},
    "tsqr": SWEEPS | {"solver": "direct", "order": 16},
    "error": {"error": 0.1, "amplitude": 0.5, "bandwidth": 1.0, "solver": "direct"},
}


@pytest.fixture(scope="module")
def folder(machine, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for ranks in (1, 16):
        machine.python("-c", PROGRAM, json.dumps(RUNS), ranks=ranks, cwd=folder, time_limit=900)
    return folder


@pytest.mark.parametrize("name", RUNS)
def test_sixteen_ranks_give_the_model_of_one(folder, name):
    report = json.loads((folder / f"{name}-16.json").read_text())
    assert (report["ranks"], report["solver"]) == (16, RUNS[name]["solver"])
    assert (report["qr"] == "TSQR") == (name == "tsqr")
    one, many = (parqb.load_rom(folder / f"{name}-{ranks}.h5") for ranks in (1, 16))
    assert one.order == many.order
    times = np.linspace(0, 5, 51)
    (y, v), (expected_y, expected_v) = (
        (rom.simulate("sin(t)", times), rom.V @ rom.states("sin(t)", times)[-1]) for rom in (many, one)
    )
    assert np.linalg.norm(y - expected_y) < 1e-6 * np.linalg.norm(expected_y - expected_y[0])
    assert np.linalg.norm(v - expected_v) < 1e-5 * np.linalg.norm(expected_v)
