import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import eigvals

from parqb.errors import InputError, SolverError
from parqb.rom.model import ReducedModel
from tests.support.reduced_models import output, random_model, scalar_model, state_derivative

FORMULAS = ["sin(2*t)", "t*exp(-t)"]


def u(t):
    return np.array([np.sin(2 * t), t * np.exp(-t)])


def du(t):
    return np.array([2 * np.cos(2 * t), (1 - t) * np.exp(-t)])


def test_simulation_matches_the_equations_with_every_term():
    model, times = random_model(), np.linspace(0, 2, 401)
    exact = solve_ivp(
        lambda t, x: state_derivative(model, x, u(t)), (0, 2), model.x0, t_eval=times, rtol=1e-11, atol=1e-12
    ).y.T
    assert model.states(u, times, tol=1e-6) == pytest.approx(exact, abs=1e-6)
    y = np.array([output(model, x, u(t), du(t)) for t, x in zip(times, exact, strict=True)])
    assert model.simulate(FORMULAS, times, tol=1e-7) == pytest.approx(y, abs=1e-6)


def test_absent_arrays_are_zero():
    whole = random_model()
    optional = ("H", "N", "Buu", "f", "x0", "y0", "CH", "CN", "D", "Duu", "Ddot")
    zeros = random_model(**{name: 0 * getattr(whole, name) for name in optional})
    bare, times = ReducedModel(E=whole.E, A=whole.A, B=whole.B, C=whole.C), np.linspace(0, 1, 11)
    assert bare.simulate(FORMULAS, times) == pytest.approx(zeros.simulate(FORMULAS, times), abs=1e-13)


@pytest.mark.parametrize("inputs", [1, 2])
def test_array_of_samples_is_an_input(inputs):
    model, times = random_model(inputs=inputs), np.linspace(0, 1, 11)
    samples = np.outer(times, [1, -2][:inputs]).squeeze()
    assert model.simulate(samples, times) == pytest.approx(model.simulate(["t", "-2*t"][:inputs], times))
    with pytest.raises(InputError, match="one row for each of the 11 times"):
        model.simulate(samples[1:], times)


def test_rhs_and_jacobian_for_solve_ivp():
    model, x = random_model(), np.array([0.3, -1.0, 0.5, 2.0])
    assert model.rhs(FORMULAS)(0.7, x) == pytest.approx(state_derivative(model, x, u(0.7)))
    # Central differences are exact for a quadratic.
    columns = [
        state_derivative(model, x + e, u(0.7)) - state_derivative(model, x - e, u(0.7)) for e in np.eye(4)
    ]
    assert model.jacobian(FORMULAS)(0.7, x) == pytest.approx(np.array(columns).T / 2)


@pytest.mark.parametrize("absent", [(), ("H", "CH"), ("H", "N", "Buu", "CH", "CN", "Duu")])
def test_jacobians_by_the_input_and_of_the_outputs(absent):
    whole, x, value = random_model(), np.array([0.3, -1.0, 0.5, 2.0]), u(0.7)
    model = random_model(**dict.fromkeys(absent))
    zeros = random_model(**{name: 0 * getattr(whole, name) for name in absent})

    def differences(function, at):
        return np.array([function(at + e) - function(at - e) for e in np.eye(len(at))]).T / 2

    by_x, by_u = model.output_jacobians(x, value)
    assert by_x == pytest.approx(differences(lambda x: output(zeros, x, value, du(1)), x))
    assert by_u == pytest.approx(differences(lambda u: output(zeros, x, u, du(1)), value))
    rates_by_u = differences(lambda u: state_derivative(zeros, x, u), value)
    assert model.input_jacobian(x, value) == pytest.approx(rates_by_u)
    assert model.input_jacobian([0 * x, x], value)[1] == pytest.approx(rates_by_u)
    assert model.output_jacobians([0 * x, x], value)[0][1] == pytest.approx(by_x)


def test_output_and_velocity_take_one_time_or_many():
    model, x = random_model(), np.random.default_rng(0).standard_normal((5, 4))
    assert model.output(x[0], u(1), du(1)) == pytest.approx(output(model, x[0], u(1), du(1)))
    assert model.output(x)[3] == pytest.approx(output(model, x[3], np.zeros(2), np.zeros(2)))
    assert model.velocity(x, u(1))[2] == pytest.approx(model.v_steady + model.V @ x[2] + model.Omega @ u(1))
    with pytest.raises(InputError, match=r"u has shape \(3,\)"):
        model.output(x, np.ones(3))
    with pytest.raises(InputError, match="no basis V"):
        random_model(V=None).velocity(x)


def test_output_that_overflows_is_a_blow_up():
    with pytest.raises(SolverError, match="output overflowed"):
        scalar_model(x0=1e100, CH=1e200).simulate(0, [0, 1])


def test_poles_and_stability():
    model = random_model()
    poles = model.poles()
    assert np.poly(poles) == pytest.approx(np.poly(eigvals(model.A, model.E)))
    assert poles[0].real == poles.real.max()
    assert model.is_stable()
    assert not random_model(E=-model.E).is_stable()
    assert not scalar_model(A=0.0).is_stable()


def test_transfer_function():
    model = scalar_model(E=2.0, A=-3.0, B=5.0, C=7.0, D=0.5, Ddot=0.25)
    s = np.array([0, 1j, 2 + 3j])
    assert model.transfer_function(s)[:, 0, 0] == pytest.approx(35 / (2 * s + 3) + 0.5 + 0.25 * s)
    assert random_model().transfer_function(1j).shape == (3, 2)
    with pytest.raises(InputError, match="is a pole"):
        model.transfer_function(-1.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((4, 3))}, "A has shape"),
        ({"E": None}, "E is missing"),
        ({"H": np.ones((4, 4, 4))}, "H has shape .* r × r² with r = 4, r² = 16"),
        ({"N": np.ones((3, 4, 4))}, "N has shape .* m = 2"),
        ({"v_steady": np.ones(5)}, "v_steady has shape .* n_v = 6"),
        ({"f": [0, 0, np.inf, 0]}, "f holds NaN or infinity"),
        ({"D": np.ones((3, 2)) * 1j}, "D holds complex"),
        ({"x0": [[1, 2], [3]]}, "x0 is not a rectangular"),
        ({"components": np.full(6, 0.5)}, "components must hold whole numbers"),
        ({"history": {"change": "small"}}, "history"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        random_model(**change)


def test_reduced_models_need_neither_mpi_nor_petsc():
    script = """
import importlib, os, pkgutil, sys
os.environ.pop("PARQB_KERNELS", None)
import parqb, parqb.rom
for module in pkgutil.iter_modules(parqb.rom.__path__, "parqb.rom."):
    if module.name not in ("parqb.rom.pymor", "parqb.rom.casadi"):
        importlib.import_module(module.name)
parqb.load_rom("tests/data/rom-v1.h5").simulate("sin(t)", [0, 0.1])
assert not {"mpi4py", "petsc4py", "slepc4py", "pymor", "numba"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
