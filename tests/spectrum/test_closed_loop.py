"""Closed-loop eigenvalues, against those of the whole descriptor pencil in (v, p, ξ, u, y)."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag, eigvals

import parqb
from parqb.api.info import closed_loop_eigenvalues
from tests.support.dense_systems import completed, crowded, random_arrays

pytestmark = pytest.mark.ranks

NORMAL = np.random.default_rng(5).standard_normal
# Its fast oscillation is unstable, and far from all of the flow's eigenvalues.
DYNAMIC = (block_diag([[0.5, 40], [-40, 0.5]], -2), NORMAL((3, 3)), NORMAL((2, 3)), 0.3 * NORMAL((2, 3)))
STATIC = (np.zeros((0, 0)), np.zeros((0, 3)), np.zeros((2, 0)), 2 * NORMAL((2, 3)))


def expected_eigenvalues(arrays, controller, count):
    s, (A, B, C, D) = completed(arrays), controller
    sizes = [*s.A12.shape, len(A), *D.shape]
    rows = [
        [s.A11, s.A12, None, s.B1, None],
        [s.A21, None, None, s.B2, None],
        [None, None, A, None, B],
        [None, None, C, -np.eye(len(D)), D],
        [s.C1, s.C2, None, arrays.get("D"), -np.eye(len(D.T))],
    ]
    whole = np.block(
        [
            [
                np.zeros((height, width)) if part is None else part
                for part, width in zip(row, sizes, strict=True)
            ]
            for row, height in zip(rows, sizes, strict=True)
        ]
    )
    mass = block_diag(s.E11, np.zeros((sizes[1],) * 2), np.eye(len(A)), np.zeros((sum(D.shape),) * 2))
    values = eigvals(whole, mass)
    return values[np.argsort(-np.where(abs(values) < 1e4, values.real, -np.inf))[:count]]


def assert_same(found, expected):
    assert found.real == pytest.approx(expected.real, abs=1e-6)
    assert abs(found.imag) == pytest.approx(abs(expected.imag), abs=1e-6)


@pytest.mark.parametrize("terms", ["", "B2", "C2"])
def test_small_loops_with_every_kind_of_feed_through(terms):
    arrays = random_arrays(terms=terms) | {"D": np.full((3, 2), 0.1)}
    with parqb.QBSystem(**arrays) as system, system.linearise() as flow:
        assert_same(closed_loop_eigenvalues(flow, DYNAMIC, 8), expected_eigenvalues(arrays, DYNAMIC, 8))
        assert_same(closed_loop_eigenvalues(flow, STATIC[3], 8), expected_eigenvalues(arrays, STATIC, 8))
        named = SimpleNamespace(**dict(zip("ABCD", DYNAMIC, strict=True)), dt=0)
        assert len(closed_loop_eigenvalues(flow, named, 100)) == 16 - 4 + 3


def test_a_loop_on_some_inputs_and_outputs():
    arrays, (A, B, C, D) = random_arrays(), DYNAMIC
    padded = A, B * [1, 0, 1], C * [[0], [1]], D * [[0, 0, 0], [1, 0, 1]]
    with parqb.QBSystem(**arrays, output_names=["a", "b", "c"]) as system:
        controller = A, B[:, [2, 0]], C[1:], D[1:, [2, 0]]
        found = closed_loop_eigenvalues(system, controller, 8, actuators=[1], sensors=["c", 0])
    assert_same(found, expected_eigenvalues(arrays, padded, 8))


@pytest.mark.parametrize(
    ("controller", "solver"),
    [(DYNAMIC, "direct"), pytest.param(STATIC, "fieldsplit", marks=pytest.mark.slow)],
)
def test_the_iterative_search(controller, solver, monkeypatch):
    monkeypatch.setattr("parqb.spectrum.search._DENSE_AFFORDABLE", 0)
    monkeypatch.setattr("parqb.spectrum.search._DENSE_CHEAPEST", 0)
    arrays = random_arrays(n_v=135, n_p=5, terms="C2")
    with parqb.QBSystem(**arrays) as system:
        found = closed_loop_eigenvalues(system, controller, 3, solver=solver)
    assert_same(found, expected_eigenvalues(arrays, controller, 3))


def test_slow_modes_do_not_hide_a_pair_that_the_gain_makes_unstable(monkeypatch):
    monkeypatch.setattr("parqb.spectrum.search._DENSE_AFFORDABLE", 0)
    arrays = crowded(-0.1 + 3.15j)
    values = eigvals(arrays["A"].toarray() + 0.5 * arrays["B"] @ arrays["C"])
    with parqb.QBSystem(**arrays) as system:
        found = closed_loop_eigenvalues(system, [[0.5]], 1)
    assert found[0].real > 0.1
    assert_same(found, values[[values.real.argmax()]])


@pytest.mark.parametrize("terms", ["", "v0"])
def test_a_gain_on_a_model_s_state(terms):
    arrays = random_arrays(terms=terms)
    with parqb.QBSystem(**arrays) as system, system.linearise() as flow:
        rom = parqb.reduce(flow, 3, tol=0.1, stability_check=False).rom
        found = closed_loop_eigenvalues(flow, STATIC[3], 4, rom=rom)
        states = flow.project(rom, np.eye(16)).T
    assert_same(found, expected_eigenvalues(arrays | {"C1": states}, STATIC, 4))


@pytest.mark.parametrize(
    ("terms", "controller", "options", "message"),
    [
        ("", np.ones((3, 2)), {}, r"gain has shape \(3, 2\), but must have shape \(2, 3\)"),
        ("", (*DYNAMIC[:2], np.ones((2, 2)), 0), {}, "C has shape"),
        ("", SimpleNamespace(A=0, B=0, C=0, D=0, dt=0.1), {}, "discrete time"),
        ("", "lqg", {}, "must hold real numbers"),
        ("", STATIC[3], {"rom": "rom.h5"}, "`rom` must be"),
        ("", np.eye(2, 3), {}, "does not determine u"),
        ("B2 C2", DYNAMIC, {}, "depend on u'"),
    ],
)
def test_refusal(terms, controller, options, message):
    arrays = random_arrays(terms=terms) | {"D": np.eye(3, 2)}
    with parqb.QBSystem(**arrays) as system, pytest.raises(parqb.InputError, match=message):
        closed_loop_eigenvalues(system, controller, **options)
