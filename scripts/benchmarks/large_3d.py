"""The 3D cavity on two ranks: convergence, memory, MUMPS against Krylov, and growth with the mesh.

Run it as: scripts/run python scripts/benchmarks/large_3d.py FOLDER. Systems made in FOLDER are reused.
"""

import argparse
import json
import re
import time
from pathlib import Path

from launching import launch, verdict

PAPER_INPUT = "2*t^2*exp(-t/2)*sin(2*pi*t/5)"
GIB = 2**30
UPWIND = "--", "-krylov_start", "upwind", "-krylov_stop", "upwind", "-krylov_ksp_max_it", 240
"""Newton's method overshoots at first, and such a step should fail soon."""


def parqb(*arguments, ranks=2):
    began = time.perf_counter()
    launch(ranks, "-m", "parqb", *arguments, accept=(0, 3), capture=False)
    print(f"    ({arguments[0]} took {time.perf_counter() - began:.0f} s)", flush=True)


def system_path(folder, cells, reynolds):
    return folder / f"cavity{cells}{'' if reynolds == 100 else f're{reynolds}'}.h5"


def generate(folder, cells, reynolds=100):
    """The GiB that it took."""
    began, path = time.perf_counter(), system_path(folder, cells, reynolds)
    arguments = "cavity3d", "--cells", cells, "--reynolds", reynolds, "-o", path
    printed = launch(2, "-m", "parqb", "generate", *arguments, *UPWIND * (reynolds > 500))
    print(f"{printed}    (generate took {time.perf_counter() - began:.0f} s)", flush=True)
    return float(re.search(r"peak memory (\S+) GiB", printed)[1])


def system(folder, cells, reynolds=100):
    if not (path := system_path(folder, cells, reynolds)).exists():
        generate(folder, cells, reynolds)
    return path


def reduce(folder, cells, name, order, *options, ranks=2, solver="fieldsplit", reynolds=100):
    model, report = folder / f"{name}{cells}.h5", folder / f"{name}{cells}.json"
    arguments = (
        system(folder, cells, reynolds),
        "-r",
        order,
        "-o",
        model,
        "--report",
        report,
        "--solver",
        solver,
    )
    parqb("reduce", *arguments, *options, ranks=ranks)
    found = json.loads(report.read_text())
    return found | {"model": model, "memory": sum(found["peak_rss_bytes"]) / GIB}


def same_sweep(folder, cells, name, order, *more, **how):
    """One exact sweep from the model of a coarse mesh, so that every run meets the same shifts."""
    init = folder / f"start{order}_8.h5"
    if not init.exists():
        reduce(folder, 8, f"start{order}_", order, "--tol", 1e-2, "--no-stability-check")
    options = "--init", init, "--plain", "--max-iter", 1, "--no-stability-check"
    return reduce(folder, cells, name, order, *options, *more, **how)


def converged(folder, cells, name, *options, **how):
    run = reduce(folder, cells, name, 10, "--tol", 1e-3, *options, **how)
    print(
        f"    {run['full_sweeps']} of {run['iterations']} sweeps full-size; {run['counts']}; {run['seconds']}"
    )
    return run


def error(folder):
    options = "--input", PAPER_INPUT, "--t-end", 10, "--steps", 50, "--report", folder / "error24.json"
    parqb("compare", system(folder, 24), converged(folder, 24, "converged")["model"], *options)


def convection(folder):
    run = converged(folder, 16, "convection", "--", "-krylov_stop", "ilu", reynolds=1000)
    verdict(f"Re 1000, n_v = {run['n_v']}, without `exact`", run["converged"], "converges", run["converged"])


def mumps(folder):
    two, one = (same_sweep(folder, 16, f"krylov{ranks}_", 10, ranks=ranks) for ranks in (2, 1))
    direct = same_sweep(folder, 16, "direct", 10, solver="direct")
    two, one, direct = (run["full_sweep_seconds"][0] for run in (two, one, direct))
    print(f"16 cells, one sweep: MUMPS {direct:.0f} s, fieldsplit {two:.0f} s, on one rank {one:.0f} s")
    verdict("against MUMPS", f"{direct / two:.2f}", "≥ 3", direct / two >= 3)
    verdict("two ranks against one", f"{one / two:.2f}", "≥ 1.7", one / two >= 1.7)


def iterations(run):
    return run["counts"]["iterations"] / run["counts"]["solves"]


def overlap(folder):
    """Only iterations are compared, so the ranks may outnumber the cores."""
    for ranks in (1, 2, 6):
        runs = (
            same_sweep(folder, 12, "overlap", 4, "--groups", 1, *options, ranks=ranks)
            for options in ([], ["--", "-krylov_velocity_pc_type", "bjacobi"])
        )
        print(
            "iterations a solve on {} rank(s): {:.1f}, without overlap {:.1f}".format(
                ranks, *map(iterations, runs)
            )
        )


def growth(folder):
    small, large = (same_sweep(folder, cells, "growth", 4, "--groups", 1) for cells in (12, 24))
    few, many = iterations(small), iterations(large)
    verdict("iterations a solve, 12 to 24 cells", f"{few:.1f} to {many:.1f}", "≤ 1.5×", many <= 1.5 * few)
    limit = large["n_v"] / small["n_v"]
    found = f"{small['memory']:.2f} to {large['memory']:.2f}"
    verdict("GiB, 12 to 24 cells", found, f"≤ {limit:.1f}×", large["memory"] <= limit * small["memory"])


def generating(folder):
    memory = generate(folder, 36)
    verdict("36 cells, generating, GiB", f"{memory:.1f}", "≤ 16", memory <= 16)


def million(folder):
    run = converged(folder, 36, "million")
    met = run["converged"] and run["memory"] <= 16
    verdict(f"n_v = {run['n_v']}, converged {run['converged']}, GiB", f"{run['memory']:.1f}", "≤ 16", met)


PARTS = {part.__name__: part for part in (mumps, growth, overlap, error, convection, generating, million)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where systems, models and reports go (3 GB)")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        PARTS[name](arguments.folder)
