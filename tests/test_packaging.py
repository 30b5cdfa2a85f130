"""parqb, installed outside the checkout, does its main job on two ranks. Needs a package index."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.launch import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.version_info < (3, 12), reason="the bundled extra needs Python 3.12"),
]


def run(*command, cwd):
    environment = {
        key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "VIRTUAL_ENV")
    }
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_wheel(folder):
    source = shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "results", "build"))
    run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, source, cwd=folder)
    return f"{next(folder.glob('parqb-*.whl'))}[bundled]"


def from_git(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    # Older pip takes a file URL only with its host.
    return f"parqb[bundled] @ git+{ROOT.as_uri().replace('file://', 'file://localhost')}"


@pytest.mark.parametrize("requirement", [from_wheel, from_git])
def test_an_installed_parqb_generates_reduces_and_compares(requirement, tmp_path):
    tools = tmp_path / "environment" / "bin"
    run(sys.executable, "-m", "venv", tools.parent, cwd=tmp_path)
    pip = tools / "python", "-m", "pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt"
    run(*pip, requirement(tmp_path), cwd=tmp_path)
    parqb = tools / "mpiexec", "-n", 2, tools / "parqb"
    run(*parqb, "generate", "cavity2d", "--cells", 10, "-o", "cavity.h5", cwd=tmp_path)
    assert "on 2 rank(s)" in run(*parqb, "reduce", "cavity.h5", "-r", 12, "-o", "rom.h5", cwd=tmp_path)
    options = "--input", "sin(t)", "--t-end", 3, "--steps", 30, "--plot", "plot.png"
    run(*parqb, "compare", "cavity.h5", "rom.h5", *options, cwd=tmp_path)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    shutil.rmtree(tools.parent)
