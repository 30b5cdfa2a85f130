"""The parts of the reference model, each against a direct computation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import parqb
from parqb.checking.batches import Criterion, InputBatch
from parqb.checking.covariances import adjoint_covariance
from parqb.checking.exponential import integrate
from parqb.checking.ranges import InputRange
from parqb.checking.reference.galerkin import GalerkinModel
from parqb.checking.rosenbrock import integrate_stiff
from parqb.checking.runs import simulate_batch
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.projection import project_model
from parqb.parallel.timing import Stopwatch
from parqb.reducers.checked.reducer import least_order
from parqb.rom.quadratic_form import QuadraticForm
from tests.support import systems
from tests.support.dense_systems import random_arrays

TERMS = ("E", "A", "B", "C", "H", "N", "Buu", "CH", "CN", "D", "Duu")


def small_model(order):
    random = np.random.default_rng(order).standard_normal
    shapes = {
        "B": (order, 2),
        "C": (3, order),
        "H": (order, order**2),
        "N": (2, order, order),
        "Buu": (order, 4),
    }
    shapes |= {"CH": (3, order**2), "CN": (2, 3, order), "D": (3, 2), "Duu": (3, 4), "x0": (order,)}
    A = -np.diag(np.geomspace(2, 300, order)) + 0.3 * random((order, order))
    arrays = {name: 0.4 * random(shape) for name, shape in shapes.items()}
    return parqb.ReducedModel(E=np.eye(order) + 0.05 * random((order, order)), A=A, **arrays)


def u(t):
    return np.stack([np.sin(3 * t), np.cos(t)], axis=-1)


@pytest.mark.parametrize("order", [4, 5])
def test_the_exponential_scheme_converges_to_scipys_solution(order):
    model, times = small_model(order), np.linspace(0, 2, 11)
    x = solve_ivp(model.rhs(u), (0, 2), model.x0, "LSODA", times, rtol=1e-11, atol=1e-13).y.T
    form, errors = QuadraticForm.of(model), []
    for stride in (32, 64):
        found = integrate(
            form, form.x0[None], u(np.linspace(0, 2, 20 * stride + 1))[None], 0.2 / stride, stride
        )
        errors.append(abs(found[0] - x).max())
    assert errors[1] < min(1e-6, errors[0] / 8)
    inputs = u(np.linspace(0, 2, 20 * 64 + 1))[None]
    rough = integrate(form, form.x0[None], inputs, 0.2 / 64, 64, single_precision=True)
    assert 0 < abs(rough - found).max() < 1e-6
    z = np.column_stack([x, u(times), np.ones(11)])
    for same in (form, QuadraticForm.of(form.as_model(model))):
        np.testing.assert_allclose(same.output_changes(z), model.output(x, u(times)), atol=1e-12)
        np.testing.assert_allclose(same.jacobians(z)[3], model.jacobian(u)(times[3], x[3]), atol=1e-10)


def test_implicit_steps_follow_a_stiff_quadratic_term_and_end_a_blow_up():
    H = np.zeros((2, 2, 2))
    H[0, 0, 0], H[1, 0, 1] = 1, -1e6
    model = parqb.ReducedModel(
        E=np.eye(2), A=[[-2, 0], [1e6, -1]], B=np.eye(2), C=np.eye(2), H=H.reshape(2, 4)
    )
    times, samples = np.linspace(0, 2, 11), 0.6 + 0.4 * u(np.linspace(0, 2, 2001))
    x = solve_ivp(
        model.rhs(lambda t: 0.6 + 0.4 * u(t)), (0, 2), [0, 0], "LSODA", times, rtol=1e-9, atol=1e-11
    )
    # Under u = 5, x₁ = 1 + 2 tan(2 t − atan ½) ends at t = 1.02.
    inputs, form = np.array([samples, 5 + 0 * samples]), QuadraticForm.of(model)
    for tolerance in (1e-3, 1e-5):
        found = integrate_stiff(form, np.zeros((2, 2)), inputs, 0.2, 200, tolerance)
        assert abs(found[0] - x.y.T).max() < 3 * tolerance
    assert np.isfinite(found[1, :6]).all() and np.isnan(found[1, 6:]).all()


@pytest.mark.ranks
def test_the_adjoint_covariance_of_a_linear_model_is_its_gramian(comm):
    model = replace(small_model(4), **dict.fromkeys(("H", "N", "Buu", "CH", "CN", "Duu")))
    form, inputs = QuadraticForm.of(model), InputRange(np.ones(2), 0.1, 4.0, np.zeros((0, 2, 2)))
    runs = InputBatch(comm, inputs, 0, [0, 1, 2], 48, Criterion())
    found = adjoint_covariance(form, simulate_batch(runs, form, 1)) / 3
    gramian = solve_continuous_lyapunov(form.A.T, -model.C.T @ model.C)
    # The mean over time includes the run's end, where the covariance starts from zero.
    assert np.linalg.norm(found - gramian) < 0.1 * np.linalg.norm(gramian)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["general", "element form", "single precision"])
def test_bordering_gives_the_projection_and_its_residual_is_orthogonal(kind):
    made = (
        systems.from_arrays(**random_arrays(terms="H N B2 C2 f"))
        if kind == "general"
        else systems.cavity(3, 2)
    )
    tolerance = 1e-5 if "single" in kind else 1e-11
    with made as system, Dynamics(system) as dynamics:
        galerkin = GalerkinModel(dynamics, Stopwatch(), 6, single_precision="single" in kind)
        for seed, count in enumerate((1, 3, 2)):
            galerkin.append(galerkin.new_directions(system.velocity.probe(seed, 4), count))
        for size in (4, 6):
            found = galerkin.model(size)
            expected = project_model(dynamics, tuple(basis[:, :size] for basis in galerkin.bases), size)[0]
            for name in TERMS:
                if (term := getattr(expected, name)) is not None:
                    assert abs(getattr(found, name) - term).max() < tolerance * abs(term).max(), name
        z = np.column_stack([np.random.default_rng(0).standard_normal((3, 6 + system.inputs)), np.ones(3)])
        residuals = galerkin.residuals(z[:, :6].T, QuadraticForm.of(found).slopes(z).T, z[:, 6:-1].T)
        tested = system.velocity.inner(galerkin.bases[1], residuals)
        assert abs(tested).max() < 100 * tolerance * system.velocity.norm(residuals)


@pytest.mark.parametrize("inputs", [1, 3])
def test_draws_stay_in_their_range_and_reach_its_limits(inputs):
    amplitude = np.array([2.0, 0.5, 30.0])[:inputs]
    drawn = InputRange(amplitude, 6.0, 10.0, np.zeros((0, 2, inputs)))
    values = np.array([drawn.draw(7, number).values for number in range(120)]) / amplitude
    peaks, slopes = abs(values).max(axis=(1, 2)), abs(np.diff(values, axis=1)) * values.shape[1] / 10
    assert peaks.max() <= 1 and np.median(peaks) > 0.99 and peaks.min() < 0.02
    assert 5.9 < np.quantile(slopes.max(axis=(1, 2)), 0.97) < 7.5


def test_the_search_finds_an_order_between_its_rungs():
    errors = least_order(lambda order: 1 / order + (order == 34), 1 / 33.5, 100)
    assert min(order for order, error in errors.items() if error <= 1 / 33.5) == 35
    assert len(errors) < 35
