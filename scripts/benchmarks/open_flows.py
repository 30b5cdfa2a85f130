"""Checked models of wakes and of the step, on two ranks: their orders, true errors, free cycles and cost.

Run it as: scripts/run python scripts/benchmarks/open_flows.py FOLDER DATA [--only PART…]. DATA has the
public cylinder wake, cylinder2d.msh and step.msh. Systems in FOLDER are reused.
"""

import json
import sys
import time
from typing import NamedTuple

import numpy as np
from commands import HERE, SECOND_RELEASE, command_line, for_second_release, reduce, timed, version
from launching import launch, verdict

STEPS = 200


class Flow(NamedTuple):
    errors: tuple[float, ...]
    amplitude: float
    bandwidth: float
    frequency: float
    """The flow's own."""
    order: int
    duration: float | None = None
    horizon: float | None = None

    def flags(self):
        flags = ["--error", ",".join(map(str, self.errors)), "--amplitude", self.amplitude]
        flags += ["--bandwidth", self.bandwidth, *(["--train-time", self.duration] if self.duration else [])]
        return flags + (["--horizon", self.horizon] if self.horizon else [])


FLOWS = {
    "step": Flow((5e-2,), 0.05, 2, 1.1, 60, 80),
    "cylinder_jets": Flow((0.15, 0.05), 1, 30, 18.55, 60, 5, 1),
    "public": Flow((5e-2,), 5, 15, 12.0, 50, 10, 2),
    "cylinder_rotating": Flow((1e-2, 1e-2), 1, 15, 14.0, 20),
}


def system(folder, data, name):
    path = folder / f"{name}-system.h5"
    if path.exists():
        return path
    if name == "public":
        source = data / "cylinderwake__mats_NV5812_Re1.mat"
        timed(folder, name, "convert", source, "--reynolds", 100, "--inputs", 3, "-o", path, ranks=1)
        return path
    own, public = ("step", "step") if name == "step" else ("cylinder", "cylinder2d")
    text, case = (HERE.parents[1] / "run_examples" / f"{name}.toml").read_text(), folder / f"{name}.toml"
    case.write_text(text.replace(f'"meshes/{own}.msh"', json.dumps(str(data / f"{public}.msh"))))
    timed(folder, name, "generate", case, "-o", path, ranks=1)
    return path


def inputs(flow, T):
    """Ten shapes that parqb does not draw, each at the full amplitude and at a lower one."""
    own, top = flow.frequency, flow.bandwidth
    shapes = [
        f"sin({own}*t)",
        f"sin({top}*t)",
        f"sin({(own + top) / 2}*t)*cos({(top - own) / 6}*t)",
        f"sin({top}*{T}/3*(t/{T})^3)",
        f"sin({own}*t + {own * T / 40}*sin({4 * np.pi / T}*t))",
        f"tanh(2*sin({top / 6}*t))/tanh(2)",
        f"-sin({np.pi / T}*t)^2",
        f"sin({own / 2}*t)*(t/{T})",
        f"cos({0.8 * own}*t)*exp(-3*t/{T})",
        f"(sin({own}*t) + sin({0.37 * top}*t) - sin({0.11 * top}*t))/3",
    ]
    weaker = np.geomspace(0.7, 0.05, len(shapes))[::-1]
    return [
        f"{flow.amplitude * share}*({u})"
        for shares in (np.ones(10), -weaker)
        for share, u in zip(shares, shapes, strict=True)
    ]


def true_errors(name, source, model):
    """As shares of the targets. Each rank compares its share of the inputs by itself."""
    import parqb
    from parqb.parallel.runtime import MPI

    flow, world, rom, found = FLOWS[name], MPI.COMM_WORLD, parqb.load_rom(model), []
    duration = rom.settings["range"]["duration"]
    times, tol = np.linspace(0, duration, STEPS + 1), min(flow.errors) / 20
    with parqb.load_system(source, comm=MPI.COMM_SELF) as own, own.linearise() as linearised:
        for u in inputs(flow, duration)[world.rank :: world.size]:
            comparison = parqb.compare(linearised, rom, u, times, horizon=flow.horizon, tol=tol)
            errors = comparison.output_errors if len(flow.errors) > 1 else comparison.error
            found.append(float(np.max(errors / np.array(flow.errors))))
    return sorted(world.allreduce(found))


def ensemble_speed(name, source):
    """The seconds of 32 runs together, and the error and the outputs of the one at the flow's frequency."""
    import parqb
    from parqb.api.system import prepared
    from parqb.checking.ensemble import trajectories
    from parqb.checking.ensemble.ensemble import local_tolerance
    from parqb.checking.ensemble.stepping import BlockStepper
    from parqb.parallel.runtime import MPI

    flow, world = FLOWS[name], MPI.COMM_WORLD
    t, times = (np.linspace(0, flow.duration, count + 1) for count in (20 * STEPS, STEPS))
    frequencies = np.r_[flow.frequency, np.linspace(0.05, 1, 31) * flow.bandwidth][world.rank :: world.size]
    signals = [flow.amplitude * np.sin(frequency * t)[:, None] for frequency in frequencies]
    with (
        parqb.load_system(source, comm=MPI.COMM_SELF) as own,
        prepared(own, "direct") as dynamics,
        BlockStepper(dynamics, "direct", 4) as stepper,
    ):
        tolerance = local_tolerance(min(flow.errors), flow.bandwidth * (flow.horizon or flow.duration))
        start, began = np.zeros((own.n_v, len(signals))), time.perf_counter()
        steps = trajectories.forward(stepper, signals, start, times, tolerance, 0, ())
        y = np.array([outputs[:, 0] for _, outputs in steps])
        if dynamics.Ddot is not None:
            y += np.outer(flow.amplitude * flow.frequency * np.cos(flow.frequency * times), dynamics.Ddot)
    return {"seconds": world.allreduce(time.perf_counter() - began, MPI.MAX), "y": y.tolist()}


def worker(ranks, function, *arguments):
    return json.loads(launch(ranks, __file__, "--worker", function.__name__, *arguments).splitlines()[-1])


SIMULATION = """
import json, sys, time, warnings, numpy as np, parqb
warnings.simplefilter("ignore")
source, u, duration, steps, tol = json.loads(sys.argv[1])
with parqb.load_system(source) as system, system.linearise() as flow:
    began = time.perf_counter()
    y = parqb.simulate(flow, u, np.linspace(0, duration, steps + 1), tol=tol) - flow.steady_outputs
    print(json.dumps({"seconds": time.perf_counter() - began, "y": y.tolist()}))
"""


def released_simulation(folder, source, flow, duration, tol):
    """On one rank, at the flow's frequency."""
    plain = for_second_release(folder, source)
    job = [str(plain), f"{flow.amplitude}*sin({flow.frequency}*t)", duration, STEPS, tol]
    with version(folder, SECOND_RELEASE):
        return json.loads(launch(1, "-P", "-c", SIMULATION, json.dumps(job)).splitlines()[-1])


def gap(run, exact):
    return np.linalg.norm(np.subtract(run["y"], exact["y"])) / np.linalg.norm(exact["y"])


def as_accurate(folder, source, flow, duration, error, exact):
    """The released simulation with the loosest tolerance that has this error."""
    for tol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4):
        if gap(run := released_simulation(folder, source, flow, duration, tol), exact) <= error:
            return run | {"tol": tol}
    return exact | {"tol": None}


def speed(folder, data, name="cylinder_jets"):
    flow, source = FLOWS[name], system(folder, data, name)
    one, two = (worker(ranks, ensemble_speed, name, source) for ranks in (1, 2))
    exact = released_simulation(folder, source, flow, flow.duration, 1e-4)
    old = as_accurate(folder, source, flow, flow.duration, gap(one, exact), exact)
    print(f"32 runs: {one['seconds']:.0f} s, error {gap(one, exact):.1e}")
    print(f"the release: {old['seconds']:.1f} s for one, at tol {old['tol']}, error {gap(old, exact):.1e}")
    ratio, gain = 32 * old["seconds"] / one["seconds"], one["seconds"] / two["seconds"]
    verdict("a run in an ensemble of 32, against the release", f"{ratio:.1f}", "≥ 5", ratio >= 5)
    verdict("two ranks against one", f"{gain:.2f}", "≥ 1.8", gain >= 1.8)


def model(folder, data, name):
    flow, source = FLOWS[name], system(folder, data, name)
    run = reduce(folder, name, [source], *flow.flags())
    memory = sum(run["peak_rss_bytes"]) / 2**30
    print(
        f"{name}: checked by {run['checked_by']}, estimated errors {np.round(run['output_errors'], 4)}, "
        f"{run['estimated_error']:.3g} in one number, {run['wall']:.0f} s"
    )
    verdict(
        f"{name}, order", run["order"], f"≤ {flow.order}", run["converged"] and run["order"] <= flow.order
    )
    verdict(f"{name}, memory", f"{memory:.1f} GiB", "≤ 4", memory <= 4)
    if cycles := run["free_cycle"]:
        own, true = cycles["model"], cycles["flow"]
        drift = abs(own["frequency"] / true["frequency"] - 1)
        size = abs(np.linalg.norm(own["amplitudes"]) / np.linalg.norm(true["amplitudes"]) - 1)
        verdict(
            f"{name}, free cycle", f"{drift:.2%}, {size:.2%}", "≤ 0.2%, 2%", drift <= 2e-3 and size <= 2e-2
        )
    one = released_simulation(folder, source, flow, run["range"]["duration"], min(flow.errors) / 5)
    ratio = run["wall"] / one["seconds"]
    verdict(f"{name}, time in simulations of {one['seconds']:.1f} s", f"{ratio:.1f}", "≤ 25", ratio <= 25)


def errors(folder, data):
    """Of the models that are in the folder."""
    for name in (name for name in FLOWS if (folder / f"{name}.h5").exists()):
        shares = worker(2, true_errors, name, system(folder, data, name), folder / f"{name}.h5")
        found = f"median {np.median(shares):.2f} ε, the two worst {shares[-2]:.2f} ε and {shares[-1]:.2f} ε"
        verdict(f"{name}, true errors", found, "95% ≤ ε, all ≤ 2 ε", shares[-2] <= 1 and shares[-1] <= 2)


def cavity3d(folder, data):
    """With Krylov solves, on one rank and on six."""
    import parqb

    source, times = folder / "cavity3d-system.h5", np.linspace(0, 4, 81)
    timed(folder, "cavity3d", "generate", "cavity3d", "--cells", 4, "-o", source, ranks=1)
    flags = "--error", 5e-2, "--amplitude", 3, "--bandwidth", 2, "--train-time", 4, "--train-steps", 40
    runs = [
        reduce(
            folder,
            f"cavity3d-{ranks}",
            [source],
            *flags,
            "--check",
            "full",
            "--solver",
            "fieldsplit",
            ranks=ranks,
        )
        for ranks in (1, 6)
    ]
    first, second = (parqb.load_rom(run["model"]).simulate("3*sin(t^2/4)", times) for run in runs)
    found, stated = (
        np.linalg.norm(first - second) / np.linalg.norm(first - first[0]),
        runs[0]["estimated_error"],
    )
    met = all(run["converged"] for run in runs) and found <= stated
    verdict(
        f"3D cavity of orders {[run['order'] for run in runs]}, 1 against 6 ranks",
        f"{found:.1e}",
        f"≤ {stated:.1e}",
        met,
    )


def main():
    if sys.argv[1:2] == ["--worker"]:
        found = globals()[sys.argv[2]](*sys.argv[3:])
        if sys.modules["parqb.parallel.runtime"].MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
        return
    others = {"errors": errors, "speed": speed, "cavity3d": cavity3d}
    folder, data, parts = command_line(__doc__, [*FLOWS, *others])
    for part in parts:
        others[part](folder, data) if part in others else model(folder, data, part)


if __name__ == "__main__":
    main()
