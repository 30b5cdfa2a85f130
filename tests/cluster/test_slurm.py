"""run_examples/slurm.sbatch under real Slurm, with two nodes on one machine."""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import parqb
from tests.cluster.isolation import wait_until
from tests.support.launch import ROOT

pytestmark = pytest.mark.cluster

SETTINGS = """
ClusterName=test
SlurmUser=root
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPidFile={folder}/controller.pid
SlurmctldLogFile={folder}/controller.log
StateSaveLocation={folder}/state
SlurmdPidFile={folder}/%n.pid
SlurmdLogFile={folder}/%n.log
SlurmdSpoolDir={folder}/%n
SlurmdParameters=config_overrides
AuthInfo=socket={folder}/munge.socket
MailProg=/bin/true
MpiDefault=pmi2
ProctrackType=proctrack/linuxproc
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1500
NodeName=n[1-2] NodeHostname=localhost NodeAddr=127.0.0.1 Port=[17001-17002] CPUs=1 RealMemory=4000
PartitionName=all Nodes=n[1-2] Default=YES
"""
# The first job may be told to dawdle, so that it is still at work when Slurm next looks at the clock.
COMMAND = f"""#!{sys.executable}
import os, time
from parqb.cli.main import main
if "DAWDLE" in os.environ and "PARQB_JOB" not in os.environ:
    from parqb.parallel.messenger import Messenger
    tell = Messenger.__call__
    Messenger.__call__ = lambda self, news: tell(self, news) or time.sleep(4 * hasattr(news, "full"))
main()
"""
FLAGS = ["-r", "6", "--tol", "1e-9", "--no-stability-check"]


class Slurm:
    def __init__(self, machine, folder):
        self.machine, self.folder = machine, folder
        self.variables = {
            "SLURM_CONF": f"{folder}/slurm.conf",
            "PATH": f"{folder}:{os.environ['PATH']}:/usr/sbin",
        }

    def __call__(self, *command, **options):
        return self.machine.run(*command, **self.variables, **options).stdout.strip()

    def wait(self, condition, work=None):
        logs = lambda: [*self.folder.glob("*.log"), *(work.glob("*.out") if work else [])]  # noqa: E731
        wait_until(condition, lambda: "\n".join(log.read_text()[-2000:] for log in logs()))

    def submit(self, work, *options, max_time="600", flags=(), **variables):
        script = (ROOT / "run_examples" / "slurm.sbatch").read_text()
        (work / "job").write_text(re.sub(r"(?m)^max_time=\d+", f"max_time={max_time}", script, count=1))
        arguments = ["job", self.folder / "a.h5", "my run", *FLAGS, *flags]
        return self(
            "sbatch", "--parsable", "--ntasks-per-node=1", *options, *arguments, cwd=work, **variables
        )

    def outputs(self, work):
        """What each job of the chain has printed, once it has ended."""
        self.wait(lambda: not self("squeue", "--noheader"), work)
        return [
            path.read_text() for path in sorted(work.glob("slurm-*.out"), key=lambda path: int(path.stem[6:]))
        ]


@pytest.fixture(scope="module")
def slurm(machine):
    if not shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin"):
        pytest.skip("needs Debian's slurmctld, slurmd, slurm-client and munge")
    # A short path, because those of sockets are limited.
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        slurm = Slurm(machine, folder)
        for part in ("state", "n1", "n2"):
            (folder / part).mkdir()
        (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder))
        (folder / "parqb").write_text(COMMAND)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        for path in (folder, folder / "parqb"):
            path.chmod(0o755)
        # Slurm's resolver offers no IPv4 address until one besides 127.0.0.1 is configured.
        slurm("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        slurm("munged", "--force", f"--socket={folder}/munge.socket", *files)
        for daemon in (["slurmctld"], ["slurmd", "-N", "n1"], ["slurmd", "-N", "n2"]):
            slurm(*daemon)
        slurm("parqb", "generate", "cavity2d", "--cells", 8, "-o", "a.h5", cwd=folder)
        slurm("parqb", "reduce", "a.h5", *FLAGS, "-o", "unbroken.h5", cwd=folder)
        slurm.wait(lambda: slurm("sinfo", "--noheader", "--format=%D %t") == "2 idle")
        yield slurm
        slurm("scontrol", "shutdown")


def assert_unbroken_model(slurm, work):
    report = json.loads((work / "my run" / "run.json").read_text())
    assert report["converged"] and (report["ranks"], report["nodes"]) == (2, 2)
    found, expected = (
        parqb.load_rom(path) for path in (work / "my run" / "rom.h5", slurm.folder / "unbroken.h5")
    )
    y, expected_y = (rom.simulate("sin(t)", np.linspace(0, 5, 51)) for rom in (found, expected))
    assert np.linalg.norm(y - expected_y) < 1e-6 * np.linalg.norm(expected_y - expected_y[0])
    return report


def test_a_job_that_runs_out_of_time_goes_on_with_its_memory(slurm, tmp_path):
    slurm.submit(tmp_path, "--mem=1000", max_time="$((${PARQB_JOB:-0} ? 600 : 1))", DAWDLE="")
    first, second = slurm.outputs(tmp_path)
    assert "stopped by the time limit" in first and "resuming from" in second
    assert assert_unbroken_model(slurm, tmp_path)["node_bytes"] == 1000 * 2**20


def test_a_job_that_slurm_warns_of_its_end_goes_on(slurm, tmp_path):
    job = slurm.submit(tmp_path, DAWDLE="")
    slurm.wait((tmp_path / "my run" / "checkpoint.h5").exists, tmp_path)
    # The script asks for SIGUSR1 ten minutes before the end, which is now.
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=10")
    first, second = slurm.outputs(tmp_path)
    assert "stopped by SIGUSR1" in first and "resuming from" in second
    assert assert_unbroken_model(slurm, tmp_path)["node_bytes"] == 1500 * 2**20


@pytest.mark.parametrize(
    ("flags", "job", "last_words"),
    [(["--max-iter", "1"], "1", "the iteration limit"), (["--max-time", "0.01"], "10", "after 10 jobs")],
)
def test_the_chain_ends(slurm, tmp_path, flags, job, last_words):
    slurm.submit(tmp_path, flags=flags, PARQB_JOB=job)
    (only,) = slurm.outputs(tmp_path)
    assert last_words in only


def test_the_head_of_a_dry_run_gets_the_same_layout(slurm, tmp_path):
    plan = ["parqb", "reduce", slurm.folder / "a.h5", *FLAGS, "--dry-run"]
    before = slurm(*plan, "--ranks", 2, "--ranks-per-node", 1, "--report", "before.json", cwd=tmp_path)
    head = [line for line in before.splitlines() if line.startswith("#SBATCH")]
    steps = [f"srun {' '.join(map(str, plan))} --report after.json", "srun parqb doctor"]
    (tmp_path / "job").write_text("\n".join(["#!/bin/sh", *head, *steps, ""]))
    slurm("sbatch", "job", cwd=tmp_path)
    (output,) = slurm.outputs(tmp_path)
    assert "Slurm's srun" in output and "finished on 2 ranks" in output and "may need" not in output
    before, after = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("before", "after"))
    for name in ("nodes", "solver", "group_sizes", "kept_shifts"):
        assert after[name] == before[name]
