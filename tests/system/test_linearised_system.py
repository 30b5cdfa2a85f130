import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import parqb
from parqb.linearised import dynamics
from parqb.parallel.failure import on_root
from tests.support.dense_systems import completed, integrate_dae, random_arrays

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::parqb.errors.ParqbWarning")]

TIMES = np.linspace(0, 0.2, 21)
QUICK = {"max_iter": 2, "stability_check": False}


def test_use_after_the_with_block_is_refused(shared_folder):
    with parqb.QBSystem(**random_arrays()) as system:
        flow = system.linearise()
    for use in (
        system.linearise,
        flow.steady_state,
        lambda: system.at(10),
        lambda: flow.project(None, np.zeros(16)),
        lambda: parqb.reduce(system, 2),
        lambda: parqb.simulate(flow, 1, TIMES),
        lambda: parqb.eigenvalues(system),
        lambda: parqb.save_system(flow, shared_folder / "late.h5"),
    ):
        with pytest.raises(parqb.InputError, match="has been destroyed"):
            use()
    flow.destroy()
    system.destroy()
    assert (system.n_v, flow.inputs) == (16, 2)


def test_one_search_for_the_steady_state_serves_every_call(monkeypatch):
    searches, search = [], dynamics.steady_state
    monkeypatch.setattr(dynamics, "steady_state", lambda *given: searches.append(1) or search(*given))
    s = completed(arrays := random_arrays(terms="H f"))
    with parqb.QBSystem(**arrays) as system, system.linearise() as flow:
        parqb.reduce(flow, 3, **QUICK)
        parqb.simulate(flow, 0, TIMES[:2])
        parqb.eigenvalues(flow, 2)
        v = flow.steady_state()
    assert len(searches) == 1
    assert_allclose(null_space(s.A12.T).T @ (s.A11 @ v + s.H @ v @ v + s.f), 0, atol=1e-9)
    assert_allclose(s.A21 @ v + s.g, 0, atol=1e-9)
    assert_allclose(flow.steady_outputs, s.C1 @ v)


@pytest.mark.parametrize("terms", ["H f B2", "H f v0"])
def test_projection_onto_a_model(comm, terms):
    s, rng = completed(arrays := random_arrays(terms=terms)), np.random.default_rng(1)
    to_pressure = np.linalg.solve(s.E11, s.A12)
    Omega = -to_pressure @ np.linalg.solve(s.A21 @ to_pressure, s.B2)
    v, u, x = rng.standard_normal((3, 16)), rng.standard_normal((3, 2)), rng.standard_normal(4)
    with parqb.QBSystem(**arrays) as system, system.linearise() as flow:
        own = parqb.reduce(flow, 4, **QUICK).rom
        rom, steady = comm.bcast(own), flow.steady_state()
        explicit = np.linalg.solve(rom.E, rom.W.T @ s.E11 @ (v - steady - u @ Omega.T).T).T
        tested = slice(3 if "v0" in terms else 4)  # The state that carries v0 has no test vector.
        assert_allclose(flow.project(own, v, u)[:, tested], explicit[:, tested], atol=1e-9)
        assert_allclose(flow.project(own, rom.velocity(x, u[0]), u[0]), x, atol=1e-9)
        if "v0" in terms:
            assert_allclose(flow.project(own, s.v0), rom.x0, atol=1e-9)
        with pytest.raises(parqb.InputError, match="must be 16 velocities"):
            flow.project(own, v[:, 1:])


@pytest.mark.parametrize("terms", ["H", "H B2 C2"])
def test_feed_through_reaches_the_simulation_the_file_and_the_model(shared_folder, terms):
    arrays, D = random_arrays(n_v=7, n_p=2, terms=terms), np.arange(6.0).reshape(3, 2)

    def u(t):
        return np.array([np.sin(t), t])

    expected = integrate_dae(arrays, u, lambda t: np.array([np.cos(t), 1]), TIMES) + u(TIMES).T @ D.T
    with parqb.QBSystem(**arrays, D=D) as system:
        parqb.save_system(system, shared_folder / "system.h5")
    with parqb.load_system(shared_folder / "system.h5") as system:
        assert_allclose(parqb.simulate(system, ["sin(t)", "t"], TIMES), expected, atol=1e-3)
        rom = parqb.reduce(system, 5, **QUICK).rom
    assert_allclose(rom.simulate(["sin(t)", "t"], TIMES), expected, atol=1e-3)


def test_feed_through_reaches_the_frequency_response():
    s, D = completed(arrays := random_arrays(terms="")), np.arange(6.0).reshape(3, 2)
    saddle = np.block([[2j * s.E11 - s.A11, -s.A12], [s.A21, np.zeros((4, 4))]])
    expected = s.C1 @ np.linalg.solve(saddle, np.vstack([s.B1, s.B2]))[:16] + D
    with parqb.QBSystem(**arrays, D=D) as system:
        assert_allclose(parqb.frequency_response(system, [2.0])[0], expected)


def test_suffix_of_another_format_is_pointed_out(comm, shared_folder, recwarn):
    with parqb.QBSystem(**random_arrays()) as system:
        parqb.save_system(system, shared_folder / "system.mtx")
    assert "written as HDF5" in on_root(comm, lambda: str(recwarn.pop(parqb.ParqbWarning).message))
