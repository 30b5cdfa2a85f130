"""A method from outside the package, and the keywords that choose among the built-in ones."""

import json

import numpy as np
import pytest

import parqb
from parqb.linearised import bases
from parqb.reducers.interface import Reducer
from tests.support.dense_systems import equivalent_ode, random_arrays

pytestmark = pytest.mark.ranks

SHIFT = 2.0


class MomentMatching(Reducer):
    """Interpolates the transfer function and its derivative at one real shift."""

    name = "moments"

    def run(self, job):
        dynamics = job.dynamics
        V = job.farm.solve_block(SHIFT, dynamics.B).real
        W = job.farm.solve_block(SHIFT, dynamics.Ct, transpose=True).real
        outcome = job.project((bases.trial_basis(dynamics, V), bases.test_basis(dynamics, W)))
        outcome.report["shift"] = SHIFT
        return outcome


def test_a_reducer_from_outside_gets_a_model_and_a_report(comm, shared_folder):
    arrays, files = (
        random_arrays(m=3, p=3),
        {"output": shared_folder / "m.h5", "report": shared_folder / "m.json"},
    )
    with parqb.QBSystem(**arrays) as system:
        result = parqb.reduce(
            system, 3, method=MomentMatching(), **files, stability_check=False, discount=1e3
        )
    ode, report = equivalent_ode(arrays), json.loads(files["report"].read_text())
    expected = ode.C @ np.linalg.solve(SHIFT * ode.E - ode.A, ode.B)
    np.testing.assert_allclose(parqb.load_rom(files["output"]).transfer_function(SHIFT), expected, rtol=1e-8)
    assert (report["method"], report["shift"], report["order"], result.iterations) == ("moments", SHIFT, 3, 0)
    assert report["counts"]["solves"] > 0 and report["ranks"] == comm.size


@pytest.mark.filterwarnings("error")
def test_a_keyword_that_the_method_does_not_use_is_named_on_all_ranks(shared_folder):
    options = {"method": "pod", "train": "sin(t)", "train_time": 1.0, "checkpoint": shared_folder / "c.h5"}
    with (
        parqb.QBSystem(**random_arrays()) as system,
        pytest.raises(parqb.ParqbWarning, match="`checkpoint`, `tol`"),
    ):
        parqb.reduce(system, 2, tol=1e-2, **options)
