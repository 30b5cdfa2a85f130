import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import diags

import parqb
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.messenger import Messenger
from parqb.solvers.shifted import ShiftedSolver
from parqb.spectrum.verdict import assess_stability
from tests.support import systems
from tests.support.dense_systems import crowded

pytestmark = pytest.mark.ranks

WAKE = block_diag([[0.11, 11.4], [-11.4, 0.11]], -1.0, -3.0)
HEAT = diags([1.0, -2.0, 1.0], [-1, 0, 1], (300, 300)) * 300**2


def assess(A, checkpoint=None, before=lambda: None, discount=0.0, stability_check=True):
    """The verdict, and what rank 0 was warned of and told."""
    told, n = [], A.shape[0]
    with (
        systems.from_arrays(A=A, B=np.ones((n, 1)), C=np.ones((1, n))) as system,
        Dynamics(system) as dynamics,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        before()
        tell = Messenger(system.comm, told.append)
        verdict = assess_stability(dynamics, discount, stability_check, checkpoint, tell)
    warned = " ".join(str(item.message) for item in caught if item.category is parqb.ParqbWarning)
    return verdict, *system.comm.bcast((warned, " ".join(told)))


def test_a_stable_system_passes_quietly_and_needs_no_discount():
    verdict, warned, told = assess(HEAT)
    assert verdict.rightmost == pytest.approx(-(np.pi**2), rel=0.02)
    assert not warned and "is stable" in told
    assert assess(WAKE - np.eye(4), discount="auto")[0].discount == 0


@pytest.mark.parametrize(("discount", "warns"), [(0, True), (0.1, True), (0.2, False)])
def test_an_eigenvalue_beyond_the_discount_is_named(discount, warns):
    verdict, warned, _ = assess(WAKE, discount=discount)
    assert (*verdict[:3], *verdict.sharp_modes) == pytest.approx(
        (0.11 + 11.4j, discount, np.inf, 0.11 + 11.4j)
    )
    assert ("0.11 ± 11.4i" in warned and "`discount='auto'`" in warned) == warns


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("A", "expected"), [(WAKE, 1.48), (np.diag([2.0, -1.0]), 2.24), (np.diag([0.0, -5.0]), 0.6)]
)
def test_the_automatic_discount_scales_with_time_even_without_the_check(A, expected, unit):
    verdict, warned, _ = assess(unit * A, discount="auto", stability_check=False)
    assert verdict.discount == pytest.approx(expected * unit) and not warned


def test_a_resumed_run_keeps_its_discount_and_the_check_can_be_off():
    saved = SimpleNamespace(problem={"discount": 3.0}, check_steady_state=lambda v: None)
    assert assess(WAKE, saved, discount="auto", stability_check=False) == ((None, 3.0, np.inf, ()), "", "")


def stall(*arguments, **options):
    raise parqb.SolverError("stalled")


@pytest.mark.parametrize("dense_up_to", [1500, pytest.param(0, marks=pytest.mark.slow)])
def test_lightly_damped_modes_get_a_verdict(monkeypatch, dense_up_to):
    monkeypatch.setattr("parqb.spectrum.search._DENSE_AFFORDABLE", dense_up_to)
    A = block_diag(*[[[0, 1], [-(w**2), -0.02 * w]] for w in np.geomspace(0.5, 80, 110)])
    verdict, warned, _ = assess(A)
    assert verdict.rightmost == pytest.approx(-0.005 + 0.5j * (1 - 1e-4) ** 0.5, abs=1e-4) and not warned


def test_a_failed_solve_only_makes_the_check_inconclusive(monkeypatch):
    monkeypatch.setattr("parqb.spectrum.search._DENSE_AFFORDABLE", 0)
    verdict, warned, _ = assess(HEAT, before=lambda: monkeypatch.setattr(ShiftedSolver, "solve", stall))
    assert verdict[:2] == (None, 0) and "inconclusive" in warned and "stalled" in warned


def test_a_partial_search_does_not_say_stable(monkeypatch):
    monkeypatch.setattr("parqb.spectrum.search._DENSE_AFFORDABLE", 0)
    monkeypatch.setattr("parqb.spectrum.search._VERDICT_COLUMNS", 0)
    verdict, _, told = assess(crowded(1e-3 + 9.3j)["A"])
    assert verdict.searched_to < 9.3 and "is stable" not in told and "the search was partial" in told
