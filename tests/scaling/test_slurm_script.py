"""run_examples/slurm.sbatch, with small scripts in the place of srun and sbatch."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from tests.support.launch import ROOT, TIME_LIMIT, environment, run_parqb

SCRIPT = ROOT / "run_examples" / "slurm.sbatch"


def submit(folder, parqb, *flags, **variables):
    """The job's status, and the words that it gave to sbatch."""
    programs = {
        "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
        "sbatch": 'printf "%s\\n" "$PARQB_JOB" "$@" >submitted',
        "parqb": parqb,
    }
    (folder / "bin").mkdir(exist_ok=True)
    for name, code in programs.items():
        (folder / "bin" / name).write_text(f"#!/usr/bin/env bash\n{code}\n")
        (folder / "bin" / name).chmod(0o755)
    submitted = folder / "submitted"
    submitted.unlink(missing_ok=True)
    variables |= {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}", "SLURM_JOB_ID": "17"}
    command = ["bash", SCRIPT, "a.h5", "my run", *flags]
    done = subprocess.run(command, cwd=folder, env=environment(**variables), timeout=TIME_LIMIT)
    return done.returncode, submitted.read_text().splitlines() if submitted.exists() else None


def ending(status, cause):
    return f"echo '{json.dumps({'stopped_by': cause})}' >'my run/run.json'; exit {status}"


@pytest.mark.parametrize("cause", ["the time limit", "SIGUSR1", "SIGTERM"])
def test_an_interrupted_job_is_submitted_again(tmp_path, cause):
    words = ["2", "--export=ALL", "--dependency=afterany:17", str(SCRIPT), "a.h5", "my run", "-r", "4"]
    assert submit(tmp_path, ending(3, cause), "-r", "4") == (0, words)


@pytest.mark.parametrize(
    ("status", "cause"),
    [(0, "the pole tolerance"), (3, "the pole tolerance"), (3, "the iteration limit"), (1, "SIGUSR1")],
)
def test_other_jobs_are_not(tmp_path, status, cause):
    assert submit(tmp_path, ending(status, cause)) == (status, None)


def test_the_chain_ends_and_ignores_an_old_report(tmp_path):
    assert submit(tmp_path, ending(3, "the time limit"), PARQB_JOB="10") == (3, None)
    assert submit(tmp_path, "exit 3") == (3, None)


@pytest.mark.slow
def test_a_real_run_stops_at_its_limit_and_the_next_finishes(tmp_path):
    run_parqb("generate", "cavity2d", "--cells", 6, "-o", "a.h5", cwd=tmp_path)
    parqb, flags = f'exec {shlex.quote(sys.executable)} -m parqb "$@"', ["-r", "4", "--tol", "1e-2"]
    assert submit(tmp_path, parqb, *flags, "--max-time", "0.001")[1] is not None
    assert (tmp_path / "my run" / "checkpoint.h5").exists()
    assert submit(tmp_path, parqb, *flags) == (0, None)
