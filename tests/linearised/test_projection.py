"""The general system: B2, C2, N, v0 and constant terms, against a direct integration of the DAE."""

import numpy as np
import pytest

import parqb
from tests.support.dense_systems import integrate_dae, random_arrays

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::parqb.ParqbWarning")]

TIMES = np.linspace(0, 1, 401)
FORMULAS = ["sin(3*t)", "t*exp(-t)"]


def u(t):
    return np.array([np.sin(3 * t), t * np.exp(-t)])


def du(t):
    return np.array([3 * np.cos(3 * t), (1 - t) * np.exp(-t)])


@pytest.mark.parametrize(
    ("terms", "solver"),
    [
        ("H N B2 C2 v0 f", "direct"),
        ("H N B2 C2 v0", "fieldsplit"),
        ("N B2 C2", "direct"),
        ("B2 C2 v0", "direct"),
    ],
)
def test_a_model_of_full_order_is_the_dae(terms, solver):
    arrays = random_arrays(seed=7, n_v=10, n_p=3, terms=terms)
    with parqb.QBSystem(**arrays) as system:
        rom = parqb.reduce(system, 7, max_iter=1, solver=solver, stability_check=False).rom
    expected = integrate_dae(arrays, u, du, TIMES)
    assert abs(rom.simulate(FORMULAS, TIMES) - expected).max() < 1e-5 * abs(expected).max()


def test_a_small_model_starts_exactly_at_v0_and_ends_at_the_steady_state():
    arrays = random_arrays(seed=8, terms="H N B2 C2 v0 f")
    with parqb.QBSystem(**arrays) as system:
        rom = parqb.reduce(system, 7, tol=1e-2, stability_check=False).rom
    assert rom.order == 7 and np.isfinite(rom.history["objective"][-1])
    np.testing.assert_allclose(rom.velocity(rom.x0), arrays["v0"], atol=1e-12)
    expected = integrate_dae(arrays, u, du, TIMES)
    y = rom.simulate(FORMULAS, TIMES)
    np.testing.assert_allclose(y[0], expected[0], atol=1e-7)
    assert np.linalg.norm(y - expected) < 0.2 * np.linalg.norm(expected - expected[0])
    at_rest = integrate_dae(arrays, lambda t: np.zeros(2), lambda t: np.zeros(2), np.array([0, 15]))[-1]
    np.testing.assert_allclose(rom.simulate(0, np.linspace(0, 30, 200))[-1], at_rest, atol=1e-7)


def test_an_inconsistent_v0_is_refused_with_its_residual():
    arrays = random_arrays(terms="v0")
    arrays["v0"] += 0.01
    residual = np.linalg.norm(arrays["A21"] @ arrays["v0"])
    with parqb.QBSystem(**arrays) as system, pytest.raises(parqb.InputError, match=f"v0.*{residual:.3e}"):
        parqb.reduce(system, 4)
