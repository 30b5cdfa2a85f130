"""No output of any command replaces one of its inputs, or another output."""

import os
from pathlib import Path

import numpy as np
import pytest

import parqb
from parqb import files
from parqb.cli.main import app

LAG = {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]}
REDUCE, TRAINED = "reduce system.h5 -r 1", "reduce system.h5 -r 1 -o new.h5 --train-time 1"
RUN = "--input u.csv --t-end 1"


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with parqb.QBSystem(**LAG) as system:
        parqb.save_system(system, "system.h5")
    parqb.ReducedModel(E=[[1.0]], **LAG).save("rom.h5")
    Path("u.csv").write_text("t,u\n0,0\n1,1\n")
    np.save("snapshots.npy", np.ones((1, 3)))
    for folder in ("arrays", "out"):
        os.mkdir(folder)
    for name, array in LAG.items():
        np.save(f"arrays/{name}.npy", array)
    os.symlink("system.h5", "soft.h5")
    for link in ("hard.h5", "hard.png", "out/response.png", "out/velocity_0001.vtu", "out/scaling.csv"):
        os.link("system.h5", link)
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        f"{REDUCE} -o system.h5",
        f"{REDUCE} -o soft.h5",
        f"{REDUCE} -o hard.h5",
        f"{REDUCE} -o arrays/../system.h5",
        f"{REDUCE} -o new.h5 --report new.h5",
        f"{REDUCE} -o new.h5 --checkpoint system.h5",
        f"{REDUCE} -o new.h5 --init rom.h5 --report rom.h5",
        f"{REDUCE} --dry-run --report system.h5",
        f"{TRAINED} --train u.csv --report u.csv",
        f"{TRAINED} --snapshots snapshots.npy --report snapshots.npy",
        "reduce arrays -r 1 -o new.h5 --report arrays/A.npy",
        f"simulate system.h5 {RUN} -o u.csv",
        f"simulate rom.h5 {RUN} -o u.csv",
        f"simulate system.h5 {RUN} -o out/scaling.csv",
        f"compare system.h5 rom.h5 {RUN} --report u.csv",
        f"compare system.h5 rom.h5 {RUN} --report rom.h5",
        f"compare system.h5 rom.h5 {RUN} --plot hard.png",
        f"compare system.h5 rom.h5 {RUN} --figures out",
        f"compare system.h5 rom.h5 {RUN} --paraview out",
        f"compare arrays rom.h5 {RUN} --report arrays/B.npy",
        "convert system.h5 -o hard.h5",
        "convert rom.h5 -o rom.h5",
        "scaling system.h5 -r 1 --ranks 1 -o out",
    ],
)
def test_a_clash_is_refused_and_no_file_changes(inputs, command):
    before = inputs()
    with pytest.raises(parqb.InputError, match="would replace"):
        app(command.split(), standalone_mode=False)
    assert inputs() == before


def test_earlier_results_may_be_replaced_even_beside_the_arrays(inputs):
    Path("arrays/y.csv").write_text("old")
    app(f"simulate arrays {RUN} --steps 2 -o arrays/y.csv".split(), standalone_mode=False)
    assert Path("arrays/y.csv").read_text().startswith("t,y1")


def test_new_names_that_differ_in_case_clash_only_where_the_file_system_ignores_it(tmp_path, monkeypatch):
    (tmp_path / "probe").touch()
    assert files._ignores_case(tmp_path) == (tmp_path / "PROBE").exists()
    outputs = [tmp_path / "rom.h5", tmp_path / "ROM.h5"]
    monkeypatch.setattr(files, "_ignores_case", lambda folder: False)
    files.check_outputs(outputs, [])
    monkeypatch.setattr(files, "_ignores_case", lambda folder: True)
    with pytest.raises(parqb.InputError, match="would replace"):
        files.check_outputs(outputs, [])
