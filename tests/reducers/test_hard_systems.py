"""Orders beyond the numerical rank, and eigenvalues that a shift could land on."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_lyapunov
from scipy.sparse import diags

import parqb
from tests.support.dense_systems import assert_same_model, equivalent_ode, random_arrays

pytestmark = pytest.mark.filterwarnings("ignore:the steady state is unstable")

FREQUENCIES = np.geomspace(0.013, 1e3, 25)


def reduce(arrays, order, **options):
    with parqb.QBSystem(**arrays) as system:
        return parqb.reduce(system, order, **options)


def rod(n):
    """Heated at one third of its length and measured at two thirds, so that Wᵀ V soon becomes singular."""
    A = diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)).toarray() * 0.01 * (n + 1) ** 2
    return {"A": A, "B": np.eye(n)[:, [n // 3]], "C": np.eye(n)[[2 * n // 3]]}


def all_ones(A):
    return {"A": A, "B": np.ones((len(A), 1)), "C": np.ones((1, len(A)))}


def oscillators(frequencies, damping):
    return block_diag(*[[[0, 1], [-(w**2), -2 * damping * w]] for w in frequencies])


def response_error(arrays, rom, frequencies=FREQUENCIES):
    A, B, C = (arrays[name] for name in "ABC")
    full = np.array([C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) for w in frequencies])
    return abs(rom.transfer_function(1j * frequencies) - full).max() / abs(full).max()


def h2_error(arrays, rom):
    A = block_diag(arrays["A"], np.linalg.solve(rom.E, rom.A))
    B, C = np.vstack([arrays["B"], np.linalg.solve(rom.E, rom.B)]), np.hstack([arrays["C"], -rom.C])
    P, n = solve_continuous_lyapunov(A, -B @ B.T), len(arrays["A"])
    return (abs(np.trace(C @ P @ C.T)) / np.trace(arrays["C"] @ P[:n, :n] @ arrays["C"].T)) ** 0.5


@pytest.mark.ranks
def test_an_exact_model_ends_the_run_and_names_an_order_that_would_do(comm):
    arrays, told = rod(80), []
    result = reduce(arrays, 26, progress=told.append)
    assert result.converged and result.stable and result.rom.order == 26 and result.full_sweeps <= 12
    assert response_error(arrays, result.rom) < 1e-10
    enough = result.report["sufficient_order"]
    assert comm.rank or f"a lower order, about {enough}, would do" in told[-1]
    assert enough < 20 and response_error(arrays, reduce(arrays, enough).rom) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rod", "convection", "several inputs"])
def test_a_higher_order_is_never_much_worse(kind):
    arrays, rng = rod(120), np.random.default_rng(0)
    if kind == "convection":
        A = diags([150.0, -400.0, 40.0], [-1, 0, 1], (70, 70)).toarray()
        arrays = {"A": A, "B": rng.random((70, 1)), "C": rng.random((1, 70))}
    elif kind == "several inputs":
        arrays = {"A": -np.diag(np.linspace(1, 20, 90)), "B": rng.random((90, 2)), "C": rng.random((2, 90))}
    least_h2 = least_sampled = np.inf
    for order in (6, 10, 14, 18, 22, 30, 44, 60):
        result = reduce(arrays, order)
        assert result.converged and result.stable, order
        h2, sampled = h2_error(arrays, result.rom), response_error(arrays, result.rom)
        # The Lyapunov solve itself cannot resolve less than about 1e-6 here.
        assert h2 < max(2 * least_h2, 2e-6) and sampled < max(10 * least_sampled, 1e-10), order
        least_h2, least_sampled = min(least_h2, h2), min(least_sampled, sampled)
    assert least_sampled < 1e-11


def test_an_exact_linear_part_does_not_end_a_nonlinear_run():
    n, rng = 30, np.random.default_rng(0)
    arrays = {"A": -np.diag(np.geomspace(1, 50, n)), "B": np.eye(n)[:, :1], "C": np.ones((1, n))}
    result = reduce(arrays | {"N1": 0.1 * rng.standard_normal((n, n))}, 4)
    assert result.report["stopped_by"] == "the pole tolerance"


def test_a_nonlinear_system_that_reaches_few_states_is_found_exactly():
    small = random_arrays(seed=1, n_v=4, n_p=0, m=1, p=1)
    H = np.zeros((20, 20, 20))
    H[:4, :4, :4] = small["H"].reshape(4, 4, 4)
    arrays = {
        "E11": block_diag(small["E11"], np.eye(16)),
        "A11": block_diag(small["A11"], -np.diag(np.arange(1.0, 17))),
        "H": H.reshape(20, -1),
        "N1": block_diag(small["N1"], np.eye(16)),
        "B1": np.vstack([small["B1"], np.zeros((16, 1))]),
        "C1": np.hstack([small["C1"], np.ones((1, 16))]),
    }
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    turned = {name: turn.T @ arrays[name] @ turn for name in ("E11", "A11", "N1")}
    turned |= {"H": turn.T @ arrays["H"] @ np.kron(turn, turn), "B1": turn.T @ arrays["B1"]}
    result = reduce(turned | {"C1": arrays["C1"] @ turn}, 8)
    assert result.converged and result.stable and result.report["sufficient_order"] == 4
    assert_same_model(result.rom, equivalent_ode(small))


DECAYS = -np.diag(np.arange(1.0, 25) ** 2)
SPECTRA = {
    "growing oscillation": (block_diag([[0.3, 5], [-5, 0.3]], DECAYS), 0.3 + 5j),
    "mirror image of a stable one": (block_diag(1.0, DECAYS), 1.0),
    "zero": (block_diag(0.0, DECAYS), 0.0),
    "rigid body": (block_diag([[0, 1], [0, 0]], DECAYS), 0.0),
    "imaginary": (block_diag([[0, 2], [-2, 0]], DECAYS), 2j),
}


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.filterwarnings("ignore:the model is not stable")
def test_no_shift_lands_on_an_eigenvalue(name, check):
    A, eigenvalue = SPECTRA[name]
    result = reduce(all_ones(A), 10, stability_check=check)
    assert result.converged and abs(result.rom.poles() - eigenvalue).min() < 1e-4
    assert response_error(all_ones(A), result.rom, np.geomspace(0.3, 300, 9)) < 1e-3


def test_nor_does_the_shift_of_the_enrichment(tmp_path):
    arrays = all_ones(block_diag(2.0, DECAYS))
    np.savez(tmp_path / "growth.npz", v=np.outer(np.eye(25)[0], np.exp(np.arange(6.0))))
    rom = reduce(arrays, 8, snapshots=tmp_path / "growth.npz", pod_modes=1).rom
    assert response_error(arrays, rom) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("order", [3, 8, 13])
def test_a_lightly_damped_system_converges_to_a_stable_model(order):
    rng = np.random.default_rng(0)
    arrays = {"A": oscillators(rng.uniform(1, 60, 25), 0.005), "B": rng.standard_normal((50, 1))}
    arrays["C"] = rng.standard_normal((1, 50))
    result = reduce(arrays, order)
    assert result.converged and result.stable and h2_error(arrays, result.rom) < 1


def test_an_unstable_fixed_point_gives_way_to_a_stable_model():
    # The transfer function (s − 1) / ((s + 1) (s + 2)) is zero at 1, which makes the pole 1 a fixed point.
    arrays = {"A": np.diag([-1.0, -2.0]), "B": np.ones((2, 1)), "C": np.array([[-2.0, 3.0]])}
    start = parqb.ReducedModel(E=[[1.0]], A=[[1.000001]], B=[[1.0]], C=[[1.0]])
    with pytest.warns(parqb.ParqbWarning, match="an unstable fixed point.*another `seed`"):
        result = reduce(arrays, 1, init=start)
    assert result.stable and not result.converged
