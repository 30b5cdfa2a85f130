"""TQB-IRKA and full simulations on two ranks, each beside the first release in the same run.

Run it as: scripts/run python scripts/benchmarks/against_release.py FOLDER DATA [--only PART…]. Systems in
FOLDER are reused.
"""

import json

import numpy as np
from commands import HERE, SECOND_RELEASE, command_line, compile_kernels, reduce, timed, version
from large_3d import GIB, PAPER_INPUT, system
from launching import launch, verdict
from speed import FILES

TOL = 1e-3
KRYLOV = "-r", 10, "--solver", "fieldsplit"
REDUCTIONS = """
import json, sys, warnings, parqb
warnings.simplefilter("ignore")
path, reynolds, runs = json.loads(sys.argv[1])
with parqb.load_system(path, reynolds=reynolds, inputs=[0, 3]) as system:
    found = [parqb.reduce(system, r, seed=seed, stability_check=False).report for r, seed in runs]
    if system.comm.rank == 0:
        print(json.dumps(found))
"""


def both(folder, name, source):
    """The same reduction now and by the release, and the verdict on their stability checks."""
    new, old = (
        reduce(folder, f"{name}-{release}", [source], *KRYLOV, "--tol", TOL, release=release)
        for release in (False, True)
    )
    for what, run in (("now", new), ("the release", old)):
        phases = {phase: round(spent) for phase, spent in run["seconds"].items() if spent >= 0.5}
        print(
            f"{name}, {what}: {run['wall']:.0f} s, {sum(run['peak_rss_bytes']) / GIB:.1f} GiB, "
            f"{run['full_sweeps']} of {run['iterations']} sweeps full-size, {run['counts']['iterations']} "
            f"Krylov iterations, rightmost {complex(*run['system_rightmost']):.3f}\n    {phases}"
        )
    share = new["seconds"]["stability_check"] / new["seconds"]["total"]
    same = new["system_stable"] == old["system_stable"]
    verdict(
        f"{name}, the stability check's share", f"{share:.1%}", "≤ 10%, same verdict", share <= 0.1 and same
    )
    return new, old


def whole_command(folder, cells):
    new, old = both(folder, f"speed{cells}", source := system(folder, cells))
    ratio = old["wall"] / new["wall"]
    verdict(f"{cells} cells, against the release", f"{ratio:.2f}", "≥ 2", new["converged"] and ratio >= 2)
    options = "--init", new["model"], "--plain", "--max-iter", 1, "--no-stability-check"
    change = reduce(folder, f"exact{cells}", [source], *KRYLOV, *options)["pole_change"]
    verdict(f"{cells} cells, pole change of an exact sweep", f"{change:.1e}", f"≤ {TOL:g}", change <= TOL)


def cells16(folder, data):
    whole_command(folder, 16)


def cells24(folder, data):
    whole_command(folder, 24)


def reynolds400(folder, data):
    both(folder, "reynolds400", system(folder, 10, 400))


def simulation(folder, data):
    """The reference has a tenth of the tolerance, or less, and is reused."""

    def run(name, *options, **how):
        path = folder / f"{name}.csv"
        arguments = system(folder, 16), "--input", PAPER_INPUT, "--t-end", 10, "--steps", 50, "-o", path
        return timed(folder, name, "simulate", *arguments, *options, **how)

    def outputs(name):
        return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]

    if not (folder / "accurate16.csv").exists():
        run("accurate16", "--tol", 5e-5)
    new, old, y = run("adaptive16", "--tol", 1e-3), run("fixed16", release=True), outputs("accurate16")
    errors = [
        np.linalg.norm(outputs(name) - y) / np.linalg.norm(y - y[0]) for name in ("adaptive16", "fixed16")
    ]
    found = f"{old / new:.2f} ({new:.0f} s, error {errors[0]:.1e}; the release {old:.0f} s, {errors[1]:.1e})"
    verdict(
        "simulating 16 cells", found, "≥ 3 at no larger an error", old >= 3 * new and errors[0] <= errors[1]
    )


def contractions(folder, data):
    """The versions take turns, and each counts with its best of three, since the machine's speed drifts."""

    def measured(arguments, release):
        with version(folder, release):
            return json.loads(launch(2, "-P", HERE / "contractions.py", *arguments).splitlines()[-1])

    planar = data / FILES["cavity 3042"][0]
    for arguments in (
        (planar, 40, 100),
        (planar, 140, 100),
        (system(folder, 16), 10),
        (system(folder, 8), 60),
    ):
        turns = [[measured(arguments, release) for release in (False, True)] for _ in range(3)]
        new, old = (min(runs, key=lambda run: run["contractions"]) for runs in zip(*turns, strict=True))
        ratios = {name: old[name] / new[name] for name in new if name != "gemm_share"}
        share = new.get("gemm_share", 0)
        found = f"{ratios['contractions']:.2f}×" + (f", {share:.0%} of the GEMM rate" if share else "")
        what = f"{arguments[0].name}, r = {arguments[1]}, {new['contractions']:.3f} s"
        verdict(what, found, "≥ 2×, or ≥ 70%", ratios["contractions"] >= 2 or share >= 0.7)
        print("    " + ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))


def planar(folder, data):
    """All 36 convergence cases, and release 0.2.0 on the twelve with the first seed."""

    compile_kernels(folder, SECOND_RELEASE)

    def reports(file, seeds, release):
        runs = [(order, seed) for seed in seeds for order in (10, 20, 30, 40)]
        with version(folder, release):
            return json.loads(
                launch(2, "-P", "-c", REDUCTIONS, json.dumps([str(data / file[0]), file[1], runs]))
            )

    solved, seconds = 0, np.zeros(2)
    for name, file in FILES.items():
        old, new = reports(file, [0], SECOND_RELEASE), reports(file, range(3), False)
        solved += sum(run["converged"] and run["stable"] for run in new)
        seconds += [sum(run["seconds"]["sweeps"] for run in runs[:4]) for runs in (new, old)]
        for what, runs in (("now", new), ("the release", old)):
            listed = (
                f"{run['full_sweeps']}/{run['iterations']} {run['seconds']['sweeps']:.1f}" for run in runs
            )
            print(f"{name}, {what} (full-size/all sweeps, seconds): {', '.join(listed)}", flush=True)
    verdict("converged and stable", f"{solved} of 36", "36", solved == 36)
    verdict(
        "seconds of twelve", "{:.0f} against {:.0f}".format(*seconds), "no more", seconds[0] <= seconds[1]
    )


PARTS = {part.__name__: part for part in (contractions, planar, reynolds400, cells16, simulation, cells24)}

if __name__ == "__main__":
    folder, data, only = command_line(__doc__, PARTS)
    compile_kernels(folder)
    for name in only:
        PARTS[name](folder, data)
