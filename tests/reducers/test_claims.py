"""What a checked model says of its range, of its outputs and of its failures."""

import numpy as np
import pytest

import parqb
from parqb.reducers.checked import families
from tests.support.dense_systems import integrate_dae

pytestmark = pytest.mark.filterwarnings("error::parqb.ParqbWarning")

RANGE = {"amplitude": 1.0, "bandwidth": 2.0, "train_time": 4.0, "train_steps": 16}
TIMES = np.linspace(0, 4, 21)
LAGS = {"A": -np.diag([1.0, 3, 2e-3]), "H": -0.1 * np.eye(3, 9), "B": [1, 1, 1e-3], "C": np.ones(3)}


@pytest.fixture(autouse=True)
def unfitted(monkeypatch):
    monkeypatch.setattr(families, "_LARGEST_FITTED_ORDER", 0)


def reduced(arrays, **options):
    with parqb.QBSystem(**arrays) as system:
        return parqb.reduce(system, **options)


def test_a_model_keeps_the_length_of_its_runs_and_the_size_of_their_states(tmp_path):
    reduced(LAGS, error=2e-2, **RANGE, output=tmp_path / "rom.h5")
    rom = parqb.load_rom(tmp_path / "rom.h5")
    assert rom.poles()[0].real < -0.5  # It lacks the slow mode, and so seems to have settled.
    x = rom.simulate("-sin(2*t)", TIMES, full_output=True).final_state
    rom.simulate("step(t-1)", TIMES)
    rom.simulate(1, TIMES, x0=x)
    with pytest.warns(parqb.ParqbWarning, match="beyond t = 4"):
        rom.simulate(1, [0, 6])
    with pytest.warns(parqb.ParqbWarning, match="starts elsewhere"):
        rom.simulate(0, TIMES, x0=30 * abs(x))


def test_an_example_stands_for_its_own_sign_and_its_own_jumps():
    pulse = "step(t-1) - step(t-2)"
    rom = reduced(LAGS, error=2e-2, train=[pulse], train_time=4.0).rom
    rom.simulate(pulse, TIMES)
    with pytest.warns(parqb.ParqbWarning, match="u1 reaches -0.5, but was checked from 0 to 1"):
        rom.simulate(f"-0.5*({pulse})", TIMES)
    with pytest.raises(parqb.SolverError, match=r"blew up.*leaves the range.*\|u1\| reaches 500"):
        rom.simulate(-500, TIMES)


def test_an_output_that_a_larger_one_hides_is_named():
    arrays = LAGS | {"A": -np.diag([1.0, 6, 0.2]), "B": np.ones(3), "C": np.diag([1e4, 1, 1])}
    with pytest.warns(parqb.ParqbWarning, match=r"hide errors of \S+ in y[23], \S+ in y[23], each"):
        result = reduced(arrays, error=1e-2, **RANGE)
    y = result.rom.simulate(1, TIMES)[:, 2]
    assert result.converged and abs(y[-1] / (5 * (1 - np.exp(-0.8))) - 1) > 0.1


def test_a_model_that_is_worse_than_none_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(families.QuadraticForm, "abscissa", lambda form: 1.0)
    news = []
    with pytest.raises(parqb.SolverError, match=r"no order gives a useful model.*\(unstable\)"):
        reduced(LAGS, error=1e-2, **RANGE, output=tmp_path / "rom.h5", progress=news.append)
    assert any(line.split()[:2] == ["2", "unstable"] for line in news) and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_double_well_is_called_sensitive_and_not_stiff():
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1], H[2, 0, 0] = -1, 2, 1
    well = {"A": [[0, 1, 0], [1, -0.15, 0], [0, 0, -1]], "H": H, "B": [0, 1, 0], "C": [1, 0, 0]}
    with pytest.warns(parqb.ParqbWarning, match="so sensitive.*between two steady states"):
        reduced(well | {"steady_guess": [1.0, 0, 1]}, error=1e-2, amplitude=1.5, bandwidth=2, train_time=80)


def ring(n):
    """Burgers' equation on a ring, which conserves its mean."""
    i, x = np.arange(n), np.arange(n) / n
    shift, H = np.roll(np.eye(n), 1, axis=1), np.zeros((n, n, n))
    H[i, i, (i + 1) % n], H[i, i, i - 1] = -n / 12, n / 12
    return {
        "E11": np.eye(n),
        "A11": 3e-4 * n**2 * (shift + shift.T - 2 * np.eye(n)),
        "H": H,
        "B1": np.exp(-((12 * (x - 0.3)) ** 2))[:, None],
        "C1": np.eye(n)[4::8],
        "v0": np.exp(-((5 * (x - 0.5)) ** 2)),
    }


@pytest.mark.slow
def test_a_pole_at_zero_does_not_make_accurate_models_fail():
    arrays, times = ring(64), np.linspace(0, 2, 21)
    result = reduced(arrays, error=1e-2, amplitude=0.1, bandwidth=2, train_time=2)
    y = integrate_dae(arrays, lambda t: np.array([0.1 * np.sin(t)]), lambda t: np.zeros(1), times)
    gap = np.linalg.norm(result.rom.simulate("0.1*sin(t)", times) - y) / np.linalg.norm(y - y[0])
    assert result.converged and result.rom.order <= 18 and gap < 1e-2


def test_a_pole_at_zero_leaves_the_range_to_the_user():
    arrays = ring(32) | {"v0": None, "steady_guess": np.full(32, 0.5)}
    with pytest.raises(parqb.InputError, match=r"pole at zero.*`bandwidth` and `train_time`"):
        reduced(arrays, error=1e-2, amplitude=0.1)
