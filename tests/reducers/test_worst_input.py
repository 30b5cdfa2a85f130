"""A checked error holds for the inputs that random draws miss."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import parqb
from parqb.checking.ranges import InputRange
from parqb.checking.worst_input import hardest_points, resonant_frequencies
from parqb.reducers.checked import families

pytestmark = pytest.mark.filterwarnings("error::parqb.ParqbWarning")


@pytest.fixture(autouse=True)
def unfitted(monkeypatch):
    monkeypatch.setattr(families, "_LARGEST_FITTED_ORDER", 0)


def lags_and_mode(rates, frequency, damping, drive, pumping):
    """The last two states are a mode that the input hardly drives."""
    n = len(rates) + 2
    A = block_diag(-np.diag(rates), [[-damping, frequency], [-frequency, -damping]])
    B, N = np.r_[np.divide(rates, n - 2), 0, drive], np.zeros((n, n))
    N[-1, -2] = pumping
    return {"A": A, "B": B, "C": np.r_[np.ones(n - 1), 0], "N1": N}


def true_error(arrays, rom, frequency, duration):
    times, (A, B, C, N) = np.linspace(0, duration, 301), arrays.values()

    def rate(t, x):
        return A @ x + (N @ x + B) * np.sin(frequency * t)

    y = C @ solve_ivp(rate, (0, duration), 0 * B, "DOP853", times, rtol=1e-9, atol=1e-15).y
    return np.linalg.norm(rom.simulate(f"sin({frequency}*t)", times)[:, 0] - y) / np.linalg.norm(y)


SLOW = pytest.mark.slow
PUMPED = (1.3, 0.02, 1e-5, 2.2), 2.6, 20
HIDDEN = {
    "pumped": ([1.0], *PUMPED, "auto"),
    "behind slower modes": pytest.param(np.geomspace(0.01, 9, 230), *PUMPED, "auto", marks=SLOW),
    "by full runs": pytest.param([1.0], *PUMPED, "full", marks=SLOW),
    "narrow": pytest.param([1.0], (2.3, 1e-3, 4e-4, 1e-3), 2.3, 120, "auto", marks=SLOW),
}


@pytest.mark.parametrize(("rates", "mode", "frequency", "duration", "check"), HIDDEN.values(), ids=HIDDEN)
def test_a_resonance_that_draws_miss_is_kept(rates, mode, frequency, duration, check):
    arrays = lags_and_mode(rates, *mode)
    with parqb.QBSystem(**arrays) as system:
        result = parqb.reduce(system, error=1e-2, amplitude=1, bandwidth=3, train_time=duration, check=check)
    without = parqb.ReducedModel(
        E=np.eye(len(rates)), A=-np.diag(rates), B=arrays["B"][:-2, None], C=np.ones((1, len(rates)))
    )
    assert true_error(arrays, without, frequency, duration) > 2e-2
    assert result.converged and true_error(arrays, result.rom, frequency, duration) < 1e-2


def test_the_error_of_a_given_order_is_that_of_its_worst_input():
    arrays = lags_and_mode([1.0], 2.3, 1e-3, 1e-2, 1e-3)
    with parqb.QBSystem(**arrays) as system:
        result = parqb.reduce(system, 1, method="balanced", amplitude=1, bandwidth=3, train_time=20)
    error = true_error(arrays, result.rom, 2.3, 20)
    assert 0.98 * error < result.report["estimated_error"] < 2 * error
    assert [row["kind"] for row in result.report["error_by_order"]] == ["balanced", "unseen"]


def test_the_ascent_stays_in_the_range_and_finds_what_no_single_tone_shows():
    inputs = InputRange(np.array([2.0, 0.5]), 3.0, 10.0, np.zeros((0, 2, 2)), parameter=(-1.0, 1.0))
    t, first = inputs.sample_times(10.0), []

    def errors_at(points):
        u = np.array([inputs.at(point).values for point in points])
        assert (abs(u) <= [2 + 1e-12, 0.5 + 1e-12, 1]).all()
        # It takes two tones at once: a constant, and one of frequency 2.
        errors = 1e-3 + abs(u[:, :, 0].mean(axis=1) * (u[:, :, 0] @ np.exp(2j * t))) / len(t)
        first.append(errors.max())
        return errors, np.ones(len(points))

    points = hardest_points(inputs, errors_at, [], 4, np.random.default_rng(0))
    assert errors_at(points)[0].max() > max(0.3, 1.5 * first[0])


def test_the_resonances_are_those_of_sharp_modes_within_the_band():
    inputs, poles = (
        InputRange(np.ones(1), 4.5, 100.0, np.zeros((0, 2, 1))),
        [-0.1 + 3j, -0.01 + 2j, -1 + 1j, -0.5],
    )
    assert resonant_frequencies(inputs, np.array(poles)) == [2, 4, 1, 3, 1.5]
