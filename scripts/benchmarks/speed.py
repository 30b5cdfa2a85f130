"""parqb on two ranks beside a serial SciPy baseline and pyMOR. Start-up is left out on both sides."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from launching import measure, verdict

FILES = {
    "cavity 722": ("drivencavity__mats_NV722_Re1.mat", 100),
    "cavity 3042": ("drivencavity__mats_NV3042_Re1.mat", 100),
    "cylinder 5812": ("cylinderwake__mats_NV5812_Re1.mat", 40),
}


def source(data, name="cavity 3042"):
    return {"path": data / FILES[name][0], "reynolds": FILES[name][1], "inputs": [0, 3]}


def sweep(data, scratch):
    cavity, init = source(data), scratch / "start140.h5"
    measure(2, "reductions", source=cavity, runs=[{"order": 140, "plain": True, "max_iter": 4, "save": init}])
    two, one = (measure(ranks, "parqb_sweeps", source=cavity, init=init, sweeps=5) for ranks in (2, 1))
    baseline = measure(None, "baseline_sweeps", source=cavity, init=init, sweeps=6)
    if abs(baseline["changes"][0] / two["first_change"] - 1) > 1e-2:
        raise SystemExit("parqb and the baseline did not compute the same sweep")
    reference = median(baseline["seconds"][1:])
    print(
        f"one plain sweep at r = 140: baseline {reference:.2f} s, "
        f"1 rank {one['seconds']:.2f} s, 2 ranks {two['seconds']:.2f} s"
    )
    for name, spent in sorted(two["phases"].items(), key=lambda phase: -phase[1]):
        print(f"    {name:<18} {one['phases'].get(name, 0):6.3f} s on 1 rank {spent:6.3f} s on 2")
    print(f"    bare MUMPS for the solves of a rank: {two['bare_mumps']:.3f} s")
    print(
        f"    contractions {two['contraction_rate'] / 1e9:.1f} and GEMM {two['gemm_rate'] / 1e9:.1f} "
        "GFlop/s a core"
    )
    nominal = 4 * 3042 * 140**3 / (2 * two["phases"]["contractions"] * two["gemm_rate"])
    print(f"    counted as the 4 n r³ flops of uncompressed contractions: {nominal:.0%} of the GEMM rate")
    for what, ratio, target in (
        ("against the baseline", reference / two["seconds"], 4),
        ("two ranks against one", one["seconds"] / two["seconds"], 1.7),
        ("contractions against GEMM", two["contraction_rate"] / two["gemm_rate"], 0.7),
    ):
        verdict(what, f"{ratio:.2f}", f"≥ {target}", ratio >= target)


def convergence(data, scratch):
    cavity, init = source(data), scratch / "start40.h5"
    runs = [{"order": 40, "max_iter": 1, "save": init}, {"order": 40}]
    ours = measure(2, "reductions", source=cavity, runs=runs)[1]
    baseline = measure(None, "baseline_sweeps", source=cavity, init=init, sweeps=199, tol=1e-5)
    seconds = sum(baseline["seconds"])
    print(f"r = 40: parqb {ours}")
    print(
        f"    baseline {seconds:.0f} s, at {baseline['changes'][-1]:.1e} "
        f"after {1 + len(baseline['changes'])} sweeps"
    )
    ratio = seconds / ours["seconds"]
    verdict("time to a converged model", f"{ratio:.1f}", "≥ 10", ours["converged"] and ratio >= 10)


def linear(data, scratch):
    for order in (10, 20):
        models = [scratch / "ours.h5", scratch / "theirs.h5"]
        ours = measure(2, "linear_parqb", source=source(data), order=order, save=models[0])
        theirs = measure(None, "linear_pymor", source=source(data), order=order, save=models[1])
        errors = measure(None, "linear_errors", source=source(data), models=models)
        print(f"linear, r = {order}: parqb {ours}, H2 error {errors[0]:.4e}")
        print(f"    pyMOR {theirs}, H2 error {errors[1]:.4e}")
        ratio = theirs["seconds"] / ours["seconds"]
        # The same optimum, reached to the pole tolerance, may differ in the fourth digit.
        met = ratio >= 5 and errors[0] <= 1.001 * errors[1]
        verdict(f"against pyMOR at r = {order}", f"{ratio:.1f}", "≥ 5 at no worse an error", met)


def robustness(data, scratch):
    solved, only_plain = 0, 0
    for name in FILES:
        runs = [{"order": order, "seed": seed} for order in (10, 20, 30, 40) for seed in range(3)]
        results = measure(2, "reductions", source=source(data, name), runs=runs)
        for run, result in zip(runs, results, strict=True):
            print(f"    {name} {run}: {result}", flush=True)
            if result["converged"] and result["stable"]:
                solved += 1
            else:
                [plain] = measure(2, "reductions", source=source(data, name), runs=[run | {"plain": True}])
                only_plain += plain["converged"] and plain["stable"]
        if name == "cavity 3042":
            sweeps = [
                result["full_sweeps"] for run, result in zip(runs, results, strict=True) if run["order"] == 20
            ]
            verdict("full-size sweeps at r = 20, three seeds", sweeps, "≤ 8", max(sweeps) <= 8)
    verdict("converged and stable", f"{solved} of 36", "≥ 34", solved >= 34)
    verdict("solved by --plain alone", only_plain, "0", not only_plain)


def paper(data, scratch):
    result = measure(2, "paper_experiment", order=140)
    print(f"the paper's cavity at r = 140: {result}")
    verdict("converges to 1e-5", result["converged"], "True", result["converged"])
    verdict("output error", f"{result['error']:.1e}", "≤ 1e-3", result["error"] <= 1e-3)


PARTS = {part.__name__: part for part in (sweep, convergence, linear, robustness, paper)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    parser.add_argument(
        "data", nargs="?", type=Path, default=default, help="the folder of the benchmark files"
    )
    parser.add_argument("--only", default=",".join(PARTS), help="some of " + ",".join(PARTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.only.split(",")) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if not source(arguments.data)["path"].exists():
        parser.error(
            f"{source(arguments.data)['path']} is missing: see docs/reference/performance.md for the data"
        )
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only.split(","):
            PARTS[name](arguments.data, Path(folder))
