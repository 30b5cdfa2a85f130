import numpy as np
import pytest

from parqb.errors import ParqbWarning
from tests.support.reduced_models import random_model

control = pytest.importorskip("control")


def test_the_linear_part_has_the_same_transfer_function():
    model = random_model(Ddot=None)
    assert model.to_control_lti()(1 + 2j) == pytest.approx(model.transfer_function(1 + 2j))


def test_the_whole_model_responds_as_in_simulate():
    model, times = random_model(Ddot=None), np.linspace(0, 1, 6)
    u = np.column_stack([times, 1 - 2 * times])
    response = control.input_output_response(
        model.to_control(), times, u.T, model.x0, solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-11}
    )
    assert pytest.approx(model.simulate(u, times), abs=1e-4) == response.outputs.T


@pytest.mark.parametrize("export", ["to_control", "to_control_lti"])
def test_leaving_out_the_input_s_derivative_is_said(export):
    with pytest.warns(ParqbWarning, match="Ddot is left out"):
        getattr(random_model(), export)()
