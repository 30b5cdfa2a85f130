from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import parqb
from parqb.reducers.tqb_irka.modes import pole_change
from parqb.solvers.farm import Farm
from parqb.solvers.fieldsplit import preconditioners
from parqb.solvers.options import default_options
from tests.support.dense_systems import (
    assert_same_model,
    equivalent_ode,
    paper_sweep,
    projected,
    random_arrays,
)

pytestmark = pytest.mark.filterwarnings("ignore::parqb.ParqbWarning")


def reduce(arrays, order, comm=None, **options):
    with parqb.QBSystem(**arrays, comm=comm) as system:
        return parqb.reduce(system, order, stability_check=False, **options)


def dense_rom(ode):
    return parqb.ReducedModel(E=ode.E, A=ode.A, B=ode.B, C=ode.C, H=ode.H.reshape(len(ode.A), -1), N=ode.N)


@pytest.fixture(scope="module")
def cavity(comm):
    with parqb.cavity(2, 8, 100.0, comm=comm) as system:
        yield system


def test_the_accelerated_limit_is_a_fixed_point_of_the_papers_sweep():
    arrays = random_arrays(seed=10, n_v=30, n_p=6)
    result = reduce(arrays, 6, tol=1e-10)
    assert result.converged and result.stable
    rom = result.rom
    arrays_of_rom = SimpleNamespace(**vars(rom) | {"H": rom.H.reshape(6, 6, 6)})
    model = projected(arrays_of_rom, np.eye(6), np.eye(6))
    assert_same_model(paper_sweep(equivalent_ode(arrays), model), rom, 1e-7)


def test_a_linear_model_meets_the_tangential_hermite_conditions():
    arrays = random_arrays(seed=11, n_v=30, n_p=6, terms="")
    rom, full = reduce(arrays, 5, tol=1e-11).rom, equivalent_ode(arrays)
    poles, Y = np.linalg.eig(np.linalg.solve(rom.E, rom.A))
    for pole, b, c in zip(poles, np.linalg.solve(rom.E @ Y, rom.B), (rom.C @ Y).T, strict=True):
        values = []
        for model in (rom, full):
            resolvent = np.linalg.inv(-pole * model.E - model.A)
            right, left = resolvent @ model.B @ b, c @ model.C @ resolvent
            values.append(np.r_[model.C @ right, left @ model.B, left @ model.E @ right])
        np.testing.assert_allclose(*values, rtol=1e-7)


def test_the_objective_is_the_truncated_h2_error_less_its_constant():
    arrays = random_arrays(seed=12)
    full, start = dense_rom(equivalent_ode(arrays)), reduce(arrays, 4, tol=1e-2).rom
    recorded = reduce(arrays, 4, init=start, max_iter=1).rom.history["objective"][0]
    expected = parqb.truncated_h2_distance(full, start) ** 2 - parqb.truncated_h2_norm(full) ** 2
    assert recorded == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_iteration_limit_keeps_the_best_stable_iterate(seed):
    arrays = random_arrays(seed=13 + seed, strength=0.5)
    full = dense_rom(equivalent_ode(arrays))
    with pytest.warns(parqb.ParqbWarning, match="best stable iterate"):
        result = reduce(arrays, 3, max_iter=5, tol=0, plain=True)
    objectives = reduce(arrays, 3, max_iter=6, tol=0, plain=True).rom.history["objective"][1:]
    found = parqb.truncated_h2_distance(full, result.rom) ** 2 - parqb.truncated_h2_norm(full) ** 2
    assert (result.converged, result.iterations) == (False, 5)
    assert found == pytest.approx(np.nanmin(objectives), rel=1e-9)


@pytest.mark.ranks
def test_a_seed_gives_the_same_run_on_any_number_of_ranks(comm):
    from parqb.parallel.runtime import MPI

    arrays = random_arrays(seed=17, n_v=30, n_p=17)
    together, alone = (reduce(arrays, 4, group, seed=5, max_iter=6) for group in (comm, MPI.COMM_SELF))
    assert_same_model(together.rom, alone.rom)
    np.testing.assert_allclose(
        together.rom.history["pole_change"], alone.rom.history["pole_change"], rtol=1e-6
    )
    other = reduce(arrays, 4, MPI.COMM_SELF, seed=6, max_iter=1)
    assert other.rom.history["pole_change"][0] != alone.rom.history["pole_change"][0]


def test_the_input_scale_is_a_scaling_of_the_input():
    arrays = random_arrays(seed=18, terms="H N B2")
    scaled = arrays | {name: 2 * arrays[name] for name in ("B1", "B2", "N1", "N2")}
    poles = reduce(arrays, 4, input_scale=2, tol=1e-9).rom.poles()
    assert pole_change(poles, reduce(scaled, 4, tol=1e-9).rom.poles()) < 1e-7
    assert pole_change(poles, reduce(arrays, 4, tol=1e-9).rom.poles()) > 1e-3


def test_a_discount_reduces_the_shifted_system_and_projects_the_original():
    arrays = random_arrays(seed=19)
    shifted = reduce(arrays | {"A11": arrays["A11"] - 1.5 * arrays["E11"]}, 4, tol=1e-9).rom
    assert_same_model(
        reduce(arrays, 4, discount=1.5, tol=1e-9).rom, replace(shifted, A=shifted.A + 1.5 * shifted.E), 1e-6
    )


def test_units_do_not_matter():
    arrays = random_arrays(seed=20, terms="H")
    slow = arrays | {"E11": 1e5 * arrays["E11"], "C1": 1e-6 * arrays["C1"], "A21": 1e4 * arrays["A21"]}
    poles = reduce(arrays, 4, tol=1e-8).rom.poles()
    assert pole_change(poles, 1e5 * reduce(slow, 4, tol=1e-8, input_scale=1e5).rom.poles()) < 1e-5


def test_an_order_above_what_the_input_reaches_still_gives_the_system():
    A, B = -np.diag(np.arange(1.0, 9)), np.r_[1.0, 1, np.zeros(6)]
    rom = reduce({"A": A, "B": B[:, None], "C": np.ones((1, 8))}, 4, max_iter=10).rom
    assert rom.transfer_function(1j)[0, 0] == pytest.approx(1 / (1j + 1) + 1 / (1j + 2))


def test_recycling_and_mixing_reach_the_plain_model_in_fewer_full_sweeps(cavity):
    fast = parqb.reduce(cavity, 10, stability_check=False, tol=1e-7)
    assert fast.converged and fast.full_sweeps <= 8 < fast.iterations
    assert fast.rom.history["full"][-1]
    confirmed = parqb.reduce(cavity, 10, init=fast.rom, plain=True, stability_check=False, tol=1e-6)
    assert confirmed.converged and confirmed.iterations == 1
    plain = parqb.reduce(
        cavity, 10, plain=True, stability_check=False, tol=1e-7, max_iter=2 * fast.full_sweeps
    )
    assert not plain.converged and plain.rom.history["full"].all()


@pytest.mark.slow
def test_inexact_krylov_sweeps_do_not_converge_falsely(cavity):
    rom = parqb.reduce(cavity, 6, solver="fieldsplit", stability_check=False).rom
    exact = parqb.reduce(cavity, 6, init=rom, solver="direct", max_iter=1, stability_check=False)
    assert exact.report["pole_change"] < 2e-5


@pytest.mark.ranks
def test_loose_corrections_alone_reach_a_fixed_point_of_the_exact_sweep(cavity, monkeypatch):
    tolerances, solve = [], Farm.solve

    def noted(farm, blocks, guesses=(), tolerance=0, **options):
        tolerances.append(tolerance)
        return solve(farm, blocks, guesses, tolerance, **options)

    with monkeypatch.context() as patches:
        patches.setattr(preconditioners, "SMALL", 0)
        patches.setattr(Farm, "solve", noted)
        corrected = parqb.reduce(cavity, 4, tol=1e-4, solver="fieldsplit", stability_check=False)
    assert corrected.converged and min(tolerances) >= 1e-2
    exact = parqb.reduce(cavity, 4, init=corrected.rom, solver="direct", max_iter=1, stability_check=False)
    assert exact.report["pole_change"] < 2e-4


@pytest.mark.slow
def test_corrections_do_not_converge_falsely_where_the_second_stage_dominates(cavity, monkeypatch):
    monkeypatch.setattr(preconditioners, "SMALL", 0)
    options = {"input_scale": 10, "stability_check": False}
    corrected = parqb.reduce(cavity, 6, tol=1e-3, solver="fieldsplit", **options)
    exact = parqb.reduce(cavity, 6, init=corrected.rom, solver="direct", max_iter=1, **options)
    assert corrected.converged and exact.report["pole_change"] < 2e-3


@pytest.mark.ranks
@pytest.mark.parametrize(("terms", "n_p"), [("H N B2", 6), ("", 0)])
def test_corrections_reach_the_model_of_factorisations(monkeypatch, terms, n_p):
    # The subspaces are cut back in every round, and the two constraints differ.
    monkeypatch.setattr("parqb.reducers.tqb_irka.recycling.most_columns", lambda order: 7 * order)
    arrays = random_arrays(seed=22, n_v=40, n_p=n_p, terms=terms)
    with default_options("krylov_", {"start": "ilu"}):
        found = reduce(arrays, 3, tol=1e-8, solver="fieldsplit")
    assert found.converged and found.full_sweeps < found.iterations
    assert_same_model(found.rom, reduce(arrays, 3, init=found.rom, solver="direct", tol=1e-10).rom, 1e-6)


@pytest.mark.ranks
def test_recycling_works_where_the_two_constraints_differ(monkeypatch):
    monkeypatch.setattr("parqb.reducers.tqb_irka.recycling.recycling_is_cheaper", lambda *arguments: True)
    arrays = random_arrays(seed=21, n_v=12, n_p=4)
    result = reduce(arrays, 4, max_iter=3)
    # After one sweep the subspaces hold all eight free directions, so the cheap sweeps are exact.
    monkeypatch.setattr("parqb.reducers.tqb_irka.recycling.recycling_is_cheaper", lambda *arguments: False)
    expected = reduce(arrays, 4, max_iter=3).rom.history
    assert list(result.rom.history["full"]) == [1, 0, 0]
    np.testing.assert_allclose(result.rom.history["objective"], expected["objective"], rtol=1e-6)


def test_the_model_tolerance_stops_earlier(cavity):
    early = parqb.reduce(cavity, 10, tol=1e-12, model_tol=1e-3, stability_check=False)
    assert early.converged and early.report["stopped_by"] == "the model tolerance"
    again = parqb.reduce(cavity, 10, init=early.rom, max_iter=1, stability_check=False).rom
    assert parqb.truncated_h2_distance(early.rom, again) < 1e-3 * parqb.truncated_h2_norm(again)


def test_poles_are_matched_not_sorted():
    old = np.array([-1 + 5j, -1 - 5j, -1.0000001 + 1j, -1.0000001 - 1j])
    assert pole_change(old, old - [2e-7, 2e-7, 0, 0]) < 1e-7
