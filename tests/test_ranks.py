"""Runs the collective tests again on several ranks."""

import pytest

from tests.support.launch import ROOT, run_python

CORE = ["tests/parallel", "tests/reducers/test_sweep.py"]


def run_collective_tests(ranks, paths):
    done = run_python(
        "-m",
        "pytest",
        "-xq",
        "-p",
        "no:cacheprovider",
        "-m",
        "ranks and not slow",
        *paths,
        ranks=ranks,
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


def test_on_two_ranks():
    run_collective_tests(2, ["tests"])


def test_the_sweep_on_four_ranks():
    run_collective_tests(4, CORE)


@pytest.mark.slow
def test_everything_on_three_ranks():
    run_collective_tests(3, ["tests"])
