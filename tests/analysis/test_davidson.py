"""The stability check of a run with Krylov solves, against dense eigenvalues."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.linalg import eigvals, null_space

import parqb
from parqb.flows.cavity import cavity_rows
from parqb.parallel.runtime import MPI
from parqb.parallel.stopping import Interrupted
from parqb.reducers import stability
from parqb.solvers.farm import Farm

pytestmark = pytest.mark.ranks


def flow_with(oscillator):
    """A small flow beside two states that nothing couples to it, and its rightmost eigenvalue."""
    rows = cavity_rows(2, 9, 100.0, MPI.COMM_SELF)
    mass, a, b = rows.E11.diagonal().mean(), oscillator.real, oscillator.imag
    E = sparse.block_diag([rows.E11, mass * np.eye(2)])
    A = sparse.block_diag([rows.A11, mass * np.array([[a, b], [-b, a]])])
    G = sparse.hstack([rows.A21, sparse.csr_matrix((rows.A21.shape[0], 2))])
    free, ones = null_space(G.toarray()), np.ones((1, E.shape[0]))
    values = eigvals(np.linalg.solve(free.T @ E @ free, free.T @ A @ free))
    rightmost = values[values.real.argmax()]
    arrays = {
        "E11": E,
        "A11": A,
        "A12": G.T,
        "A21": G,
        "B1": np.sin(np.arange(E.shape[0]))[:, None],
        "C1": ones,
    }
    return arrays, complex(rightmost.real, abs(rightmost.imag))


def report(arrays, **options):
    with parqb.QBSystem(**arrays) as system, warnings.catch_warnings(action="ignore"):
        return parqb.reduce(system, 2, solver="fieldsplit", max_iter=1, **options).report


def test_a_stable_flow_needs_no_accurate_solve_and_the_check_is_not_counted(monkeypatch):
    monkeypatch.setattr(stability, "estimate_rightmost", None)
    arrays, rightmost = flow_with(-20 + 5j)
    checked = report(arrays)
    assert checked["system_stable"] and complex(*checked["system_rightmost"]) == pytest.approx(
        rightmost, rel=0.1
    )
    assert checked["counts"]["solves"] == report(arrays, stability_check=False)["counts"]["solves"]


@pytest.mark.parametrize("oscillator", [0.05, 0.02 + 4j, 0.1 + 150j])
def test_an_unstable_pair_is_found_however_far_up_the_axis(oscillator):
    arrays, rightmost = flow_with(oscillator)
    found = report(arrays)
    assert not found["system_stable"] and complex(*found["system_rightmost"]) == pytest.approx(
        rightmost, rel=1e-3
    )


def test_a_signal_during_the_check_stops_the_run(monkeypatch):
    calls = []

    def signalled(*arguments, **options):
        calls.append(1)
        raise Interrupted("SIGTERM")

    monkeypatch.setattr(Farm, "solve", signalled)
    with pytest.raises(Interrupted):
        report(flow_with(-20 + 5j)[0])
    assert len(calls) == 1
