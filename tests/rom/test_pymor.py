from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parqb.errors import InputError, ParqbWarning
from tests.support.launch import run_python
from tests.support.reduced_models import random_model

# Not imported here: under mpiexec that would start pyMOR's event loop while tests are collected.
pytestmark = pytest.mark.skipif(find_spec("pymor") is None, reason="pyMOR is not installed")

INPUT = "[sin(2*t[0]), t[0]*exp(-t[0])]"
FORMULAS = ["sin(2*t)", "t*exp(-t)"]


def test_linear_part_has_the_same_transfer_function():
    model = random_model(Ddot=None)
    assert model.to_pymor_lti().transfer_function.eval_tf(2j) == pytest.approx(model.transfer_function(2j))


def test_linear_part_says_what_it_leaves_out():
    with pytest.warns(ParqbWarning, match="Ddot"):
        random_model().to_pymor_lti()


@pytest.mark.parametrize(("theirs", "ours"), [(INPUT, FORMULAS), ([0.5, -1.0], [0.5, -1.0])])
def test_whole_model_matches_simulate(theirs, ours):
    model, times = random_model(), np.linspace(0, 2, 21)
    results = model.to_pymor(t_end=2, steps=20).compute(solution=True, output=True, input=theirs)
    assert_allclose(results["solution"].to_numpy().T, model.states(ours, times, fixed_steps=True), atol=1e-9)
    assert_allclose(results["output"].T, model.simulate(ours, times, fixed_steps=True), atol=1e-6)


def test_fewer_values_than_steps():
    model = random_model()
    y = model.to_pymor(steps=20).with_(num_values=5).output(input=INPUT)
    assert_allclose(y.T, model.simulate(FORMULAS, np.linspace(0, 1, 21), fixed_steps=True)[::5], atol=1e-6)


def test_pymors_own_time_stepper_solves_it():
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper

    model = random_model()
    exported = model.to_pymor(t_end=0.2).with_(time_stepper=ImplicitEulerTimeStepper(20))
    assert_allclose(
        exported.output(input=INPUT).T, model.simulate(FORMULAS, np.linspace(0, 0.2, 21)), atol=0.03
    )


def test_bad_time_grid_is_refused():
    with pytest.raises(InputError, match="steps = 0"):
        random_model().to_pymor(steps=0)


def test_under_mpiexec_the_export_refuses_rather_than_hangs():
    done = run_python("-c", "import parqb.rom.pymor", ranks=2)
    assert done.returncode and "event loop" in done.stderr
