import json
import re

import numpy as np
import pytest
from scipy.io import loadmat

import parqb
from parqb.api.reduce.planning import memory_warnings
from tests.support.dense_systems import random_arrays
from tests.support.launch import run_parqb, run_python

PAPER_INPUT = "2*t^2*exp(-t/2)*sin(2*pi*t/5)"


def read_csv(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def test_generate_reduce_simulate_and_export(cavity_file, tmp_path):
    done = run_parqb(
        "reduce", cavity_file, "-r", 12, "-o", "rom.h5", "--report", "run.json", ranks=2, cwd=tmp_path
    )
    report = json.loads((tmp_path / "run.json").read_text())
    assert report["converged"] and report["stable"]
    assert (report["ranks"], report["groups"], report["solver"]) == (2, 2, "direct")
    assert 0 < report["seconds"]["sweeps"] < report["seconds"]["total"]
    assert len(report["peak_rss_bytes"]) == 2
    assert done.stdout.count("pole change") == report["full_sweeps"] < report["iterations"]
    assert done.stdout.count("wrote rom.h5") == 1 and "\x1b" not in done.stdout and not done.stderr

    for model, output in ((cavity_file, "full.csv"), ("rom.h5", "reduced.csv")):
        run_parqb(
            "simulate", model, "--input", "sin(t)", "--t-end", 3, "--steps", 20, "-o", output, cwd=tmp_path
        )
    assert (tmp_path / "full.csv").read_text().startswith("t,y1,y2,y3,y4,y5,y6,y7,y8\n")
    full, reduced = read_csv(tmp_path / "full.csv"), read_csv(tmp_path / "reduced.csv")
    assert full.shape == (21, 9)
    assert np.linalg.norm(full - reduced) < 0.02 * np.linalg.norm((full - full[0])[:, 1:])

    run_parqb("convert", "rom.h5", "-o", "rom.mat", cwd=tmp_path)
    np.testing.assert_array_equal(loadmat(tmp_path / "rom.mat")["A"], parqb.load_rom(tmp_path / "rom.h5").A)


def test_the_iteration_limit_writes_a_model_and_exits_3(small_system, tmp_path):
    arguments = "reduce", small_system, "-r", 4, "-o", tmp_path / "rom.h5", "--max-iter", 2, "--inputs", 1
    done = run_parqb(
        *arguments, "--", "-ksp_view", "::ascii_info_detail", "-mat_mumps_icntl_14", 77, status=3
    )
    assert "not converged" in done.stderr
    assert "KSP Object: (direct_)" in done.stdout
    assert re.search(r"ICNTL\(14\).* 77", done.stdout)
    settings = parqb.load_rom(tmp_path / "rom.h5").settings
    assert settings["converged"] is False
    sizes = {"n_v": 30, "n_p": 6, "m": 1, "p": parqb.load_rom(tmp_path / "rom.h5").outputs}
    assert settings["source"] == {"file": str(small_system), "loading": {"inputs": [1]}, **sizes}


@pytest.mark.slow
def test_a_dry_run_prints_the_layout_and_writes_no_model(small_system, tmp_path):
    done = run_parqb("reduce", small_system, "-r", 4, "-o", tmp_path / "rom.h5", "--dry-run", ranks=3)
    assert "2, of 1 or 2 rank(s)" in done.stdout and "expected memory" in done.stdout
    assert not (tmp_path / "rom.h5").exists() and not done.stderr


@pytest.mark.slow
def test_a_dry_run_warns_of_what_would_not_fit(small_system, tmp_path):
    report = tmp_path / "layout.json"
    done = run_parqb("reduce", small_system, "-r", 4, "--dry-run", "--memory", 0.01, "--report", report)
    assert "more than the 0.01 GiB planned for" in done.stderr and "rank 0 needs" not in done.stderr
    layout = json.loads(report.read_text())
    assert "rank 0 needs another" in memory_warnings(layout | {"node_bytes": layout["model_bytes"]})[-1]
    assert "to orthogonalise" in memory_warnings(layout | {"node_bytes": layout["root_bytes"]})[1]


@pytest.mark.slow
def test_a_dry_run_plans_a_job_that_has_not_been_submitted(cavity_file, tmp_path):
    flags = (
        "-r",
        80,
        "--dry-run",
        "--ranks",
        512,
        "--ranks-per-node",
        16,
        "--memory",
        2,
        "--report",
        "plan.json",
    )
    done = run_parqb("reduce", cavity_file, *flags, cwd=tmp_path)
    layout = json.loads((tmp_path / "plan.json").read_text())
    assert sum(layout["group_sizes"]) == len(layout["rows_by_rank"]) == 512 and layout["groups"] == 40
    assert layout["checkpoint_bytes"] == 6 * 80 * 8 * layout["n_v"]
    head = dict(re.findall(r"#SBATCH --(.*)=(\d+)", done.stdout))
    assert (head["nodes"], head["ntasks"], head["ntasks-per-node"]) == ("32", "512", "16")
    assert 1 <= 0.6 * int(head["mem"]) * 2**20 / 16 / layout["expected_bytes_per_rank"] < 1.1


@pytest.mark.parametrize(
    ("arguments", "cause", "ranks"),
    [
        (["-r", 25], "n_v − n_p = 24", 2),
        (["-r", "four"], "--order", 2),
        (["-r", 4, "--report", "missing/run.json"], "cannot write missing/run.json", 2),
        (["-r", 4, "--checkpoint", "rom.h5"], "would replace", 1),
        (["-r", 4, "--inputs", "0,2"], "--inputs", 1),
        (["-r", 4, "--init", "system.npz"], "system.npz", 1),
    ],
)
def test_bad_input_exits_2_with_one_message_and_spares_the_output(
    small_system, tmp_path, arguments, cause, ranks
):
    (tmp_path / "rom.h5").write_text("precious")
    done = run_parqb("reduce", small_system, "-o", "rom.h5", *arguments, ranks=ranks, cwd=tmp_path, status=2)
    assert cause in done.stderr and done.stderr.lower().count("error:") == 1
    assert "Traceback" not in done.stderr
    assert (tmp_path / "rom.h5").read_text() == "precious"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 0}, "`order`"),
        ({"order": None}, "`order`"),
        ({"tol": float("nan")}, "`tol`"),
        ({"solver": "magic"}, "`solver`"),
        ({"groups": 2}, "`groups=2`"),
        ({"discount": "much"}, "`discount`"),
        ({"train": "sin(t)"}, "`train_time`"),
        ({"method": "pod"}, "`train`"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with parqb.QBSystem(**random_arrays()) as system, pytest.raises(parqb.InputError, match=cause):
        parqb.reduce(system, **{"order": 4} | options)


def test_an_order_whose_tensor_cannot_fit_is_refused():
    from scipy.sparse import coo_matrix, identity

    n = 30_000
    H = coo_matrix(([1.0], ([0], [0])), shape=(n, n * n))
    system = parqb.QBSystem(A=-identity(n), H=H, B=np.ones((n, 1)), C=np.ones((1, n)))
    with system, pytest.raises(parqb.InputError, match="r³ tensor"):
        parqb.reduce(system, 20_000)


WITHOUT = "import sys; sys.modules.update(dict.fromkeys({})); from parqb.cli.main import main; main()"


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["reduce", "--help"]])
def test_help_and_version_need_neither_mpi_nor_numpy(arguments):
    done = run_python("-c", WITHOUT.format(["mpi4py", "petsc4py", "numpy"]), *arguments)
    assert done.returncode == 0 and "parqb" in done.stdout


def test_without_petsc_the_message_says_how_to_get_it(small_system, tmp_path):
    done = run_python(
        "-c", WITHOUT.format(["petsc4py"]), "reduce", small_system, "-r", 2, "-o", tmp_path / "r.h5"
    )
    assert done.returncode == 1 and "[bundled]" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_launcher_from_another_mpi_is_spotted(small_system, tmp_path):
    from parqb.parallel.runtime import mpi_library

    foreign = (
        ("PMI_RANK", "PMI_SIZE")
        if "Open MPI" in mpi_library()
        else ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")
    )
    variables = dict(zip(foreign, "02", strict=True))
    for arguments in (["doctor"], ["reduce", small_system, "-r", 2, "-o", tmp_path / "rom.h5"]):
        assert "each would be rank 0 of 1" in run_parqb(*arguments, status=2, **variables).stderr
    assert "petsc" in run_parqb("doctor", ranks=2).stdout


@pytest.mark.slow
def test_the_public_cavity_at_order_20(reference_data, tmp_path):
    path = reference_data / "drivencavity__mats_NV3042_Re1.mat"
    run_parqb(
        "reduce", path, "--reynolds", 100, "--inputs", "0,3", "-r", 20, "-o", tmp_path / "rom.h5", ranks=2
    )
    reference = read_csv(reference_data / "cavity3042_response.csv")
    y, expected = parqb.load_rom(tmp_path / "rom.h5").simulate(PAPER_INPUT, reference[:, 0]), reference[:, 1:]
    assert np.linalg.norm(y - expected) < 1e-2 * np.linalg.norm(expected - expected[0])


@pytest.mark.slow
def test_the_public_cylinder_at_order_30(reference_data, tmp_path):
    path = reference_data / "cylinderwake__mats_NV5812_Re1.mat"
    run_parqb("reduce", path, "--reynolds", 40, "-r", 30, "-o", tmp_path / "rom.h5", ranks=2)
    poles = parqb.load_rom(tmp_path / "rom.h5").poles()
    assert poles.real.max() < 0
    assert abs(poles - (-2.072007 + 10.684678j)).min() < 0.3


def test_a_solver_that_fails_exits_1(cavity_file, tmp_path):
    options = (
        "--solver",
        "fieldsplit",
        "--no-stability-check",
        "--",
        "-ksp_max_it",
        1,
        "-krylov_stop",
        "multigrid",
    )
    done = run_parqb(
        "reduce",
        cavity_file,
        "-r",
        4,
        "-o",
        tmp_path / "rom.h5",
        *options,
        "-krylov_start",
        "multigrid",
        status=1,
    )
    assert "residual" in done.stderr and "Traceback" not in done.stderr
