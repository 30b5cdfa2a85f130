"""Slipped digits get a quick refusal, and many inputs take no more memory than they must."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import parqb
from parqb.checking.reference.growth import identity
from parqb.reducers.checked.limits import resolving_times
from parqb.reducers.options import Options
from parqb.rom.quadratic_form import QuadraticMap, stacked
from parqb.signals.input import as_input
from parqb.stepping import progress
from tests.support.dense_systems import random_arrays
from tests.support.reduced_models import random_model

RANGE = {"error": 1e-2, "amplitude": 1}


@pytest.fixture(scope="module")
def system():
    with parqb.QBSystem(**random_arrays(n_v=8, n_p=2, m=1)) as system:
        yield system


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (RANGE | {"bandwidth": 2e6, "train_time": 10}, r"2e\+07 rad, and the limit is 20,000.*`bandwidth`"),
        (RANGE | {"train_time": 1e9}, "the limit is 20,000. Shorten `train_time`"),
        (RANGE | {"train_steps": 2_000_000}, "`train_steps` is above the limit of 20,000"),
        (RANGE | {"horizon": 1e-9, "check": "reference"}, "at most 500 stretches"),
        ({"error": 1e-2, "train": "1e300", "train_time": 10}, r"`train`: an input reaches 1e\+300"),
        ({"order": 2, "train": "1e300*t", "train_time": 1}, r"`train`: an input reaches 1e\+300"),
        ({"error": 1e-2, "train": "sin(1e9*t)", "train_time": 10}, "`train`: an input changes too fast"),
        (RANGE | {"amplitude": 1e300}, "`amplitude` must be a number from 1e-30 to 1e.30"),
        (RANGE | {"bandwidth": 1e-320}, "`bandwidth` must be"),
        ({"order": 2, "memory": 1e300}, "`memory` must be"),
        ({"order": 2, "discount": 1e300}, "`discount` must be"),
        ({"order": 2, "max_time": 10**400}, "`max_time` must be"),
        ({"order": 2, "train": "t", "train_time": 1, "train_steps": 10**7}, "limit of 1,000,000"),
    ],
)
def test_a_slipped_digit_is_refused(system, options, complaint):
    with pytest.raises(parqb.InputError, match=complaint):
        parqb.reduce(system, **options)


@pytest.mark.parametrize(
    ("formula", "samples"), [("sin(3*t)", 4097), ("sign(sin(9*t))", 4097), ("sin(1500*t)", 2**14 + 1)]
)
def test_an_example_is_sampled_as_finely_as_it_needs(formula, samples):
    options = Options(**dict.fromkeys(Options.__dataclass_fields__) | {"train_time": 10.0})
    assert len(resolving_times([as_input(formula, 1)], options)) == samples


@pytest.mark.parametrize(
    ("count", "written", "complaint"),
    [(10**10, False, "far more than the file holds"), (10**6 + 1, True, "above the limit of 1,000,000")],
)
def test_snapshots_that_would_never_end_are_refused(system, tmp_path, count, written, complaint):
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file.create_dataset(
            "v", (8, count), "i1", np.ones((8, count), "i1") if written else None, chunks=True
        )
    with pytest.raises(parqb.InputError, match=f"`snapshots` .*v.h5: .*{complaint}"):
        parqb.reduce(system, 2, snapshots=tmp_path / "v.h5")


@pytest.mark.parametrize("end", [1e-320, 1e300])
def test_times_that_arithmetic_cannot_bear_are_refused(end):
    with pytest.raises(parqb.InputError, match="Check the end time"):
        random_model().simulate(1, [0, end])


@pytest.mark.parametrize("fixed_steps", [False, True])
def test_a_long_run_of_a_model_says_how_far_it_is(monkeypatch, fixed_steps):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", (0.0, 0.0))
    lines = []
    parqb.simulate(random_model(), 0, [0, 1, 2], fixed_steps=fixed_steps, progress=lines.append)
    assert lines[0].startswith("t = 0 of 2, after") and lines[-1].startswith("t = 2 of 2, after")


def test_the_identity_without_its_memory():
    for size in (1, 4):
        np.testing.assert_array_equal(identity(size), np.eye(size))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:not converged")
def test_memory_does_not_grow_as_the_square_of_the_inputs():
    inputs, A = 4000, np.diag(np.full(7, 1.5), -1) - 4.25 * np.eye(8) + np.diag(np.full(7, 1.125), 1)
    B, C = np.sin(np.outer(np.arange(1, 9), np.arange(inputs)) / 300), np.ones((1, 8))
    tracemalloc.start()
    try:
        with parqb.QBSystem(A=A, B=B, C=C) as system:
            whole = parqb.dense_model(system)
            norm, y = parqb.h2_norm(whole), whole.simulate(1, [0, 1])
            slope = QuadraticMap.of_rates(whole).input_jacobian(stacked(np.ones(8), np.ones(inputs)))
            checked = parqb.reduce(system, error=1e-3).rom
            parqb.reduce(system, 2, max_iter=3)
            assert parqb.compare(system, checked, 1, [0, 0.5, 1]).error < 1e-2
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * inputs**2 / 2
    assert norm**2 == pytest.approx((C @ solve_continuous_lyapunov(A, -B @ B.T) @ C.T).item())
    assert y[1] == pytest.approx(C @ np.linalg.solve(A, (expm(A) - np.eye(8)) @ B.sum(axis=1)), rel=1e-4)
    assert whole.V @ slope == pytest.approx(B)
