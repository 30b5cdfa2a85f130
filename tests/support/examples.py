"""Running the Python examples of a manual, beside the cavity.h5 and rom.h5 that they read."""

import tempfile
from contextlib import chdir
from functools import cache
from pathlib import Path

import pytest

import parqb


@cache
def _example_files():
    with tempfile.TemporaryDirectory() as folder, parqb.cavity(2, 6, 100.0) as system:
        parqb.save_system(system, Path(folder, "cavity.h5"))
        parqb.reduce(system, 8, tol=1e-2).rom.save(Path(folder, "rom.h5"))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def run_example(code, name, folder):
    """Skips where the example needs an optional package that is missing."""
    for package, sign in {"pymor": "pymor", "dolfinx": "dolfinx", "control": "import control"}.items():
        if sign in code:
            pytest.importorskip(package)
    for file, content in _example_files().items():
        (folder / file).write_bytes(content)
    with chdir(folder):
        exec(compile(code, name, "exec"), {})
