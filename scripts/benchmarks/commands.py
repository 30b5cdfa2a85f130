"""Timed parqb commands, of this checkout or of a release. That needs a clone with its history."""

import argparse
import io
import json
import os
import shutil
import subprocess
import tarfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import h5py
from launching import launch

FIRST_RELEASE, SECOND_RELEASE = "a4ab175", "2786d54"
HERE = Path(__file__).resolve().parent


def command_line(description, parts):
    """The working folder, which is made, the folder of the data, and the names of the parts to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("data", type=Path, help="the folder with the files of Behr, Benner and Heiland")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    return given.folder.resolve(), given.data.resolve(), given.only


@contextmanager
def version(folder, release):
    """Within the block, launches with `-P` import this release, or the first if it is True."""
    release = FIRST_RELEASE if release is True else release
    if release and not (folder / release).exists():
        archive = subprocess.run(
            ["git", "archive", release, "parqb"], cwd=HERE.parents[1], capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / release, filter="data")
    with patch.dict(os.environ, {"PYTHONPATH": str(folder / release)} if release else {}):
        yield


def compile_kernels(folder, *releases):
    """That happens once for an installation, so it is no part of a run's time."""
    for release in (False, *releases):
        modules = ["dense", "incomplete"] + ["stencils", "columns"] * (not release)
        with version(folder, release):
            launch(
                1, "-P", "-c", "; ".join(f"import parqb.kernels.{name}" for name in modules), accept=(0, 1)
            )


def for_second_release(folder, source):
    """A copy of a system file without its names and its mesh, which that release cannot read."""
    plain = shutil.copy(source, folder / "for-the-release.h5")
    with h5py.File(plain, "r+") as file:
        for name in {"y_offset", "input_names", "output_names", "wall_rows", "mesh"} & set(file):
            del file[name]
        file.attrs["version"] = min(file.attrs["version"], 2)
    return plain


def timed(folder, name, *arguments, release=False, ranks=2):
    """The seconds that all of a parqb command takes."""
    with version(folder, release):
        began = time.perf_counter()
        printed = launch(ranks, "-P", "-m", "parqb", *arguments, accept=(0, 3))
    (folder / f"{name}.log").write_text(printed)
    return time.perf_counter() - began


def command(folder, name, verb, *arguments, **how):
    """The report of a parqb command, with its seconds."""
    report = folder / f"{name}.json"
    wall = timed(folder, name, verb, "--report", report, *arguments, **how)
    return json.loads(report.read_text()) | {"wall": wall}


def reduce(folder, name, source, *options, **how):
    model = folder / f"{name}.h5"
    return command(folder, name, "reduce", *source, "-o", model, *options, **how) | {"model": model}
