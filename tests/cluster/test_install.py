"""The manual's recipe for a cluster, with Debian's Python, NumPy and PETSc for a site's modules."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.launch import ROOT, TIME_LIMIT

pytestmark = pytest.mark.cluster

SITE_PYTHON = "/usr/bin/python3"
SITE_PETSC = sorted(Path("/usr/lib").glob("*dir/*/*-complex/lib/python3/dist-packages"))
WHERE_NUMPY_IS = ["-c", "import numpy; print(numpy.__file__)"]


@pytest.mark.skipif(not SITE_PETSC, reason="needs Debian's python3-petsc4py-complex")
def test_the_recipe_leaves_the_sites_numpy_alone(machine, tmp_path):
    page = (ROOT / "docs" / "how-to" / "clusters.md").read_text()
    lines = re.search(r"```sh\n(module load.*?)```", page, re.DOTALL)[1].splitlines()
    recipe = "\n".join(line for line in lines if not line.startswith(("module", "srun")))
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT / "parqb", checkout / "parqb")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    (tmp_path / "python").symlink_to(SITE_PYTHON)
    site = {
        "PYTHONPATH": os.pathsep.join(map(str, SITE_PETSC)),
        "PATH": f"{tmp_path}:/usr/bin:/usr/sbin:/bin",
    }
    command = ["bash", "-ec", recipe.replace("~/", f"{tmp_path}/")]
    subprocess.run(command, cwd=checkout, env=os.environ | site, check=True, timeout=TIME_LIMIT)

    programs = tmp_path / "parqb-env" / "bin"
    before, after = (
        machine.run(python, *WHERE_NUMPY_IS, **site).stdout for python in (SITE_PYTHON, programs / "python")
    )
    assert after == before
    doctor = machine.run("mpiexec.openmpi", "-n", 2, programs / "parqb", "doctor", **site).stdout
    assert "Open MPI" in doctor and "finished on 2 ranks" in doctor
