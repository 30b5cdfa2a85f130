"""Jobs that are killed, signalled, or fail on one rank."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import time
from contextlib import suppress

import numpy as np
import pytest

import parqb
from parqb.reducers.tqb_irka.modes import pole_change
from tests.support.dense_systems import random_arrays
from tests.support.launch import ROOT, TIME_LIMIT, finish, run_parqb, run_python, start

OUTPUTS = ["-o", "rom.h5", "--checkpoint", "state.h5", "--report", "run.json", "--no-stability-check"]


@pytest.fixture(autouse=True)
def interruptible():
    """Children would inherit a SIGINT that is ignored, as it is in the background of a shell."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def wait_for_sweep(process, sign=b"pole change"):
    deadline = time.monotonic() + TIME_LIMIT
    os.set_blocking(process.stdout.fileno(), False)
    seen = b""
    while sign not in seen:
        assert time.monotonic() < deadline and process.poll() is None, seen
        time.sleep(0.005)
        with suppress(BlockingIOError):
            seen += os.read(process.stdout.fileno(), 4096)
    os.set_blocking(process.stdout.fileno(), True)


def family(pid):
    """A process and its descendants. Launchers put each rank in a process group of its own."""
    listing = subprocess.run(["ps", "-o", "pid=", "--ppid", str(pid)], capture_output=True, text=True)
    return [pid, *(member for child in listing.stdout.split() for member in family(int(child)))]


@pytest.fixture(scope="module")
def expected_poles(cavity_file):
    with parqb.load_system(cavity_file) as system:
        return parqb.reduce(system, 12, tol=1e-8, stability_check=False).rom.poles()


@pytest.mark.slow
def test_a_run_killed_at_random_moments_resumes_to_the_same_model(cavity_file, tmp_path, expected_poles):
    arguments, chance = ["reduce", cavity_file, "-r", 12, "--tol", 1e-8, *OUTPUTS], random.Random(0)
    for ranks in (2, 1, 2):
        process = start("-m", "parqb", *arguments, ranks=ranks, cwd=tmp_path)
        wait_for_sweep(process)
        members = family(process.pid)
        time.sleep(chance.uniform(0, 0.05))
        for pid in reversed(members):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        finish(process)
    assert "resuming from state.h5" in run_parqb(*arguments, cwd=tmp_path).stdout
    assert pole_change(parqb.load_rom(tmp_path / "rom.h5").poles(), expected_poles) < 1e-6


@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGTERM, 1), (signal.SIGUSR1, 2), pytest.param(signal.SIGINT, 2, marks=pytest.mark.slow)],
)
def test_a_signal_to_one_rank_saves_and_exits(cavity_file, tmp_path, number, ranks):
    arguments = ["reduce", cavity_file, "-r", 12, "--tol", 0, "--max-iter", 10**6, *OUTPUTS]
    process = start("-m", "parqb", *arguments, ranks=ranks, cwd=tmp_path)
    wait_for_sweep(process)
    os.kill(family(process.pid)[-1], number)
    done = finish(process)
    assert done.returncode == 3 and f"stopped by {number.name}" in done.stderr
    assert parqb.load_rom(tmp_path / "rom.h5").order == 12
    assert (tmp_path / "state.h5").exists()


@pytest.mark.slow
def test_the_time_limit_stops_a_run_that_would_never_end(small_system, tmp_path):
    run_parqb(
        "reduce",
        small_system,
        "-r",
        4,
        "--tol",
        0,
        "--max-iter",
        10**6,
        "--max-time",
        1,
        *OUTPUTS,
        cwd=tmp_path,
        status=3,
    )
    assert json.loads((tmp_path / "run.json").read_text())["stopped_by"] == "the time limit"


SABOTAGE = """
from mpi4py import MPI
import {module} as module
def fail(*arguments, **options):
    raise ZeroDivisionError("sabotaged")
if MPI.COMM_WORLD.rank == 1:
    module.{name} = fail
"""
COMMAND = "from parqb.cli.main import main; main()"
SCRIPT = "import parqb, sys; parqb.reduce(parqb.load_system(sys.argv[2]), 4, stability_check=False)"


@pytest.mark.parametrize(
    ("module", "name", "program"),
    [
        ("parqb.solvers.direct", "DirectSolver.release", COMMAND),
        pytest.param("parqb.solvers.farm", "Farm.__init__", SCRIPT, marks=pytest.mark.slow),
    ],
)
def test_an_exception_on_one_rank_ends_all_with_one_message(small_system, tmp_path, module, name, program):
    code = SABOTAGE.format(module=module, name=name) + program
    done = run_python("-c", code, "reduce", small_system, "-r", 4, *OUTPUTS, ranks=2, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError: sabotaged") == 1
    assert not (tmp_path / "rom.h5").exists()


FULL_DISK = """
import resource, signal
import parqb.parallel.runtime
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))
"""


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--checkpoint", "state.h5"]])
def test_a_failed_write_leaves_the_old_file_and_no_litter(small_system, tmp_path, more):
    (tmp_path / "rom.h5").write_text("precious")
    arguments = "reduce", small_system, "-r", 4, "-o", "rom.h5", "--max-iter", 2, *more
    done = run_python("-c", FULL_DISK + COMMAND, *arguments, ranks=2, cwd=tmp_path)
    assert done.returncode == 2 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "rom.h5").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rom.h5", "system.npz"]


MEMORY = """
import sys, parqb
from parqb.parallel.machine import peak_memory
peaks = []
def note(news):
    if getattr(news, "full", False):
        peaks.append(peak_memory())
options = dict(solver=sys.argv[2], plain=sys.argv[3] == "plain", tol=0, stability_check=False, progress=note)
with parqb.load_system(sys.argv[1]) as system:
    parqb.reduce(system, 4, max_iter=200 if options["plain"] else 2000, **options)
if peaks:
    print(len(peaks), peaks[-1] - peaks[len(peaks) // 5])
"""


@pytest.mark.parametrize(
    ("solver", "kind"), [("direct", "plain"), ("direct", "accelerated"), ("fieldsplit", "plain")]
)
@pytest.mark.slow
def test_memory_stays_flat_over_hundreds_of_sweeps(cavity_file, solver, kind):
    done = run_python("-c", MEMORY, cavity_file, solver, kind, ranks=2)
    sweeps, growth = map(int, done.stdout.split())
    assert sweeps >= (200 if kind == "plain" else 50)
    assert growth < 3 * 2**20


# PyDLL keeps the interpreter's lock during the call, as petsc4py does. It goes on through signals, like MPI.
STUCK = """
import ctypes, os
from parqb.cli.main import main
from parqb.parallel.runtime import MPI
from parqb.solvers.farm import Farm
def deadlock():
    lock, library = ctypes.create_string_buffer(64), ctypes.PyDLL(None)
    library.pthread_mutex_lock(lock)
    library.pthread_mutex_lock(lock)
def begin(farm, shifts, usual=Farm.begin):
    if os.path.exists("state.h5"):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            os.write(1, b"stuck")
            deadlock()
        MPI.COMM_WORLD.Barrier()
    usual(farm, shifts)
Farm.begin = begin
main()
"""
ENDLESS = ["-r", 4, "--tol", 0, "--max-iter", 10**6, "--plain", *OUTPUTS]


def signal_ranks(process, ranks, number):
    for pid in family(process.pid)[-ranks:]:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["SIGTERM", "the time limit"])
def test_a_stuck_job_ends_and_says_where_each_rank_was(small_system, tmp_path, cause):
    limit = [] if cause == "SIGTERM" else ["--max-time", 6]
    process = start(
        "-c", STUCK, "reduce", small_system, *ENDLESS, *limit, ranks=2, cwd=tmp_path, PARQB_PATIENCE="1"
    )
    if not limit:
        wait_for_sweep(process, b"stuck")
        signal_ranks(process, 2, signal.SIGTERM)
    done = finish(process, 120)
    assert done.returncode not in (0, 2, 3) and "seems stuck" in done.stderr
    assert re.search(r"rank 0 on .* no progress.*\n.* in begin", done.stderr)
    assert re.search(r"rank 1 on .* no progress.*\n.* in deadlock", done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_second_ctrl_c_ends_even_a_call_into_a_library(small_system, tmp_path, ranks):
    process = start("-c", STUCK, "reduce", small_system, *ENDLESS, ranks=ranks, cwd=tmp_path)
    wait_for_sweep(process, b"stuck")
    for _ in range(2):
        signal_ranks(process, ranks, signal.SIGINT)
        time.sleep(0.5)
    assert finish(process, 120).returncode not in (0, 2, 3)


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (["info"], "order"),
        pytest.param(["convert", "-o", "rom.npz"], "wrote", marks=pytest.mark.slow),
        pytest.param(
            ["simulate", "--input", "t", "--t-end", 1, "-o", "y.csv"], "wrote", marks=pytest.mark.slow
        ),
    ],
)
def test_a_model_that_only_the_first_rank_can_see_leaves_no_rank_waiting(tmp_path, command, said):
    for rank in "01":
        (tmp_path / rank).mkdir()
    shutil.copy(ROOT / "tests/data/rom-v1.h5", tmp_path / "0")
    done = on_own_disks(tmp_path, *command, "rom-v1.h5")
    assert done.returncode == 0 and said in done.stdout, done.stdout + done.stderr


def on_own_disks(folder, *arguments):
    """Each of two ranks works in a folder of its own, as on nodes that share no file system."""
    program = "import os, parqb.launcher as l, parqb.cli.main as m; os.chdir(str(l.launch().rank)); m.main()"
    return finish(start("-c", program, *arguments, ranks=2, cwd=folder), 120)


@pytest.mark.slow
def test_a_checkpoint_on_a_nodes_own_disk_is_not_called_damaged(small_system, tmp_path):
    for rank in "01":
        (tmp_path / rank).mkdir()
    arguments = "reduce", small_system, "-r", 4, "--max-iter", 2, *OUTPUTS
    assert on_own_disks(tmp_path, *arguments).returncode == 3
    done = on_own_disks(tmp_path, *arguments)
    assert done.returncode == 2 and re.search("rank 1 on .* sees no file state.h5.*shared", done.stderr)
    assert "delete" not in done.stderr and "damaged" not in done.stderr


SLOW_GROUP = """
import time
from parqb.cli.main import main
from parqb.parallel import watchdog
from parqb.solvers.farm import Farm
def solve(farm, *arguments, usual=Farm._solve_singly):
    for _ in range(100 * bool(farm._turns)):
        time.sleep(0.045)
        watchdog.beat()
    usual(farm, *arguments)
    Farm._solve_singly = usual
Farm._solve_singly = solve
main()
"""


@pytest.mark.slow
def test_a_rank_that_waits_for_a_busy_group_is_not_taken_for_stuck(small_system, tmp_path):
    arguments = "reduce", small_system, "-r", 1, "--plain", "--groups", 2, "--max-time", 0.01, *OUTPUTS
    done = finish(start("-c", SLOW_GROUP, *arguments, ranks=2, cwd=tmp_path, PARQB_PATIENCE="1"), 120)
    assert done.returncode == 3 and "in wait_for_all" not in done.stderr, done.stderr
    assert parqb.load_rom(tmp_path / "rom.h5").order == 1


REFERENCE_FAILS = """
import parqb, parqb.api.reduce.saving as saving
def write(path, *arguments, usual=saving.write_model):
    if "reference" in str(path):
        raise parqb.InputError(f"cannot write {path}")
    usual(path, *arguments)
saving.write_model = write
"""


@pytest.mark.slow
def test_a_command_that_has_replaced_a_file_says_so_and_does_not_exit_with_2(tmp_path):
    np.savez(tmp_path / "system.npz", **random_arrays(terms=""))
    (tmp_path / "rom.h5").write_text("older")
    arguments = "reduce", "system.npz", "--error", 0.1, "-o", "rom.h5", "--reference", "reference.h5"
    done = run_python("-c", REFERENCE_FAILS + COMMAND, *arguments, ranks=2, cwd=tmp_path)
    assert done.returncode == 1 and "wrote rom.h5, but cannot write reference.h5" in done.stderr
    assert "already replaced rom.h5" in done.stderr and parqb.load_rom(tmp_path / "rom.h5").order


@pytest.mark.parametrize(
    ("job", "status"),
    [
        ("exit 137", 137),
        ('touch "$out"/checkpoint.h5; exit 137', 0),
        ('touch "$out"/checkpoint.h5; exit 2', 2),
    ],
)
def test_a_chain_of_jobs_goes_on_after_a_kill_only_if_there_is_new_work(tmp_path, job, status):
    for name, text in {"srun": job, "sbatch": "echo submitted"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "1", "out": str(tmp_path)}
    command = ["bash", ROOT / "run_examples/slurm.sbatch", "system.h5", tmp_path]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (status, "" if status else "submitted\n")
