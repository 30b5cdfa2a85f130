"""Runs the collective tests again on several ranks."""

import pytest

from tests.support.launch import ROOT, finish, start

SWEEP = ["tests/parallel/test_collectives.py", "tests/reducers/test_sweep.py"]
NUMERICS = ["tests/parallel", "tests/system/test_qb_system.py", "tests/reducers/test_sweep.py"]
NUMERICS += [f"tests/solvers/test_{name}.py" for name in ("direct", "farm", "batches")]
# Ranks that outnumber the cores spend most of their time waiting for one another.
TIME_LIMIT = 1800


def run_collective_tests(ranks, paths):
    options = "-xq", "-p", "no:cacheprovider", "-m", "ranks and not slow"
    done = finish(start("-m", "pytest", *options, *paths, ranks=ranks, cwd=ROOT), TIME_LIMIT)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


def test_the_numerics_on_two_ranks():
    run_collective_tests(2, NUMERICS)


@pytest.mark.slow
def test_the_sweep_on_four_ranks():
    run_collective_tests(4, SWEEP)


@pytest.mark.slow
def test_everything_on_three_ranks():
    run_collective_tests(3, ["tests"])
