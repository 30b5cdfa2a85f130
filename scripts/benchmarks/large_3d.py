"""The 3D cavity at Re 100 on two ranks: convergence, memory, MUMPS against Krylov, and growth with the mesh.

Run it as: scripts/run python scripts/benchmarks/large_3d.py FOLDER. Systems made in FOLDER are reused,
except by `million`.
"""

import argparse
import json
import re
import time
from pathlib import Path

from launching import launch, verdict

PAPER_INPUT = "2*t^2*exp(-t/2)*sin(2*pi*t/5)"
GIB = 2**30


def parqb(*arguments, ranks=2):
    began = time.perf_counter()
    launch(ranks, "-m", "parqb", *arguments, accept=(0, 3), capture=False)
    print(f"    ({arguments[0]} took {time.perf_counter() - began:.0f} s)", flush=True)


def generate(folder, cells):
    """The GiB that it took."""
    began, path = time.perf_counter(), folder / f"cavity{cells}.h5"
    printed = launch(
        2, "-m", "parqb", "generate", "cavity3d", "--cells", cells, "--reynolds", 100, "-o", path
    )
    print(f"{printed}    (generate took {time.perf_counter() - began:.0f} s)", flush=True)
    return float(re.search(r"peak memory (\S+) GiB", printed)[1])


def system(folder, cells):
    path = folder / f"cavity{cells}.h5"
    if not path.exists():
        generate(folder, cells)
    return path


def reduce(folder, cells, name, order, *options, ranks=2, solver="fieldsplit"):
    model, report = folder / f"{name}{cells}.h5", folder / f"{name}{cells}.json"
    arguments = system(folder, cells), "-r", order, "-o", model, "--report", report, "--solver", solver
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


def converge(folder):
    run = reduce(folder, 24, "converged", 10, "--tol", 1e-3)
    verdict(
        "24 cells, full-size sweeps",
        run["full_sweeps"],
        "≤ 10",
        run["converged"] and run["full_sweeps"] <= 10,
    )
    verdict("24 cells, GiB", f"{run['memory']:.1f}", "≤ 12", run["memory"] <= 12)
    print(f"    seconds: {run['seconds']}")


def error(folder):
    model, report = folder / "converged24.h5", folder / "error24.json"
    if not model.exists():
        converge(folder)
    options = "--input", PAPER_INPUT, "--t-end", 10, "--steps", 50, "--report", report
    parqb("compare", system(folder, 24), model, *options)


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


def million(folder):
    memory = generate(folder, 36)
    verdict("36 cells, generating, GiB", f"{memory:.1f}", "≤ 16", memory <= 16)
    run = reduce(folder, 36, "million", 4, "--max-iter", 1, "--no-stability-check")
    verdict(f"n_v = {run['n_v']}, one sweep, GiB", f"{run['memory']:.1f}", "≤ 16", run["memory"] <= 16)


PARTS = {part.__name__: part for part in (mumps, growth, overlap, converge, error, million)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where systems, models and reports go (3 GB)")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        PARTS[name](arguments.folder)
