"""Large 3D flows beside release 0.2.0: the cavity, and a cylinder on a graded mesh.

Run it as: scripts/run python scripts/benchmarks/speed_3d.py FOLDER DATA [--only PART…], in a clone with its
history. DATA has cylinder3d.msh. Cavities in FOLDER are reused, and the parts that measure a true error take
the model of the part before them.
"""

import json
from functools import cache

import numpy as np
from case_files import DUCT
from checked import LARGE_RANGE
from commands import SECOND_RELEASE, command, command_line, compile_kernels, for_second_release, reduce, timed
from large_3d import GIB, PAPER_INPUT, system
from launching import verdict

ORDER_10 = "-r", 10, "--tol", 1e-3
BODY_FORCE = '[inputs.push]\nforce = [0, "exp(-((x-0.65)^2 + (y-0.2)^2)/0.0025)", 0]\n'
SPINS = "0.5*sin(10*t)", "0.5*tanh(2*sin(3*t))"


def memory(run):
    return sum(run["peak_rss_bytes"]) / GIB


@cache
def reduced(folder, name, source, *options, release=False, ranks=2):
    """One that this script has run already is not run again."""
    source = for_second_release(folder, source) if release else source
    run = reduce(folder, name, [source], *options, release=release and SECOND_RELEASE, ranks=ranks)
    phases = {phase: round(spent) for phase, spent in run["seconds"].items() if spent >= 0.5}
    print(
        f"    {name}: {run['wall']:.1f} s, {memory(run):.2f} GiB, order {run['order']}, reference "
        f"{run.get('reference_order')}, {run['full_sweeps']} of {run['iterations']} sweeps full, {phases}",
        flush=True,
    )
    return run


def order_10(folder, seed, release=False, ranks=2):
    name = f"order10-seed{seed}-{'release' if release else ranks}"
    return reduced(folder, name, system(folder, 16), *ORDER_10, "--seed", seed, release=release, ranks=ranks)


def checked(folder, cells, release=False, ranks=2):
    name = f"checked{cells}-{'release' if release else ranks}"
    return reduced(folder, name, system(folder, cells), *LARGE_RANGE, release=release, ranks=ranks)


def judge_plan(what, run):
    ratio = sum(run["peak_rss_bytes"]) / (run["ranks"] * run["expected_bytes_per_rank"])
    verdict(f"{what}, peak memory over the plan's", f"{ratio:.2f}", "0.8 to 1.1", 0.8 <= ratio <= 1.1)


def judge_error(folder, name, source, signal, duration, most):
    options = "--input", signal, "--t-end", duration, "--steps", 50, "--tol", most / 10
    run = command(folder, f"{name}-error", "compare", source, folder / f"{name}.h5", *options)
    verdict(
        f"{name}, true error for {signal}",
        f"{run['error']:.2e} in {run['wall']:.0f} s",
        most,
        run["error"] <= most,
    )


def duct(folder, data, name, text):
    (path := folder / f"{name}.toml").write_text(f"mesh = {json.dumps(str(data / 'cylinder3d.msh'))}\n{text}")
    return path


def seeds(folder, data):
    new, old = np.array(
        [[order_10(folder, seed, release)["wall"] for release in (False, True)] for seed in range(5)]
    ).T
    ratio, spread = np.median(old) / np.median(new), new.max() / new.min()
    converged = all(order_10(folder, seed)["converged"] for seed in range(5))
    verdict("16 cells, order 10, medians", f"{ratio:.2f}", "≥ 1.3", converged and ratio >= 1.3)
    verdict("the slowest seed over the fastest", f"{spread:.2f}", "≤ 1.4", spread <= 1.4)


def cylinder(folder, data):
    """From the case file, so the time includes the assembly and the steady state."""
    text = DUCT[: DUCT.index("[inputs")] + BODY_FORCE + DUCT[DUCT.index("[outputs") :]
    run = reduced(folder, "cylinder", duct(folder, data, "body-force", text), *ORDER_10, "--input-scale", 0.1)
    ratio = run["wall"] / order_10(folder, 0, True)["wall"]
    verdict(
        "the cylinder over the release's 16 cells", f"{ratio:.2f}", "≤ 2", run["converged"] and ratio <= 2
    )
    verdict(f"the cylinder by {run['solver']}, GiB", f"{memory(run):.2f}", "≤ 3", memory(run) <= 3)
    judge_plan("the cylinder", run)


def two_ranks(folder, data):
    pairs = {
        "TQB-IRKA": [order_10(folder, 0, ranks=ranks) for ranks in (1, 2)],
        "checked": [checked(folder, 16, ranks=ranks) for ranks in (1, 2)],
    }
    for name, (one, two) in pairs.items():
        ratio = one["wall"] / two["wall"]
        verdict(f"16 cells, {name}, two ranks against one", f"{ratio:.2f}", "≥ 1.8", ratio >= 1.8)


def cells24(folder, data):
    new, old = checked(folder, 24), checked(folder, 24, release=True)
    ratio, more = old["wall"] / new["wall"], new["order"] - old["order"]
    verdict(
        "24 cells, checked, against the release", f"{ratio:.2f}", "≥ 2.5", new["converged"] and ratio >= 2.5
    )
    verdict("more states than the release", more, "≤ 2", more <= 2)
    judge_plan("24 cells", new)


def cells36(folder, data):
    run = checked(folder, 36)
    ratio = run["wall"] / checked(folder, 24)["wall"]
    verdict("36 cells over 24, time", f"{ratio:.2f}", "≤ 4", run["converged"] and ratio <= 4)
    verdict("36 cells, GiB", f"{memory(run):.1f}", "≤ 14", memory(run) <= 14)


def error24(folder, data):
    judge_error(folder, "checked24-2", system(folder, 24), PAPER_INPUT, 10, 1e-2)


def error36(folder, data):
    judge_error(folder, "checked36-2", system(folder, 36), PAPER_INPUT, 10, 1e-2)


def rotating(folder, data):
    case, source = duct(folder, data, "rotating", DUCT), folder / "rotating-system.h5"
    timed(folder, "rotating-system", "generate", case, "-o", source)
    run = reduced(folder, "rotating", source, "--error", 2e-2, "--amplitude", 0.5, "--bandwidth", 10)
    verdict(
        "the rotating cylinder's warnings", run["warnings"], "none", run["converged"] and not run["warnings"]
    )
    for signal in SPINS:
        judge_error(folder, "rotating", source, signal, 2, 2e-2)


PARTS = {
    part.__name__: part for part in (seeds, cylinder, two_ranks, rotating, cells24, error24, cells36, error36)
}

if __name__ == "__main__":
    folder, data, only = command_line(__doc__, PARTS)
    compile_kernels(folder, SECOND_RELEASE)
    for name in only:
        PARTS[name](folder, data)
