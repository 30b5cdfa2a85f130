from collections import Counter

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

from parqb.errors import InputError, SolverError
from parqb.stepping.esdirk import NODES, TABLEAU, integrate
from tests.support.reduced_models import scalar_model

pytestmark = pytest.mark.filterwarnings("error")


class Flow:
    """E x' = A x + H (x ⊗ x) + b sin 2t + A12 p, 0 = A21 x, with a large pressure left in `rhs`."""

    def __init__(self, constraints=3, amplitude=1.0, pressure=10.0, solve_error=0.0):
        n = 10
        self.normal = normal = np.random.default_rng(1).standard_normal
        self.E = np.eye(n) + 0.05 * normal((n, n))
        self.A = 0.3 * normal((n, n)) - np.diag(np.geomspace(2, 30, n))
        self.H, self.b = 0.3 * normal((n, n, n)), amplitude * normal(n)
        self.A12 = normal((n, constraints))
        self.A21 = self.A12.T + 0.1 * normal((constraints, n))
        self.gradient = pressure * self.A12.sum(axis=1)
        self.right = null_space(self.A21) if constraints else np.eye(n)
        self.left = null_space(self.A12.T) if constraints else np.eye(n)
        self.solve_error = solve_error
        self.J, self.calls, self.shifts = self.A, Counter(), set()

    def mass(self, x):
        return self.E @ x

    def rhs(self, t, x):
        self.calls["rhs"] += 1
        return self.A @ x + self.H @ x @ x + self.b * np.sin(2 * t) + self.gradient * np.cos(t)

    def linearise(self, t, x):
        self.calls["linearise"] += 1
        self.J = self.A + self.H @ x + x @ self.H

    def solve(self, shift, residual, accuracy):
        self.calls["solve"] += 1
        self.shifts.add(shift)
        matrix = self.left.T @ (shift * self.E - self.J) @ self.right
        z = np.linalg.solve(matrix, self.left.T @ residual)
        return self.right @ (z * (1 + self.solve_error * self.normal(len(z))))

    def norm(self, x):
        return np.linalg.norm(x)

    def run(self, times, **options):
        return np.array(list(integrate(self, np.zeros(10), times, **options)))

    def reference(self, times):
        projector = np.linalg.solve(self.left.T @ self.E @ self.right, self.left.T)
        z = solve_ivp(
            lambda t, z: projector @ self.rhs(t, self.right @ z),
            (times[0], times[-1]),
            np.zeros(len(projector)),
            "DOP853",
            t_eval=times,
            rtol=1e-13,
            atol=1e-15,
        ).y
        return z.T @ self.right.T


def relative_error(x, reference):
    return np.abs(x - reference).max() / np.abs(reference).max()


def test_tableau_has_order_three_and_stage_order_two():
    b, c = TABLEAU[-1], NODES
    assert [b.sum(), b @ c, b @ c**2, b @ TABLEAU @ c] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 6], abs=1e-14)
    assert TABLEAU.sum(axis=1) == pytest.approx(c, abs=1e-14)
    assert TABLEAU @ c == pytest.approx(c**2 / 2, abs=1e-14)


def test_tableau_is_l_stable():
    def amplification(z):
        return abs(np.linalg.solve(np.eye(4) - z * TABLEAU, np.ones(4))[-1])

    assert max(amplification(1j * w) for w in np.geomspace(1e-2, 1e4, 100)) <= 1 + 1e-12
    assert amplification(-1e8) < 1e-7


@pytest.mark.parametrize("constraints", [0, 3])
def test_error_is_third_order_down_to_1e_9(constraints):
    exact = Flow(constraints).reference(np.array([0, 1.0]))[-1]
    errors = np.array(
        [relative_error(Flow(constraints).run(np.linspace(0, 1, n + 1))[-1], exact) for n in (80, 240, 720)]
    )
    assert np.log(errors[:-1] / errors[1:]) / np.log(3) == pytest.approx([3, 3], abs=0.25)
    assert errors[-1] < 2e-9


def test_uneven_steps():
    times = np.concatenate([[0], np.cumsum(np.random.default_rng(0).uniform(1e-5, 0.02, 150))])
    assert relative_error(Flow().run(times), Flow().reference(times)) < 2e-5


def test_smooth_run_is_cheap():
    flow = Flow()
    flow.run(np.linspace(0.3, 10.3, 1001))
    assert flow.calls["rhs"] <= flow.calls["solve"] < 1.6 * 3 * 1000
    assert flow.calls["linearise"] <= 8
    assert len(flow.shifts) == 1


@pytest.mark.parametrize("steps", [100, 500])
def test_extrapolation_does_not_leave_the_constraint(steps):
    flow = Flow()
    x = flow.run(np.linspace(0, 10, steps + 1))
    assert np.abs(x @ flow.A21.T).max() < 2e-10 * np.abs(x).max()


def test_inexact_solves_give_the_same_solution():
    times = np.linspace(0, 2, 101)
    assert relative_error(Flow(solve_error=1e-3).run(times), Flow().run(times)) < 1e-8


def test_tolerance_below_rounding_error_is_no_blow_up():
    times = np.linspace(0, 1, 11)
    noisy = Flow(pressure=0.0)
    exact_rhs = noisy.rhs
    noisy.rhs = lambda t, x: exact_rhs(t, x) + 1e-9 * np.linalg.norm(x) * noisy.normal(10)
    assert relative_error(noisy.run(times, tolerance=1e-14), Flow().run(times)) < 1e-8
    assert len(noisy.shifts) == 1


def test_strong_input_refreshes_the_jacobian():
    flow, times = Flow(amplitude=30.0), np.linspace(0, 1, 41)
    flow.H = flow.H - flow.H.transpose(1, 0, 2)  # conserves energy, as convection does
    assert relative_error(flow.run(times), flow.reference(times)) < 1e-3
    assert 0 < flow.calls["linearise"] < 40


@pytest.mark.parametrize("amplitude", [1e-12, 1e-100])
def test_tiny_inputs_keep_their_relative_accuracy(amplitude):
    times = np.linspace(0, 1, 21)
    linear = Flow(pressure=0.0)
    linear.H *= 0
    x = Flow(amplitude=amplitude, pressure=0.0).run(times)
    assert relative_error(x / amplitude, linear.run(times)) < 1e-9


@pytest.mark.parametrize("pressure", [0.0, 10.0])
def test_flow_at_rest_stays_at_rest(pressure):
    flow = Flow(amplitude=0.0, pressure=pressure)
    assert np.abs(flow.run(np.linspace(0, 1, 101))).max() < 1e-13
    assert len(flow.shifts) == 1


def test_very_stiff_decay_needs_no_small_steps():
    times = np.linspace(0, 1, 11)
    y = scalar_model(A=-1e9, B=1e9, x0=5.0).simulate("cos(t)", times, fixed_steps=True)
    assert y[1:, 0] == pytest.approx(np.cos(times[1:]), abs=1e-6)


def test_step_that_newton_cannot_take_is_halved():
    # x' = u − x² tends to √u, and the first stage of a whole step starts far outside Newton's reach.
    y = scalar_model(H=-1.0).simulate(1e6, np.linspace(0, 10, 11), fixed_steps=True)
    assert y[3:, 0] == pytest.approx(1e3, rel=1e-6)


def test_jump_in_the_input():
    times = np.linspace(0, 2, 201)
    y = scalar_model(A=-1.0, H=-1.0).simulate(lambda t: 2.0 * (t > 1.003), times, fixed_steps=True)
    decay = np.exp(-3 * np.maximum(times - 1.003, 0))
    assert y[:, 0] == pytest.approx(2 * (1 - decay) / (2 + decay), abs=1e-2)


@pytest.mark.parametrize("options", [{"fixed_steps": True}, {"tol": 1e-3}])
@pytest.mark.parametrize("steps", [1, 3, 200])
@pytest.mark.parametrize(
    ("terms", "u", "t_end", "singularity"),
    [
        ({"x0": 1.0}, 0, 2, 1.0),
        ({}, 1, 4, np.pi / 2),
        # A long L-stable step would settle on the unstable equilibrium x = 1.
        ({"A": -1.0, "x0": 1.1}, 0, 300, np.log(11)),
    ],
)
def test_finite_time_singularity_is_reported(terms, u, t_end, singularity, steps, options):
    with pytest.raises(SolverError, match=r"reduced model blew up at t = .*`train`.*`input_scale`") as caught:
        scalar_model(H=1.0, **terms).simulate(u, np.linspace(0, t_end, steps + 1), **options)
    assert float(str(caught.value).split("t = ")[1].split(":")[0]) == pytest.approx(singularity, rel=0.1)


def test_exponential_growth_is_a_blow_up_only_near_overflow():
    model = scalar_model(A=1.0, x0=1.0)
    assert np.log(model.simulate(0, np.linspace(0, 300, 601), fixed_steps=True)[-1, 0]) == pytest.approx(
        300, rel=0.01
    )
    with pytest.raises(SolverError, match="grew beyond"):
        model.simulate(0, np.linspace(0, 1000, 11), fixed_steps=True)


@pytest.mark.parametrize("times", [[], [[0, 1]], [0, 1, 1], [1, 0], [0, np.nan], [0, 1j], "soon", 3.0])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError, match="times"):
        scalar_model().simulate(0, times)
