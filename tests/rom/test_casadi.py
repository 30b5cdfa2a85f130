import sys
from dataclasses import replace

import numpy as np
import pytest

import parqb
from tests.support.dense_systems import random_arrays
from tests.support.reduced_models import output, random_model, scalar_model, state_derivative

casadi = pytest.importorskip("casadi")

X, U, DU = np.array([0.3, -1.0, 0.5, 2.0]), np.array([0.7, -0.4]), np.array([2.0, 3.0])


def assert_agrees(model):
    x = np.resize(X, model.order)
    rates, y = (value.full().ravel() for value in model.to_casadi()(x, U, DU))
    assert rates == pytest.approx(model.rhs(U)(0.0, x), rel=1e-12, abs=1e-12)
    assert y == pytest.approx(model.output(x, U, DU), rel=1e-12, abs=1e-12)


def test_every_term_and_the_names():
    model = random_model(input_names=["left", "right"])
    function = model.to_casadi()
    found = function(x=X, u=U, du=DU)
    assert found["dx"].full().ravel() == pytest.approx(state_derivative(model, X, U), rel=1e-12)
    assert found["y"].full().ravel() == pytest.approx(output(model, X, U, DU), rel=1e-12)
    assert (function.input_names, function.output_names) == (("left", "right"), ("y1", "y2", "y3"))


def test_models_that_lack_terms():
    whole = random_model()
    assert_agrees(replace(whole, H=None, CH=None))
    assert_agrees(parqb.ReducedModel(E=whole.E, A=whole.A, B=whole.B, C=0 * whole.C))


def test_a_range_of_reynolds_numbers_needs_a_value():
    whole = random_model()
    family = replace(whole, reynolds=[100, 50, 200], A_visc=0.1 * whole.A, f_visc=whole.f, C_visc=whole.C)
    with pytest.raises(parqb.InputError, match=r"covers Re = 50 to 200.*method at"):
        family.to_casadi()
    assert_agrees(family.at(70))


def test_a_model_reduced_from_a_system_with_every_term():
    arrays = random_arrays(n_v=10, n_p=2, terms="H N B2 C2 v0 f", strength=0.1)
    with parqb.QBSystem(**arrays) as system:
        model = parqb.dense_model(system)
    assert model.x0.any() and model.Ddot.any() and model.N.any()
    assert_agrees(model)


def test_its_derivatives_are_the_models():
    model, x, u = random_model(), casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    rates, y = model.to_casadi()(x, u, DU)
    derivatives = casadi.Function("d", [x, u], [casadi.jacobian(f, by) for f in (rates, y) for by in (x, u)])
    expected = model.jacobian(U)(0.0, X), model.input_jacobian(X, U), *model.output_jacobians(X, U)
    for found, exact in zip(derivatives(X, U), expected, strict=True):
        assert found.full() == pytest.approx(exact, abs=1e-12)


def test_an_optimiser_finds_the_input_that_holds_an_output():
    problem = casadi.Opti()
    x, u = problem.variable(), problem.variable()
    rate, y = scalar_model(A=-2.0, H=-1.0, C=4.0).to_casadi()(x, u, 0)
    problem.minimize((y - 4) ** 2)
    problem.subject_to(rate == 0)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert problem.solve().value(u) == pytest.approx(3)


def test_without_casadi_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    monkeypatch.delitem(sys.modules, "parqb.rom.casadi", raising=False)
    with pytest.raises(parqb.ParqbError, match="pip install casadi"):
        random_model().to_casadi()
