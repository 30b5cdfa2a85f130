"""Running the Python examples of a manual, beside the cavity.h5 and rom.h5 that they read."""

import re
import tempfile
from contextlib import chdir
from functools import cache
from pathlib import Path

import pytest

import parqb
from tests.support.launch import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def python_example(page):
    """A page's blocks make one program."""
    return "\n".join(blocks(page, "python"))


@cache
def _example_files():
    with tempfile.TemporaryDirectory() as folder, parqb.cavity(2, 6, 100.0) as system:
        parqb.save_system(system, Path(folder, "cavity.h5"))
        parqb.reduce(system, 8, tol=1e-2).rom.save(Path(folder, "rom.h5"))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def run_example(code, name, folder):
    """Skips where the example needs an optional package that is missing."""
    if "dolfinx" in code:
        pytest.importorskip("mpi4py.MPI")  # The bundled DOLFINx finds its MPI library only after this.
    signs = {"pymor": "pymor", "dolfinx": "dolfinx", "control": "import control", "casadi": "casadi"}
    for package, sign in signs.items():
        if sign in code:
            pytest.importorskip(package)
    for file, content in _example_files().items():
        (folder / file).write_bytes(content)
    with chdir(folder):
        exec(compile(code, name, "exec"), {})
