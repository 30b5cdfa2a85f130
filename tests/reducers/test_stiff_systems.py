"""Lifted systems, whose quadratic terms are stiff and whose projections blow up easily."""

import numpy as np
import pytest

import parqb
from tests.support.lifted_systems import chafee_infante, fitzhugh_nagumo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the flow oscillates by itself")]


def error_of_checked_model(benchmark, example, u, duration, **options):
    with parqb.QBSystem(**benchmark.arrays) as system:
        result = parqb.reduce(system, error=1e-2, train=[example], train_time=duration, **options)
    assert result.converged and result.rom.order <= 25
    y = benchmark.response(u, times := np.linspace(0, duration, 201))
    return np.linalg.norm(result.rom.simulate(u, times) - y) / np.linalg.norm(y - y[0])


@pytest.mark.parametrize(("size", "check"), [(200, "auto"), (100, "full")])
def test_a_cubic_reaction_with_a_jump_on_its_boundary(size, check):
    def u(t):
        return 0.4 * (1 + np.cos(2.7 * t))

    duration = 2 if check == "auto" else 0.5
    assert error_of_checked_model(chafee_infante(size), "(1+cos(3*t))/2", u, duration, check=check) < 1e-2


def test_a_nerve_that_starts_far_from_its_unstable_steady_state():
    def u(t):
        return 3e4 * (0.9 * t) ** 3 * np.exp(-13.5 * t)

    assert error_of_checked_model(fitzhugh_nagumo(50), "5e4*t^3*exp(-15*t)", u, 2) < 1e-2
