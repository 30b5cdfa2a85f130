import numpy as np
import pytest

from parqb.linearised.structure import pencil_of
from parqb.parallel.matrices import multiply
from parqb.parallel.timing import Stopwatch
from parqb.solvers.farm import Farm
from parqb.solvers.plan import plan_farm
from tests.support import systems
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.ranks

ARRAYS = random_arrays(seed=2, n_v=20, n_p=3, terms="")


@pytest.fixture(scope="module")
def system():
    with systems.from_arrays(**ARRAYS) as system:
        yield system


@pytest.fixture(scope="module", params=["one group", "a group for each rank"])
def farm(system, request):
    pencil = pencil_of(system, system.A11)
    groups = 1 if request.param == "one group" else system.comm.size
    with Farm(pencil, plan_farm(pencil, 4, 0, solver="direct", groups=groups), Stopwatch()) as farm:
        yield farm


def dense_solve(shift, column, transpose):
    K = np.block([[shift * ARRAYS["E11"] - ARRAYS["A11"], -ARRAYS["A12"]], [ARRAYS["A21"], np.zeros((3, 3))]])
    return np.linalg.solve(K.T if transpose else K, np.r_[column, 0, 0, 0])[:20]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    ("shifts", "columns"),
    [(2.0, 1), (2.0, 11), (1 + 3j, 5), ([0.5, 1 + 3j, 0.5, 7.0, 1 - 3j, 1 + 3j], 6), (2.0, 0)],
    ids=["idle groups", "one real shift", "one complex shift", "several shifts", "no column"],
)
def test_a_block_is_solved_column_by_column(system, farm, shifts, columns, transpose):
    rng, each = np.random.default_rng(0), np.broadcast_to(shifts, columns)
    block = rng.standard_normal((20, columns))
    if np.iscomplexobj(each):
        block = block + 1j * rng.standard_normal((20, columns))
    found = farm.solve_block(shifts, block[system.velocity.own], transpose=transpose)
    expected = [dense_solve(shift, column, transpose) for shift, column in zip(each, block.T, strict=True)]
    np.testing.assert_allclose(found, np.reshape(expected, (columns, 20)).T[system.velocity.own], atol=1e-11)


def test_a_shift_is_set_up_once_in_each_group_that_gets_it(system, farm):
    before = farm.counts()["set_ups"]
    for transpose in (False, True):
        farm.solve_block(3.25, system.velocity.probe(0, 16), transpose=transpose)
    assert farm.counts()["set_ups"] - before == farm.plan.groups


@pytest.mark.parametrize("columns", [1, 5, 41])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_narrow_and_wide_products_are_the_dense_ones(system, columns, factor):
    block = factor * np.random.default_rng(0).standard_normal((20, columns))
    own = block[system.velocity.own]
    for name, rows in (("A11", system.velocity.own), ("A21", system.pressure.own)):
        found = multiply(getattr(system, name), own)
        np.testing.assert_allclose(found, (ARRAYS[name] @ block)[rows], atol=1e-12)
        assert found.dtype == block.dtype
    found = multiply(system.A12, own, transpose=True)
    np.testing.assert_allclose(found, (ARRAYS["A12"].T @ block)[system.pressure.own], atol=1e-12)
