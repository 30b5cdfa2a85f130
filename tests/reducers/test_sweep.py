"""One sweep against the paper's Algorithm 2, written with explicit dense projectors."""

import numpy as np
import pytest

import parqb
from parqb.api.system import prepared
from parqb.linearised.projection import petrov_galerkin
from parqb.parallel import qr
from parqb.parallel.timing import Stopwatch
from parqb.reducers.tqb_irka import sweep
from parqb.reducers.tqb_irka.recycling import Recycler
from parqb.reducers.tqb_irka.start import given_start
from parqb.reducers.tqb_irka.target import Target
from tests.support.dense_systems import (
    assert_same_model,
    equivalent_ode,
    paper_sweep,
    projected,
    random_arrays,
)

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::parqb.ParqbWarning")]


def start_for(ode, order):
    """A stable model with both real and complex poles."""
    basis = np.linalg.qr(np.random.default_rng(1).standard_normal((len(ode.A), order)))[0]
    model = projected(ode, basis, basis)
    model.A[0, 1] += 9
    model.A[1, 0] -= 9
    poles = np.linalg.eigvals(model.A)
    assert poles.real.max() < 0 and poles.imag.any() and not poles.imag.all()
    return model


def as_rom(model):
    order = len(model.A)
    mass = np.eye(order) + 0.2 * np.random.default_rng(2).standard_normal((order, order))
    H = mass @ model.H.reshape(order, -1)
    return parqb.ReducedModel(E=mass, A=mass @ model.A, B=mass @ model.B, C=model.C, H=H, N=mass @ model.N)


def check_one_sweep(arrays, order=5, **options):
    ode = equivalent_ode(arrays)
    start = start_for(ode, order)
    with parqb.QBSystem(**arrays) as system:
        result = parqb.reduce(
            system, order, init=as_rom(start), max_iter=1, plain=True, stability_check=False, **options
        )
    assert_same_model(result.rom, paper_sweep(ode, start))
    if "A12" in arrays:
        assert abs(arrays["A21"] @ result.rom.V).max() < 1e-13
        assert abs(arrays["A12"].T @ result.rom.W).max() < 1e-13
    assert np.allclose(result.rom.V.T @ result.rom.V, np.eye(order), rtol=0, atol=1e-13)
    return result


@pytest.mark.parametrize("group_size", [1, 2])
@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_matches_algorithm_2(comm, solver, group_size):
    groups = -(-comm.size // group_size)
    result = check_one_sweep(random_arrays(seed=group_size, terms="H N C2"), solver=solver, groups=groups)
    assert (result.report["groups"], result.report["solver"]) == (groups, solver)


@pytest.mark.parametrize(("terms", "n_p"), [("H N", 0), ("N", 4), ("H", 4), ("", 4)])
def test_odes_and_bilinear_and_linear_systems_take_the_same_loop(terms, n_p):
    check_one_sweep(random_arrays(seed=3, terms=terms, n_p=n_p))


@pytest.mark.parametrize("terms", ["H N C2", ""])
def test_a_cheap_sweep_in_coefficients_is_exact_in_subspaces_that_hold_every_state(terms):
    arrays = random_arrays(seed=5, terms=terms)
    ode = equivalent_ode(arrays)
    start = start_for(ode, 5)
    with parqb.QBSystem(**arrays) as system, prepared(system, "direct") as dynamics:
        target = Target(dynamics, Stopwatch())
        recycler, model = Recycler(target, 5), given_start(target, as_rom(start), 5)
        for count in (7, system.n_v):  # What the first sweep has kept must not outlive its subspaces.
            for side in recycler.sides:
                side.extend(dynamics.velocity.probe(count, count), 1e-10)
            swept = recycler.sweep(target, model, lifted=False)
        assert swept.overlap == pytest.approx(sweep.sweep(target, model, recycler).overlap)
        assert_same_model(petrov_galerkin(dynamics, swept.result.bases), paper_sweep(ode, start))


def test_distributed_qr_gives_the_same_model(monkeypatch):
    monkeypatch.setattr(qr, "_ROOT_ENTRIES", 0)
    check_one_sweep(random_arrays(seed=4), order=7)


def test_compressed_contractions_give_the_same_model(monkeypatch):
    ranks, row_space = [], sweep._row_space

    def spy(*arguments):
        Z = row_space(*arguments)
        ranks.append(None if Z is None else Z.shape[1])
        return Z

    monkeypatch.setattr(sweep, "_TYPICAL_RANK", 0)
    monkeypatch.setattr(sweep, "_row_space", spy)
    # The inputs reach, and the outputs see, only three states linearly, so V1 and W1 have rank three.
    arrays = random_arrays(seed=5, n_p=0)
    arrays |= {"E11": np.eye(16), "A11": np.diag(np.diag(arrays["A11"]))}
    arrays["B1"][3:] = arrays["C1"][:, 3:] = 0
    check_one_sweep(arrays)
    assert ranks == [3, 3]


def test_little_memory_refactors_and_changes_nothing():
    result = check_one_sweep(random_arrays(seed=6), groups=1, memory=1e-3)
    assert result.report["kept_shifts"] == 1
    shifts = result.report["counts"]["solves"] // 4
    assert result.report["counts"]["set_ups"] == 2 * shifts - 1
    assert result.report["counts"]["analyses"] <= 3
