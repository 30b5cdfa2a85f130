import csv
import json
import os
import shlex
import sys
import time

import pytest
from typer.testing import CliRunner

from parqb.cli.main import app
from parqb.errors import InputError, ParqbError
from parqb.scaling import launching
from tests.support.launch import finish, run_parqb, run_python, start
from tests.support.scaling_reports import write_report


def table(folder):
    with (folder / "scaling.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def scaling(*arguments):
    return CliRunner().invoke(app, ["scaling", *map(str, arguments)], catch_exceptions=False)


def fake_launcher(folder, code):
    (folder / "system.h5").touch()
    (folder / "fake launcher.py").write_text("import json, os, sys, time\n" + code)
    template = shlex.join([sys.executable, str(folder / "fake launcher.py"), "{ranks}"])
    return [folder / "system.h5", "-r", 16, "-o", folder / "out", "--launcher", template]


@pytest.mark.slow
def test_gathering_needs_no_mpi_and_labels_its_points(tmp_path):
    reports = [write_report(tmp_path, sizes) for sizes in ([1], [1, 1])]
    reports.append(write_report(tmp_path, [1] * 4, cores_per_rank=0.5))
    code = "import sys; sys.modules['mpi4py'] = None; from parqb.cli.main import main; main()"
    done = run_python("-c", code, "scaling", *reports, "-o", tmp_path / "out", "--predict", 8, "--latency", 7)
    assert done.returncode == 0, done.stderr
    rows = table(tmp_path / "out")
    assert [row["kind"] for row in rows] == ["measured", "measured", "oversubscribed", "prediction"]
    assert float(rows[1]["speed_up"]) == pytest.approx(12.3 / 6.3, rel=1e-5)
    for text in (rows[3]["assumptions"], done.stdout):
        assert all(words in text for words in ("latency 7 µs", "bandwidth 1 GB/s", "in-group speed-up"))
    for name in ("speed_up", "efficiency", "phases"):
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_every_run_gets_the_same_work(tmp_path):
    write_report(tmp_path, [1])
    write_report(tmp_path, [1, 1])
    code = f"""
print(json.dumps([sys.argv[1:], dict(os.environ)["OPENBLAS_NUM_THREADS"], os.environ["PETSC_OPTIONS"]]))
os.rename({str(tmp_path)!r} + f"/run-{{int(sys.argv[1]) - 1}}.json", sys.argv[-1].removeprefix("--report="))
sys.exit(3)"""
    flags = ["--ranks", "2,1", "--reynolds", 40, "--inputs", "0,3", "--groups", 2, "--", "-ksp_view"]
    run_parqb("scaling", *fake_launcher(tmp_path, code), *flags, OPENBLAS_NUM_THREADS="4")
    shared = {"--plain", "--tol=0", "--max-iter=3", "--no-stability-check", "--reynolds=40.0", "--inputs=0,3"}
    for ranks, own in [(1, {"--groups=1"}), (2, {"--groups=2", "--solver=direct"})]:
        words, threads, petsc = json.loads((tmp_path / "out" / f"ranks-{ranks}.log").read_text())
        assert shared | own <= set(words)
        assert (words[0], threads, petsc.split()[-1]) == (str(ranks), "1", "-ksp_view")


def test_a_failed_run_is_not_hidden_by_an_old_report(tmp_path):
    arguments = fake_launcher(tmp_path, "print('error: no such array'); sys.exit(2)")
    (tmp_path / "out").mkdir()
    write_report(tmp_path, [1]).rename(tmp_path / "out" / "ranks-1.json")
    with pytest.raises(InputError, match=r"(?s)on 1 rank.*no such array"):
        scaling(*arguments, "--ranks", 1)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["ranks-1.json", "ranks-1.log"]


def test_the_time_limit_ends_a_run(tmp_path):
    with pytest.raises(ParqbError, match="Raise --time-limit"):
        scaling(*fake_launcher(tmp_path, "time.sleep(60)"), "--ranks", 1, "--time-limit", 0.2)


@pytest.mark.slow
def test_ending_the_study_ends_its_run(tmp_path):
    arguments = fake_launcher(tmp_path, "print(os.getpid(), flush=True); time.sleep(60)")
    process, log = start("-m", "parqb", "scaling", *arguments, "--ranks", 1), tmp_path / "out" / "ranks-1.log"
    while process.poll() is None and not (log.exists() and log.read_text().endswith("\n")):
        time.sleep(0.05)
    process.terminate()
    assert finish(process).returncode == 143
    with pytest.raises(ProcessLookupError):
        os.kill(int(log.read_text()), 0)


def test_a_template_is_words_and_not_a_shell_command():
    words = launching.launcher_words("env 'a b' $HOME; -n={ranks}")
    assert words == ["env", "a b", "$HOME;", "-n={ranks}"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "-r and --ranks"),
        (["--ranks", "1", "--weak", "4"], "built-in flow"),
        (["--ranks", "1", "--error", "0.1", "--sweeps", "2"], "makes no sweeps"),
        (["--ranks", "1", "--amplitude", "2"], "for --error"),
        (["--ranks", "0,1"], "--ranks must be"),
        (["--ranks", "1", "--bandwidth", "0"], "--bandwidth must be"),
        (["--ranks", "1", "--launcher", "env"], "where the rank count goes"),
        (["--ranks", "1", "--launcher", "'env {ranks}"], "cannot be split"),
        (["--ranks", "1", "--launcher", "no-such-launcher {ranks}"], "not a program"),
    ],
)
def test_bad_flags(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        scaling(*fake_launcher(tmp_path, ""), *flags)
    assert not (tmp_path / "out").exists()


def test_flags_of_a_run_are_refused_when_gathering(tmp_path):
    with pytest.raises(InputError, match="--ranks is for running"):
        scaling(write_report(tmp_path, [1]), "--ranks", "1,2", "-o", tmp_path)


@pytest.mark.slow
def test_refuses_to_run_under_mpiexec(tmp_path):
    done = run_parqb("scaling", write_report(tmp_path, [1]), "-o", tmp_path / "out", ranks=2, status=2)
    assert done.stderr.count("not an MPI program") == 1


@pytest.mark.slow
def test_real_runs(tmp_path):
    for name, reynolds in (("a.h5", 100), ("b.h5", 90)):
        run_parqb("generate", "cavity2d", "--cells", 6, "--reynolds", reynolds, "-o", name, cwd=tmp_path)
    run_parqb("scaling", "a.h5", "-r", 6, "--ranks", "1,2", "-o", "a", cwd=tmp_path)
    rows = table(tmp_path / "a")[:2]
    assert [(row["ranks"], row["groups"]) for row in rows] == [("1", "1"), ("2", "2")]
    report = json.loads((tmp_path / "a" / "ranks-1.json").read_text())
    assert float(rows[0]["seconds"]) == pytest.approx(report["seconds"]["sweeps"], rel=1e-4)

    run_parqb("scaling", "b.h5", "-r", 6, "--ranks", "1", "-o", "b", cwd=tmp_path)
    with pytest.raises(InputError, match="first sweeps differ"):
        scaling(tmp_path / "a" / "ranks-2.json", tmp_path / "b" / "ranks-1.json", "-o", tmp_path / "both")


@pytest.mark.slow
def test_a_weak_study_of_the_accelerated_iteration(tmp_path):
    run_parqb("scaling", "cavity2d", "--weak", 5, "--accelerated", "-r", 4, "--ranks", "1,2", "-o", tmp_path)
    one, two = table(tmp_path)
    assert (one["n_v"], two["n_v"]) == ("162", "338") and float(one["mixing"]) > 0
    rates = [int(row["n_v"]) / float(row["seconds"]) / int(row["ranks"]) for row in (one, two)]
    assert float(two["efficiency"]) == pytest.approx(rates[1] / rates[0], rel=1e-4)
    assert json.loads((tmp_path / "ranks-2.json").read_text())["converged"]


@pytest.mark.slow
def test_a_study_of_an_error_target(tmp_path):
    flags = "--error", 0.2, "--amplitude", 0.1, "--input-bandwidth", 1
    run_parqb("scaling", "cavity2d", "--weak", 3, *flags, "--ranks", 1, "-o", tmp_path)
    (row,), report = table(tmp_path), json.loads((tmp_path / "ranks-1.json").read_text())
    assert report["target"] == {"error": 0.2, "amplitude": [0.1], "bandwidth": 1}
    assert 0 < float(row["reference_simulation"]) < float(row["seconds"]) < float(row["total_seconds"])


@pytest.mark.slow
def test_a_study_of_an_ensemble_predicts_more_ranks(tmp_path):
    run_parqb("generate", "cavity2d", "--cells", 3, "-o", system := tmp_path / "cavity.h5")
    flags = "--error", 0.2, "--amplitude", 0.1, "--input-bandwidth", 1, "--train-time", 3, "--check", "full"
    run_parqb("scaling", system, *flags, "--ranks", 1, "--predict", 4, "-o", tmp_path)
    (one, four), report = table(tmp_path), json.loads((tmp_path / "ranks-1.json").read_text())
    assert (four["kind"], four["groups"]) == ("prediction", "4")
    assert 0 < float(four["full_runs"]) < float(one["full_runs"]) / 2
    assert report["overheads"]["exchanges"]["full_runs"] > report["counts"]["ensemble_steps"]
    assert 0 < sum(report["overheads"]["serial_seconds"].values()) < report["seconds"]["total"]
