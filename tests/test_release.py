"""Programs written for release 0.1.0 keep working. Never edit its examples and names in tests/data."""

import json

import pytest
import typer

import parqb
from parqb.cli.main import app
from tests.support.examples import run_example
from tests.support.launch import ROOT

RELEASE = ROOT / "tests" / "data" / "release-0.1.0"
NAMES = json.loads((RELEASE / "names.json").read_text())
PAGES = "analysis choosing dolfinx file-formats python reduced-models signals your-matrices"


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES.split())
def test_the_examples_of_its_manual_run_unchanged(page, tmp_path):
    run_example((RELEASE / f"{page}.txt").read_text(), page, tmp_path)


def test_its_public_names_remain():
    assert [name for name in NAMES["public"].split() if not hasattr(parqb, name)] == []


@pytest.mark.parametrize("command", NAMES["flags"])
def test_its_flags_remain(command):
    parameters = typer.main.get_command(app).commands[command].params
    flags = {word for parameter in parameters for word in parameter.opts + parameter.secondary_opts}
    assert set(NAMES["flags"][command].split()) <= flags


def test_its_report_keys_remain():
    with parqb.QBSystem(A=[[-1.0, 0.0], [1.0, -2.0]], B=[[1.0], [0.0]], C=[[0.0, 1.0]]) as system:
        assert set(NAMES["report"].split()) <= parqb.reduce(system, 2).report.keys()
