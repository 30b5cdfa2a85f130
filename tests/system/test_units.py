"""No result depends on the units of states, equations, inputs, outputs or time."""

import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import csr_matrix, diags

import parqb
from parqb.api.system import distributed
from parqb.checking.reference.galerkin import GalerkinModel
from parqb.io.checkpoint import fingerprint
from parqb.io.layouts.sharing import rows_from_arrays
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.runtime import MPI
from parqb.parallel.timing import Stopwatch
from parqb.system import distributed as distribution
from parqb.system.distributed import DistributedSystem
from tests.support import units
from tests.support.dense_systems import random_arrays
from tests.support.lifted_systems import burgers, diode_ladder
from tests.support.units import chain, in_other_units

KINDS = {
    "linear": {"n_v": 10, "n_p": 0, "terms": ""},
    "quadratic-bilinear": {"n_v": 8, "n_p": 0, "terms": "H N f"},
    "constrained": {"n_v": 10, "n_p": 3, "terms": "H B2 C2 f"},
}
FREQUENCIES, TIMES = np.array([0.1, 1.0, 7.0]), np.linspace(0, 3, 7)


def is_rescaled(arrays):
    with parqb.QBSystem(**arrays) as system:
        return distributed(system).units.scales is not None


def assert_near(found, expected, tolerance):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


def cavity_arrays(cells):
    with parqb.cavity(2, cells, comm=MPI.COMM_SELF) as system:
        rows = distributed(system).to_rows()
    H = np.zeros((len(rows.f),) * 3)
    np.add.at(H, (rows.H.i, rows.H.j, rows.H.k), rows.H.value)
    matrices = {name: getattr(rows, name).toarray() for name in ("E11", "A11", "A12", "A21")}
    return matrices | {"H": H.reshape(len(H), -1), "B1": rows.B1, "C1": rows.C1, "f": rows.f, "g": rows.g}


def assert_same_results(arrays, seed, linear=False):
    inputs, outputs, time = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)
    other, S = in_other_units(arrays, seed, inputs=inputs, outputs=outputs, time=time)
    results = []
    for each, (u, y, t, v) in ((arrays, (1, 1, 1, 1)), (other, (inputs, outputs, time, 1 / S))):
        with parqb.QBSystem(**each) as system, system.linearise() as flow:
            flags = {"amplitude": 0.3 * u, "bandwidth": 2 / t, "train_time": 3 * t}
            result = parqb.reduce(flow, error=1e-2, **({"linear": True} if linear else flags))
            signal = np.full(system.inputs, 0.3 * u)
            results.append(
                {
                    "verdicts": (result.report["converged"], result.report["warnings"]),
                    "order": result.rom.order,
                    "eigenvalues": parqb.eigenvalues(flow, 3) * t,
                    "response": parqb.frequency_response(flow, FREQUENCIES / t) * u / y,
                    "steady state": flow.steady_state() / v,
                    "run": parqb.simulate(flow, signal, TIMES * t) / y,
                    "model's run": result.rom.simulate(signal, TIMES * t) / y,
                    "model's response": result.rom.transfer_function(1j * FREQUENCIES / t) * u / y,
                }
            )
    expected, found = results
    assert found["verdicts"] == expected["verdicts"] == (True, [])
    assert abs(found["order"] - expected["order"]) <= 1
    for name in ("eigenvalues", "response", "steady state"):
        assert_near(found[name], expected[name], 1e-8)
    assert_near(found["run"], expected["run"], 1e-3)
    for name in ("response",) if linear else ("run", "response"):
        assert_near(found[f"model's {name}"], expected[name], 2e-2)


@pytest.mark.parametrize("kind", KINDS)
def test_other_units_give_the_same_verdicts_and_transfer_function(kind):
    assert_same_results(random_arrays(1, m=1, **KINDS[kind]), 1, linear=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("kind", ["quadratic-bilinear", "constrained"])
def test_other_units_give_the_same_nonlinear_model(kind, seed):
    assert_same_results(random_arrays(seed, **KINDS[kind]), seed)


@pytest.mark.slow
def test_a_cavity_whose_unknowns_are_rescaled_one_by_one():
    assert_same_results(cavity_arrays(4), 5)


@pytest.mark.parametrize("unit", [1e12, pytest.param(1e-12, marks=pytest.mark.slow)])
def test_a_passive_part_in_its_own_units_is_in_the_model(unit):
    s = units.tracer(1.0)

    def slope(t, x):
        return s["A11"] @ x + s["H"] @ np.kron(x, x) + s["B1"][:, 0]

    expected = s["C1"] @ solve_ivp(slope, (0, 3), np.zeros(11), t_eval=TIMES, rtol=1e-9, atol=1e-12).y
    with parqb.QBSystem(**units.tracer(unit)) as system:
        rom = parqb.reduce(system, error=1e-2, amplitude=1, bandwidth=2, train_time=3).rom
    assert_near(rom.simulate(1, TIMES), expected.T, 1e-2)


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (units.companion, (14, 3.0, 2e5)),
        (units.companion, (6, 1e-5, 1e-3)),
        (units.circuit, (6,)),
        (units.driven_rod, (12, 1e12, True)),
        pytest.param(units.driven_rod, (250, 1e15, False), marks=pytest.mark.slow),
        (units.beam, (25,)),
    ],
)
def test_a_badly_scaled_linear_system_gets_its_poles_and_norm(make, arguments):
    arrays, norm, rightmost = make(*arguments)
    with parqb.QBSystem(**arrays) as system:
        result = parqb.reduce(system, error=1e-2, discount="auto")
        assert parqb.eigenvalues(system, 1)[0].real == pytest.approx(rightmost, rel=1e-4)
    assert result.rom.settings["discount"] == 0
    assert parqb.h2_norm(result.rom) == pytest.approx(norm, rel=1e-2)


def test_tqb_irka_finds_the_slow_poles_beside_a_very_fast_one():
    arrays, norm, _ = units.driven_rod(12, 1e13, True)
    with parqb.QBSystem(**arrays) as system:
        result = parqb.reduce(system, 4, discount="auto")
    assert result.report["converged"]
    assert parqb.h2_norm(result.rom) == pytest.approx(norm, rel=1e-3)


@pytest.mark.ranks
def test_files_bases_and_states_stay_in_the_users_units(shared_folder):
    plain = random_arrays(3, n_v=10, n_p=2, m=1, terms="H f v0")
    arrays, S = in_other_units(plain, 3)
    with parqb.QBSystem(**plain) as system:
        run = parqb.simulate(system, 0.2, TIMES, full_output=True, keep_states=True)
    if MPI.COMM_WORLD.rank == 0:
        np.savez(shared_folder / "snapshots.npz", v=run.states / S)
    with parqb.QBSystem(**arrays) as system, system.linearise() as flow:
        parqb.save_system(flow, shared_folder / "system.h5")
        steady, rom = flow.steady_state(), parqb.reduce(flow, 4, max_iter=30, tol=0.1).rom
        x = np.array([0.1, -0.2, 0.3, 0.1])
        assert_near(flow.project(rom, rom.velocity(x)), x, 1e-8)
        rest = parqb.simulate(flow, 0.2, TIMES[2:], v0=run.states[2] / S, full_output=True, keep_states=True)
        assert_near(rest.states * S, run.states[2:], 1e-3)
        pod = parqb.reduce(flow, 7, method="pod", snapshots=shared_folder / "snapshots.npz").rom
        assert_near(pod.velocity(flow.project(pod, run.states / S)) * S, run.states, 1e-4)
        with DistributedSystem(rows_from_arrays(system.comm, arrays), system.comm, as_given=True) as raw:
            for name, digest in fingerprint(distributed(system)).items():
                assert digest == pytest.approx(fingerprint(raw)[name], rel=1e-9)
    assert_near(rom.W[:, :3].T @ arrays["E11"] @ rom.V, rom.E[:3], 1e-10)
    assert_near(arrays["C1"] @ rom.V, rom.C, 1e-10)
    with h5py.File(shared_folder / "system.h5", locking=False) as file:
        assert np.array_equal(file["B1"], arrays["B1"])
        assert np.array_equal(file["E11/data"], arrays["E11"].ravel())
        assert np.array_equal(file["steady_guess"], steady) and np.array_equal(rom.v_steady, steady)


@pytest.mark.slow
def test_a_reference_and_a_checkpoint_of_a_rescaled_system_serve_again(tmp_path):
    arrays, norm, _ = units.circuit(5)
    with parqb.QBSystem(**arrays) as system:
        for name in ("reference", "checkpoint") * 2:
            rom = parqb.reduce(system, error=1e-2, **{name: tmp_path / f"{name}.h5"}).rom
            assert parqb.h2_norm(rom) == pytest.approx(norm, rel=1e-2)


def test_well_scaled_systems_are_left_alone():
    widths = np.geomspace(1e-7, 1, 61)
    steps = np.eye(61, 60) - np.eye(61, 60, -1)
    ends = {"B1": np.eye(60, 1), "C1": np.eye(60)[-1:]}
    graded = {"E11": np.diag(widths[1:] + widths[:-1]), "A11": -steps.T @ (steps / widths[:, None])} | ends
    convected = {"A11": chain(60, 3.0)} | ends
    for arrays in (graded, convected, units.tracer(1.0), burgers(40).arrays, diode_ladder(20).arrays):
        assert not is_rescaled(arrays)
    assert not is_rescaled(random_arrays()) and not is_rescaled(cavity_arrays(3))
    drift = 2.0 ** np.arange(60)  # No single row shows it.
    assert is_rescaled(
        {"A11": chain(60) * drift / drift[:, None], "B1": ends["B1"], "C1": drift * ends["C1"]}
    )


def test_an_outflow_in_small_units_does_not_make_the_flow_enclosed():
    gradient = csr_matrix(np.eye(6, 4) - np.eye(6, 4, -1))[1:]
    small = diags([1, 1, 1, 1e-9, 1])
    with parqb.QBSystem(
        E11=small @ small, A11=-small @ small, A12=small @ gradient, B1=np.ones((5, 1)), C1=np.ones((1, 5))
    ) as system:
        assert system.n_p == 4 and not system.pressure_fixed


@pytest.mark.parametrize(("coupling", "is_exact"), [(0.0, True), (1e-20, False)])
def test_a_reference_is_exact_only_if_no_row_has_a_residual(coupling, is_exact):
    rows = rows_from_arrays(MPI.COMM_SELF, units.tracer(1.0))
    rows.H = replace(rows.H, value=rows.H.value * np.where(rows.H.i < 4, 1, coupling))
    with DistributedSystem(rows, MPI.COMM_SELF, as_given=True) as system, Dynamics(system) as dynamics:
        galerkin = GalerkinModel(dynamics, Stopwatch(), 11)
        galerkin.append(system.distribute(np.linalg.qr(np.eye(11, 4) @ chain(4))[0]))
        assert (galerkin.missed_forces().shape[1] == 0) == is_exact


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`error=1` was not met")
def test_a_reference_grows_past_residuals_that_are_small_only_in_norm(monkeypatch):
    monkeypatch.setattr(distribution, "choose_scales", lambda comm, rows: None)
    with parqb.QBSystem(**units.tracer(1e12)) as system:
        report = parqb.reduce(system, 3, error=1, amplitude=1, bandwidth=2, train_time=3).report
    assert report["reference_order"] > 4  # The four carriers alone leave no residual that a norm can see.


@pytest.mark.parametrize(
    ("keyword", "options"), [("checkpoint", {"order": 3}), ("reference", {"error": 0.1})]
)
def test_files_that_were_made_without_equilibration_still_serve(tmp_path, monkeypatch, keyword, options):
    arrays, _ = in_other_units(random_arrays(seed=2, **KINDS["linear"]), 0, decades=2)

    def reduced(name):
        with parqb.QBSystem(**arrays) as system:
            return parqb.reduce(system, **options, **{keyword: tmp_path / name})

    with monkeypatch.context() as patch:
        patch.setattr(distribution, "choose_scales", lambda comm, rows: None)
        first = reduced("earlier.h5")
    with pytest.warns(parqb.ParqbWarning, match="earlier.h5 was made without equilibration"):
        again = reduced("earlier.h5")
    assert again.report["counts"].get("solves", 0) < first.report["counts"]["solves"]
    assert_near(*(result.rom.transfer_function(1j * FREQUENCIES) for result in (again, first)), 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", parqb.ParqbWarning)
        assert reduced("new.h5").converged and reduced("new.h5").converged
