"""Models made to an accuracy, and estimated errors, against full simulations and against the first release.

Run it as: scripts/run python scripts/benchmarks/checked.py FOLDER DATA [--only PART…], in a clone with its
history. Systems and full simulations in FOLDER are reused.
"""

import json
import warnings

import numpy as np
from checked_cases import STEPS, TEST_INPUTS, test_signals, write_lifted
from commands import HERE, command, command_line, reduce
from large_3d import GIB, PAPER_INPUT, system
from launching import launch, verdict

import parqb

LARGE_RANGE = "--error", 1e-2, "--amplitude", 4.5, "--bandwidth", 2


class Case:
    def __init__(self, folder, name, path, loading, amplitude, bandwidth, t_end, signals=None):
        self.folder, self.name, self.path, self.loading, self.t_end = folder, name, path, loading, t_end
        self.range = "--amplitude", amplitude, "--bandwidth", bandwidth
        self.signals = signals or test_signals(
            20, len(loading.get("inputs", [0])), amplitude, bandwidth, t_end
        )
        self.times = np.linspace(0, t_end, STEPS + 1)
        self.source = [path]
        for keyword, value in loading.items():
            self.source += [f"--{keyword}", ",".join(map(str, np.ravel(value)))]

    def truth(self):
        stored = self.folder / f"{self.name}-truth.npy"
        if not stored.exists():
            fields = {name: getattr(self, name) for name in ("name", "path", "loading", "t_end", "signals")}
            launch(2, HERE / "checked_cases.py", json.dumps(fields, default=str), stored)
        return np.load(stored)

    def errors(self, rom):
        def error(u, y):
            try:
                return np.linalg.norm(rom.simulate(u, self.times) - y) / np.linalg.norm(y - y[0])
            except parqb.SolverError:
                return np.inf

        with warnings.catch_warnings(action="ignore"):
            return np.array([error(u, y) for u, y in zip(self.signals, self.truth(), strict=True)])


def cases(folder, data):
    cavity = folder / "cavity2d.h5"
    if not cavity.exists():
        launch(2, "-m", "parqb", "generate", "cavity2d", "--cells", 20, "-o", cavity)
    write_lifted(folder)
    public, wake = data / "drivencavity__mats_NV3042_Re1.mat", data / "cylinderwake__mats_NV5812_Re1.mat"
    found = [
        Case(folder, "cavity", cavity, {}, 4, 4, 10),
        Case(folder, "two-inputs", public, {"reynolds": 100, "inputs": [0, 3]}, 3, 3, 10),
        Case(folder, "cylinder", wake, {"reynolds": 40, "inputs": [0, 3]}, 1, 15, 3),
        Case(folder, "burgers", folder / "burgers.mat", {}, 1, 1, 10),
        Case(folder, "ladder", folder / "ladder.mat", {}, 1, 1, 10),
        Case(folder, "paper", cavity, {}, 5, 8, 10, [[u] for u in TEST_INPUTS]),
    ]
    return {case.name: case for case in found}


def error(folder, data):
    for case in list(cases(folder, data).values())[:5]:
        for target in (1e-2, 1e-3):
            run = reduce(folder, f"{case.name}-{target:g}", case.source, "--error", target, *case.range)
            ratios = case.errors(parqb.load_rom(run["model"])) / target
            verdict(
                f"{case.name}, error {target:g}: order {run['order']}, reference {run['reference_order']}, "
                f"{run['wall']:.0f} s, estimate {run['estimated_error']:.1e}",
                f"{np.sum(ratios <= 1)} of {len(ratios)} within, the worst {ratios.max():.2f} ε",
                "95%, 2 ε",
                run["converged"] and np.mean(ratios <= 1) >= 0.95 and ratios.max() <= 2,
            )


def estimate(folder, data):
    pairs, all_cases = [], cases(folder, data)
    for name in ("cavity", "two-inputs"):
        all_cases[name].truth()
    for case, orders in ((all_cases["cavity"], (2, 6, 12)), (all_cases["two-inputs"], (4, 12))):
        with parqb.load_system(case.path, **case.loading) as system, warnings.catch_warnings(action="ignore"):
            flow = system.linearise()
            for number, order in enumerate(orders):
                rom = parqb.reduce(flow, order, tol=1e-2, stability_check=False).rom
                for u, true in list(zip(case.signals, case.errors(rom), strict=True))[number % 2 : 16 : 2]:
                    if 1e-3 <= true <= 1:
                        pairs.append((true, parqb.compare(flow, rom, u, case.times, estimate=True).error))
    true, estimated = np.transpose(pairs)
    worst = abs(estimated / true - 1).max()
    what = f"{len(true)} estimates of errors from {true.min():.1e} to {true.max():.1e}"
    verdict(what, f"at most {worst:.1%} off", "30 or more, 20%", len(true) >= 30 and worst <= 0.2)


def paper(folder, data):
    case = cases(folder, data)["paper"]
    for order, mean, worst in ((10, 5e-3, np.inf), (30, 5e-4, 5e-3)):
        run = reduce(folder, f"paper{order}", case.source, "-r", order, "--method", "balanced", *case.range)
        training = "--train", "3*sin(0.3*t+0.12*t^2)", "--train-time", 30
        trained = reduce(folder, f"trained{order}", case.source, "-r", order, *training, release=True)
        errors = case.errors(parqb.load_rom(run["model"]))
        found = np.exp(np.log(errors).mean())
        text = f"geometric mean {found:.1e}, worst {errors.max():.1e}"
        verdict(f"r = {order}", text, f"{mean:g}, {worst:g}", found <= mean and errors.max() <= worst)
        text = f"{run['wall']:.1f} s against {trained['wall']:.1f} s"
        verdict(f"r = {order}, time against --train", text, "no more", run["wall"] <= trained["wall"])


def large(folder, data):
    source = [system(folder, 24)]
    run = reduce(folder, "checked24", source, *LARGE_RANGE)
    memory = sum(run["peak_rss_bytes"]) / GIB
    verdict(
        f"24 cells, order {run['order']}, GiB", f"{memory:.1f}", "≤ 10", run["converged"] and memory <= 10
    )
    print(f"    {run['wall']:.0f} s: {run['seconds']}", flush=True)
    old = reduce(folder, "released24", source, "-r", 10, "--tol", 1e-3, release=True)
    text = f"{run['wall']:.0f} s against {old['wall']:.0f} s"
    verdict("its time against the release's order 10", text, "half", run["wall"] <= old["wall"] / 2)


def large_error(folder, data):
    """Of the checked model, since TQB-IRKA's of order 10 may blow up under this input."""
    if not (folder / "checked24.h5").exists():
        reduce(folder, "checked24", [system(folder, 24)], *LARGE_RANGE)
    pair = system(folder, 24), folder / "checked24.h5"
    compare = "compare", *pair, "--input", PAPER_INPUT, "--t-end", 10, "--steps", 50
    estimated = command(folder, "estimate24", *compare, "--estimate", "--estimate-tol", 1e-2)
    print(f"    estimate: {estimated['error']:.3g} ± {estimated['estimate_uncertainty']:.1g}", flush=True)
    full = command(folder, "compare24", *compare, release=True)
    verdict(
        "the checked model's error, the paper's input", f"{full['error']:.1e}", "1e-2", full["error"] <= 1e-2
    )
    text = f"{estimated['wall']:.0f} s against {full['wall']:.0f} s"
    verdict("an estimate against the release's compare", text, "8×", 8 * estimated["wall"] <= full["wall"])


def reynolds(folder, data):
    public, random = data / "drivencavity__mats_NV3042_Re1.mat", np.random.default_rng(16)
    options = "--inputs", 0, "--reynolds", "50:160", "--error", 5e-3, "--amplitude", 3, "--bandwidth", 3
    run = reduce(folder, "reynolds", [public], *options)
    family, errors = parqb.load_rom(run["model"]), []
    for u in test_signals(10, 1, 3, 3, 10, seed=16):
        number = round(random.uniform(50, 160))
        case = Case(folder, f"reynolds{number}", public, {"reynolds": number, "inputs": [0]}, 3, 3, 10, [u])
        errors += [*case.errors(family.at(number))]
    what = f"Re 50 to 160: order {run['order']}, {run['wall']:.0f} s"
    verdict(
        what,
        f"worst of ten {max(errors):.1e}",
        "order ≤ 60, 1e-2",
        run["order"] <= 60 and max(errors) <= 1e-2,
    )


PARTS = {part.__name__: part for part in (error, paper, reynolds, large, large_error, estimate)}

if __name__ == "__main__":
    folder, data, only = command_line(__doc__, PARTS)
    # `estimate` starts MPI in this process, after which no launcher can be started, so it comes last.
    for name in PARTS:
        if name in only:
            PARTS[name](folder, data)
