import os
import signal

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import parqb
from parqb.parallel.stopping import Interrupted
from tests.support.dense_systems import assert_same_model, integrate_dae, random_arrays

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:not converged|the model is not stable")]

TIMES = np.linspace(0, 6, 31)
TRAINING = {"train": [["3*sin(t+0.3*t^2)", "2*sin(2*t)"]], "train_time": 6.0, "train_steps": 30}
QUICK = {"max_iter": 6, "stability_check": False}


def reduced(arrays, order=6, **options):
    with parqb.QBSystem(**arrays) as system:
        return parqb.reduce(system, order, **({} if options.get("method") == "pod" else QUICK) | options)


def write(comm, path, **arrays):
    if comm.rank == 0:
        np.savez(path, **arrays)
    comm.Barrier()
    return path


def u(t):
    return np.array([3 * np.sin(t + 0.3 * t**2), 2 * np.sin(2 * t)])


def du(t):
    return np.array([3 * (1 + 0.6 * t) * np.cos(t + 0.3 * t**2), 4 * np.cos(2 * t)])


def velocities(arrays):
    """By SciPy, for a system at rest at v = 0."""
    return integrate_dae(arrays | {"C1": np.eye(len(arrays["A11"]))}, u, du, TIMES)


@pytest.mark.parametrize("method", ["tqb-irka", "pod"])
def test_a_general_system_gets_its_order_on_both_constraints(method):
    arrays = random_arrays(terms="H N B2 C2 v0 f")
    result = reduced(arrays, 9, method=method, **TRAINING, **({} if method == "pod" else {"pod_modes": 4}))
    rom = result.rom
    assert rom.order == 9 and result.stable
    assert abs(arrays["A21"] @ rom.V).max() < 1e-12 and abs(arrays["A12"].T @ rom.W).max() < 1e-12
    expected = integrate_dae(arrays, u, du, TIMES)
    assert np.linalg.norm(rom.simulate(u, TIMES) - expected) < 0.05 * np.linalg.norm(expected)


def test_a_krylov_solver_gives_the_same_enriched_model():
    arrays, options = random_arrays(terms="H"), TRAINING | {"pod_modes": 3, "plain": True, "max_iter": 2}
    options |= {"train_time": 1.0, "train_steps": 5}
    models = [reduced(arrays, solver=solver, **options).rom for solver in ("fieldsplit", "direct")]
    assert_same_model(*models, 1e-4)


def test_an_enriched_model_is_stable_even_from_an_unstable_iterate():
    arrays, options = random_arrays(terms="H"), TRAINING | {"pod_modes": 2, "max_iter": 1}
    seed = next(seed for seed in range(20) if not reduced(arrays, 4, max_iter=1, seed=seed).stable)
    assert reduced(arrays, 6, **options, seed=seed, input_scale=1.0, stability_check=True).stable


def test_pod_of_a_file_is_the_energy_weighted_svd(comm, shared_folder):
    arrays = random_arrays(terms="H B2")
    v = velocities(arrays)
    rom = reduced(arrays, 4, method="pod", snapshots=write(comm, shared_folder / "v.npz", v=v)).rom
    w = v - np.array([u(t) for t in TIMES]) @ rom.Omega.T
    vectors = np.linalg.eigh(w @ (arrays["E11"] + arrays["E11"].T) @ w.T)[1]
    assert subspace_angles(rom.V, w.T @ vectors[:, -4:]).max() < 1e-8


@pytest.mark.slow
def test_enrichment_beats_the_plain_model_on_an_unseen_strong_input():
    arrays, unseen = random_arrays(n_v=30, m=1, p=1, terms="H", strength=0.5), "3*sin(1.5*t)"
    expected = integrate_dae(arrays, lambda t: np.array([3 * np.sin(1.5 * t)]), lambda t: np.zeros(1), TIMES)
    plain, trained = (
        np.linalg.norm(reduced(arrays, 8, **options).rom.simulate(unseen, TIMES) - expected)
        for options in ({"input_scale": 0.01}, TRAINING | {"train": "3*sin(t+0.3*t^2)"})
    )
    assert trained < plain / 2


@pytest.mark.slow
def test_the_choices_do_not_depend_on_the_units_of_input_and_time():
    arrays = random_arrays(terms="H")
    first = reduced(arrays, **TRAINING | {"train": u}).report
    weaker = arrays | {"B1": arrays["B1"] / 1e4}
    second = reduced(weaker, **TRAINING | {"train": lambda t: 1e4 * u(t)}).report
    assert second["pod_modes"] == first["pod_modes"]
    assert second["input_scale"] == pytest.approx(1e4 * first["input_scale"], rel=1e-6)
    slower = arrays | {"E11": arrays["E11"] * 100}
    third = reduced(slower, train=lambda t: u(t / 100), train_time=600.0, train_steps=30, pod_modes=3).report
    # The strength of white noise has the units of u √t.
    assert third["input_scale"] == pytest.approx(10 * first["input_scale"], rel=1e-6)


def test_a_file_with_times_and_inputs_is_cross_validated(comm, shared_folder):
    arrays, news = random_arrays(terms="H"), []
    v, inputs = velocities(arrays), np.array([u(t) for t in TIMES])
    twice = {"v": np.vstack([v, v]).T, "t": np.tile(TIMES, 2), "u": np.vstack([inputs, inputs])}
    result = reduced(arrays, 8, snapshots=write(comm, shared_folder / "v.npz", **twice), progress=news.append)
    lines = comm.bcast([line.split() for line in news if isinstance(line, str)])
    errors = {int(line[1]): float(line[-1]) for line in lines if "held-out" in line}
    assert len(errors) == 3 and errors[result.report["pod_modes"]] == min(errors.values()) < 0.1
    assert sum(line[0] == "training" for line in lines) == 2


def test_few_snapshots_leave_the_other_states_to_the_iteration(comm, shared_folder):
    arrays = random_arrays(terms="H")
    path = write(comm, shared_folder / "v.npz", v=np.tile(velocities(arrays)[[5, 9]], (5, 1)))
    result = reduced(arrays, 8, snapshots=path)
    assert (result.rom.order, result.report["pod_modes"]) == (8, 2)
    with pytest.raises(parqb.InputError, match="2 independent direction"):
        reduced(arrays, 8, snapshots=path, method="pod")


def test_shuffled_velocities_are_refused(comm, shared_folder):
    arrays = random_arrays(terms="H")
    with pytest.raises(parqb.InputError, match="breaks the constraint"):
        reduced(arrays, snapshots=write(comm, shared_folder / "v.npz", v=velocities(arrays)[:, ::-1]))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"train": "sin(x)"}, "`train`: "),
        ({"train": "0"}, "never leave the steady state"),
        ({"pod_modes": 6}, "leaves no state"),
        ({"pod_modes": 2, "method": "pod"}, "Leave `pod_modes` out"),
        ({"method": "pod", "train_steps": 3}, "4 snapshot"),
        ({"train_steps": 10**9}, "above the limit"),
        ({"snapshots": "absent.npz"}, "no such file"),
    ],
)
def test_bad_training_is_refused(options, complaint):
    with pytest.raises(parqb.InputError, match=complaint):
        reduced(random_arrays(), **TRAINING | options)


def test_a_signalled_run_resumes_to_the_same_model_without_simulating(comm, shared_folder):
    arrays, path, news = random_arrays(), shared_folder / "run.h5", []

    def signal_at_second_sweep(record):
        if getattr(record, "iteration", 0) == 2:
            os.kill(os.getpid(), signal.SIGUSR1)

    stopped = reduced(arrays, **TRAINING, checkpoint=path, progress=signal_at_second_sweep)
    assert (stopped.report["stopped_by"], stopped.rom.order) == ("SIGUSR1", 6)
    resumed = reduced(arrays, **TRAINING, checkpoint=path, progress=news.append)
    assert not any("training run" in str(line) for line in news)
    assert_same_model(resumed.rom, reduced(arrays, **TRAINING).rom, 1e-6)
    for change, complaint in (({"train": "sin(t)"}, "other training data"), ({"pod_modes": 1}, "not 1")):
        with pytest.raises(parqb.InputError, match=complaint):
            reduced(arrays, **TRAINING | change, checkpoint=path)


def test_a_signal_stops_the_training_run():
    def signal_in_training(news):
        if "training run" in str(news):
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(Interrupted, match="SIGUSR1"):
        reduced(random_arrays(), **TRAINING, progress=signal_in_training)


def test_the_time_limit_still_leaves_a_model_and_a_checkpoint(shared_folder):
    result = reduced(random_arrays(), **TRAINING, max_time=1e-6, checkpoint=shared_folder / "run.h5")
    assert (result.report["stopped_by"], result.rom.order) == ("the time limit", 6)
    assert (shared_folder / "run.h5").exists()


@pytest.mark.slow
def test_init_goes_on_from_an_enriched_model():
    arrays, options = random_arrays(terms="H"), TRAINING | {"max_iter": 100, "tol": 1e-4}
    first = reduced(arrays, 5, pod_modes=3, **options)
    second = reduced(arrays, 5, init=first.rom, **options)
    assert first.converged and second.report["pod_modes"] == 3
    assert second.iterations <= 2 < first.iterations


def test_a_checkpoint_tells_snapshots_apart_by_their_signs_and_times(comm, shared_folder):
    arrays, options = (
        random_arrays(terms="H"),
        {"pod_modes": 2, "max_iter": 1, "checkpoint": shared_folder / "run.h5"},
    )
    v = velocities(arrays)
    reduced(arrays, snapshots=write(comm, shared_folder / "v.npz", v=v, t=TIMES), **options)
    for name, other in (("signs", {"v": -v, "t": TIMES}), ("times", {"v": v, "t": TIMES**2})):
        with pytest.raises(parqb.InputError, match="other training data"):
            reduced(arrays, snapshots=write(comm, shared_folder / f"{name}.npz", **other), **options)
