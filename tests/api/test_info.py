import numpy as np
import pytest
from scipy.sparse import identity

import parqb
from parqb.api.info import dense_model, eigenvalues
from tests.support.dense_systems import completed, integrate_dae, random_arrays

pytestmark = pytest.mark.ranks


def test_the_dense_model_has_the_response_of_the_dae():
    arrays, times = random_arrays(terms="H N B2 C2 v0"), np.linspace(0, 0.5, 101)
    rates = np.array([1.0, 2.0])
    with parqb.QBSystem(**arrays) as system:
        model = dense_model(system)
        np.testing.assert_allclose(eigenvalues(system, 12), model.poles())
    expected = integrate_dae(arrays, lambda t: np.sin(rates * t), lambda t: rates * np.cos(rates * t), times)
    np.testing.assert_allclose(model.simulate(["sin(t)", "sin(2*t)"], times), expected, atol=1e-3)


def test_requests_beyond_the_limits_are_refused():
    with parqb.QBSystem(A=-identity(4000), B=np.ones((4000, 1)), C=np.ones((1, 4000))) as system:
        with pytest.raises(parqb.InputError, match="4000 states"):
            dense_model(system)
        with pytest.raises(parqb.InputError, match="`count`"):
            eigenvalues(system, 3000)


@pytest.mark.parametrize(("m", "p"), [(2, 3), (3, 1)])
def test_the_frequency_response_is_that_of_the_whole_pencil(m, p):
    arrays = random_arrays(m=m, p=p, terms="B2 C2")
    s = completed(arrays)
    pencil = np.block([[2.5j * s.E11 - s.A11, -s.A12], [-s.A21, np.zeros((4, 4))]])
    expected = np.hstack([s.C1, s.C2]) @ np.linalg.solve(pencil, np.vstack([s.B1, s.B2]))
    D = np.arange(p * m, dtype=float).reshape(p, m)
    with parqb.QBSystem(**arrays, D=D) as system:
        np.testing.assert_allclose(parqb.frequency_response(system, [1, 2.5])[1], expected + D, rtol=1e-9)
        assert parqb.frequency_response(system, 2.5).shape == (p, m)
        with pytest.raises(parqb.InputError, match="`frequencies`"):
            parqb.frequency_response(system, [2.5j])
