"""One model for a range of Reynolds numbers, against a direct integration of the DAE at each."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.optimize import fsolve

import parqb
from tests.support.dense_systems import completed, integrate_dae, random_arrays
from tests.support.launch import run_parqb

DATA = Path(__file__).parents[1] / "data"
TIMES = np.linspace(0, 2, 41)
ARRAYS = random_arrays(seed=7, n_v=20, n_p=3, m=1, terms="H N B2 C2 f", strength=0.1)
VISCOUS = {"A_visc": np.diag(np.diag(ARRAYS["A11"])), "f_visc": 0.5 * ARRAYS["f"][::-1], "reynolds": 100.0}


def true_response(reynolds):
    theta = 100 / reynolds - 1
    arrays = ARRAYS | {
        "A11": ARRAYS["A11"] + theta * VISCOUS["A_visc"],
        "f": ARRAYS["f"] + theta * VISCOUS["f_visc"],
    }
    s = completed(arrays)

    def equations(unknowns):
        v, p = unknowns[:20], unknowns[20:]
        return np.r_[s.A11 @ v + s.H @ v @ v + s.A12 @ p + s.f, s.A21 @ v + s.g]

    steady = fsolve(equations, np.zeros(23), xtol=1e-13)[:20]
    return integrate_dae(arrays, lambda t: np.sin([2 * t]), lambda t: 2 * np.cos([2 * t]), TIMES, steady)


@pytest.fixture(scope="module")
def family():
    with parqb.QBSystem(**ARRAYS, **VISCOUS, reynolds_range=(60, 150)) as system:
        with pytest.raises(parqb.InputError, match="covers Re = 60 to 150"):
            parqb.reduce(system, 4)
        with pytest.raises(parqb.InputError, match="Choose one value"):
            parqb.simulate(system, 0, TIMES)
        return parqb.reduce(system, error=1e-2, amplitude=1, bandwidth=2, train_time=2, train_steps=20).rom


@pytest.mark.ranks
@pytest.mark.parametrize("reynolds", [62, 131])
def test_the_model_finds_each_steady_state_and_response(family, reynolds):
    y, rom = true_response(reynolds), family.at(reynolds)
    assert family.order < 17 and family.inputs == 1 and rom.reynolds_range is None
    assert np.linalg.norm(rom.simulate("sin(2*t)", TIMES) - y) < 1e-2 * np.linalg.norm(y - y[0])


def test_the_model_at_one_value_goes_to_casadi(family):
    pytest.importorskip("casadi")
    rom, x = family.at(131), np.linspace(-1, 1, family.order)
    rates, y = (value.full().ravel() for value in rom.to_casadi()(x, 0.7, -2))
    assert rates == pytest.approx(rom.rhs(0.7)(0.0, x), rel=1e-12, abs=1e-12)
    assert y == pytest.approx(rom.output(x, 0.7, -2), rel=1e-12, abs=1e-12)


def test_a_value_is_needed_and_one_outside_the_range_is_warned_of(family):
    with pytest.raises(parqb.InputError, match="covers Re = 60 to 150"):
        family.simulate(0, TIMES)
    with pytest.warns(parqb.ParqbWarning, match="outside the range"):
        rom = family.at(170)
    with pytest.raises(parqb.InputError, match="one Reynolds number"):
        rom.at(100)


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz"])
def test_a_family_survives_its_file(family, tmp_path, suffix):
    family.save(tmp_path / f"family{suffix}")
    np.testing.assert_array_equal(parqb.load_rom(tmp_path / f"family{suffix}").at(70).A, family.at(70).A)


def test_only_a_family_has_version_2(family, tmp_path):
    for model, version in ((family, 2), (family.at(70), 1)):
        model.save(tmp_path / "model.h5")
        with h5py.File(tmp_path / "model.h5") as file:
            assert file.attrs["version"] == version


def test_a_version_2_file_opens():
    # x' = −x + u + θ (−x + 1) and y = x, so that the steady output is θ / (1 + θ) = 1 − Re / 100.
    rom = parqb.load_rom(DATA / "rom-v2.h5").at(80)
    assert (rom.y0[0], rom.poles()[0]) == pytest.approx((0.2, -1.25))


@pytest.mark.slow
def test_the_commands_take_a_range_and_then_one_value(tmp_path):
    def command(*arguments, **options):
        return run_parqb(*arguments, cwd=tmp_path, **options)

    command("generate", "cavity2d", "--cells", 4, "--reynolds", "50:160", "-o", "flows.h5")
    command(
        "reduce", "flows.h5", "--error", 1e-2, "--amplitude", 2, "--bandwidth", 2, "-o", "rom.h5", ranks=2
    )
    run, outputs = ("--input", "2*sin(t)", "--t-end", 5, "--steps", 50), []
    for model in ("flows.h5", "rom.h5"):
        assert not command("simulate", model, "--reynolds", 113, *run, "-o", "y.csv").stderr
        outputs.append(np.loadtxt(tmp_path / "y.csv", delimiter=",", skiprows=1)[:, 1:])
    assert np.linalg.norm(outputs[0] - outputs[1]) < 1e-2 * np.linalg.norm(outputs[0] - outputs[0][0])
    assert not command("compare", "flows.h5", "rom.h5", "--reynolds", 113, *run, "--estimate").stderr
    assert "--reynolds" in command("simulate", "rom.h5", *run, "-o", "y.csv", status=2).stderr
