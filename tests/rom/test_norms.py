from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from parqb.analysis.summary import model_facts
from parqb.errors import InputError, SolverError
from parqb.rom.model import ReducedModel
from parqb.rom.norms import h2_norm, truncated_gramians, truncated_h2_distance, truncated_h2_norm
from tests.support import units
from tests.support.reduced_models import random_model, scalar_model


def standard_form(model):
    """The model with E = I, a symmetric H, and Buu among the inputs."""
    r, inverse = model.order, np.linalg.inv(model.E)
    H = (inverse @ model.H).reshape(r, r, r)
    return SimpleNamespace(
        E=None,
        A=inverse @ model.A,
        B=inverse @ np.hstack([model.B, model.Buu]),
        C=model.C,
        H=((H + H.transpose(0, 2, 1)) / 2).reshape(r, r * r),
        N=[inverse @ N_k for N_k in model.N] + [np.zeros((r, r))] * model.inputs**2,
    )


def lyapunov(A, source):
    identity = np.eye(len(A))
    return np.linalg.solve(np.kron(A, identity) + np.kron(identity, A), -source.ravel()).reshape(A.shape)


def next_gramian(system, P):
    source = system.B @ system.B.T + system.H @ np.kron(P, P) @ system.H.T
    return lyapunov(system.A, source + sum(N_k @ P @ N_k.T for N_k in system.N))


def kronecker_norm(system, iterations=2):
    P = np.zeros_like(system.A)
    for _ in range(iterations):
        P = next_gramian(system, P)
    return np.sqrt(np.trace(system.C @ P @ system.C.T))


def test_truncated_norm_is_the_integral_of_three_kernels():
    model = random_model(order=3, inputs=1)
    system = standard_form(model)
    nodes, weights = np.polynomial.laguerre.laggauss(30)
    flows = [np.sqrt(w * np.exp(t) / 4) * expm(system.A * t / 4) for t, w in zip(nodes, weights, strict=True)]
    first = np.hstack([flow @ system.B for flow in flows])
    driven = np.hstack([system.B, system.N[0] @ first, system.H @ np.kron(first, first)])
    integral = sum(np.sum((system.C @ flow @ driven) ** 2) for flow in flows)
    assert truncated_h2_norm(model) == pytest.approx(np.sqrt(integral), rel=1e-8)


def test_both_trace_formulas_agree():
    model = random_model(order=6)
    P, Q = truncated_gramians(model)
    B, square = np.hstack([model.B, model.Buu]), truncated_h2_norm(model) ** 2
    assert np.trace(model.C @ P @ model.C.T) == pytest.approx(square, rel=1e-12)
    assert np.trace(B.T @ Q @ B) == pytest.approx(square, rel=1e-12)


def test_gramians_solve_their_equations():
    model = random_model()
    system = standard_form(model)
    P1, Q1 = lyapunov(system.A, system.B @ system.B.T), lyapunov(system.A.T, system.C.T @ system.C)
    H2 = system.H.reshape(4, 4, 4).transpose(2, 1, 0).reshape(4, 16)
    source = system.C.T @ system.C + H2 @ np.kron(P1, Q1) @ H2.T + sum(N_k.T @ Q1 @ N_k for N_k in system.N)
    P, Q = truncated_gramians(model)
    np.testing.assert_allclose(P, next_gramian(system, P1), atol=1e-12)
    np.testing.assert_allclose(model.E.T @ Q @ model.E, lyapunov(system.A.T, source), atol=1e-12)


def test_low_rank_gramian_and_symmetric_shortcut_lose_nothing():
    system = standard_form(random_model(order=25, inputs=1))
    assert np.linalg.matrix_rank(lyapunov(system.A, system.B @ system.B.T)) < 20
    assert truncated_h2_norm(system, assume_symmetric=True) == pytest.approx(
        kronecker_norm(system), rel=1e-12
    )


def test_distance_is_the_norm_of_the_error_system():
    models = random_model(order=5), random_model(order=3, seed=1)
    a, b = map(standard_form, models)
    H = np.zeros((8, 8, 8))
    H[:5, :5, :5], H[5:, 5:, 5:] = a.H.reshape(5, 5, 5), b.H.reshape(3, 3, 3)
    error = SimpleNamespace(
        A=block_diag(a.A, b.A),
        B=np.vstack([a.B, b.B]),
        C=np.hstack([a.C, -b.C]),
        H=H.reshape(8, 64),
        N=[block_diag(*pair) for pair in zip(a.N, b.N, strict=True)],
    )
    assert truncated_h2_distance(*models) == pytest.approx(kronecker_norm(error), rel=1e-11)


def test_distance_ignores_the_coordinates():
    a = random_model()
    T = 1e6 * np.random.default_rng(2).standard_normal((4, 4))
    b = replace(a, E=a.E @ T, A=a.A @ T, C=a.C @ T, H=a.H @ np.kron(T, T), N=a.N @ T)
    assert truncated_h2_distance(a, b) < 1e-6 * truncated_h2_norm(a)


def test_distance_takes_absent_terms_as_zero():
    a = random_model()
    absent, zero = replace(a, H=None, N=None, Buu=None), replace(a, H=0 * a.H, N=0 * a.N, Buu=0 * a.Buu)
    assert truncated_h2_distance(a, absent) == pytest.approx(truncated_h2_distance(zero, a))
    assert truncated_h2_distance(a, replace(a, B=0 * a.B, Buu=None)) == pytest.approx(truncated_h2_norm(a))
    with pytest.raises(InputError, match="same inputs and outputs"):
        truncated_h2_distance(a, random_model(inputs=1))


def test_full_norm():
    model = random_model()
    assert h2_norm(model) == pytest.approx(kronecker_norm(standard_form(model), 60), rel=1e-11)
    # −2 P + 0.81 P² + 1 = 0, and the norm belongs to the smaller root.
    assert h2_norm(scalar_model(A=-1.0, H=0.9)) ** 2 == pytest.approx((1 - np.sqrt(0.19)) / 0.81)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", [{"H": [[1.01]]}, {"N": [[[1.5]]]}])
def test_full_norm_that_does_not_exist(terms):
    with pytest.raises(SolverError, match="does not exist"):
        h2_norm(replace(scalar_model(A=-1.0), **terms))


@pytest.mark.parametrize("norm", [truncated_gramians, truncated_h2_norm, h2_norm])
def test_unstable_model_is_refused(norm):
    with pytest.raises(InputError, match=r"unstable .* 0\.25"):
        norm(scalar_model(A=0.5, E=2.0))


@pytest.mark.parametrize(
    "case", [units.companion(14, 3.0, 2e5), units.driven_rod(12, 1e14, False), units.beam(8)]
)
def test_a_model_in_badly_scaled_coordinates_gets_its_poles_and_norm(case):
    arrays, norm, rightmost = case
    arrays = units.in_other_units(arrays, 0)[0]
    facts = model_facts(ReducedModel(**{name[0]: array for name, array in arrays.items()}), 1, None)
    assert facts["stable"] and facts["eigenvalues"][0][0] == pytest.approx(rightmost, rel=1e-5)
    assert facts["h2_norm"] == pytest.approx(norm, rel=1e-5)


def test_norms_and_gramians_follow_the_units_of_a_passive_part():
    plain, other = (
        ReducedModel(E=np.eye(11), **{name[0]: array for name, array in units.tracer(unit).items()})
        for unit in (1.0, 1e-12)
    )
    assert truncated_h2_norm(other) == pytest.approx(truncated_h2_norm(plain), rel=1e-9)
    S = np.repeat([1, 1e-12], [4, 7])
    (P, Q), expected = truncated_gramians(other), truncated_gramians(plain)
    np.testing.assert_allclose(P.diagonal() * S**2, expected.P.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(Q.diagonal() / S**2, expected.Q.diagonal(), rtol=1e-8)


def test_gramians_of_slow_poles_beside_a_very_fast_one():
    A = np.array([[-1e-3, 2e-3, 0], [-2e-3, -2e-3, 0], [0, 0, -1e14]])
    B, C = np.array([[1.0], [2.0], [0.0]]), np.array([[1.0, -3.0, 0.0]])
    P, Q = truncated_gramians(ReducedModel(E=np.eye(3), A=A, B=B, C=C))
    np.testing.assert_allclose(A @ P + P @ A.T, -B @ B.T, atol=1e-10)
    np.testing.assert_allclose(A.T @ Q + Q @ A, -C.T @ C, atol=1e-10)
