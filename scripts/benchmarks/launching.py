"""What the benchmark drivers share. They never start MPI themselves."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
TIME_LIMIT = 4 * 3600


def launch(ranks, *arguments, accept=(0,), capture=True):
    """Run Python on `ranks` ranks, or without a launcher and with every core for BLAS if `ranks` is None."""
    launcher = [] if ranks is None else [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)]
    environment = {key: value for key, value in os.environ.items() if key not in ONE_THREAD}
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        env=environment if ranks is None else environment | ONE_THREAD,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if capture else None,
        text=True,
        timeout=TIME_LIMIT,
    )
    if done.returncode not in accept:
        raise SystemExit(f"{shlex.join(done.args)} ended with status {done.returncode}")
    return done.stdout


def measure(ranks, name, **arguments):
    """The result of a function in measurements.py."""
    script = Path(__file__).with_name("measurements.py")
    return json.loads(launch(ranks, script, name, json.dumps(arguments, default=str)).splitlines()[-1])


def verdict(what, found, target, met):
    print(f"{'met   ' if met else 'MISSED'}  {what}: {found} (target {target})", flush=True)
