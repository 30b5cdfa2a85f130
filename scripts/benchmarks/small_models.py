"""`simulate` against SciPy's LSODA on the `rhs` of release 0.2.0, and `simulate_many` against single runs.

Run it as: scripts/run python scripts/benchmarks/small_models.py FOLDER [MODEL…] [--kernels never].
It reduces a small cavity to the orders 12 and 60 and to a checked model, keeps those in FOLDER, and adds a
stiff model and any given files. Inputs are sines, scaled to the range of a model that has one.

Times are CPU times on one thread, the least of some repeats. Errors are those of the outputs, against LSODA
at a tolerance of 1e-13. LSODA is timed at the loosest tolerance, in steps of √10, that is as accurate.
"""

import argparse
import math
import os
import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
from commands import SECOND_RELEASE, version
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import parqb
from parqb.signals.input import input_on

RUNS = 256
INPUTS = {
    "formula": lambda a, w, times: f"{a}*sin({w}*t)",
    "switched formula": lambda a, w, times: f"{a}*cos({w}*t)*step(t-{0.11 * a * times[-1]})",
    "NumPy function": lambda a, w, times: lambda t: a * np.sin(w * t),
    "scalar function": lambda a, w, times: lambda t: a * math.sin(w * t),
    "samples": lambda a, w, times: a * np.sin(w * times),
}


def released_rhs(folder):
    """A function that gives release 0.2.0's `rhs` for a model and an input."""
    with version(folder, SECOND_RELEASE), patch.dict(sys.modules):
        for name in [name for name in sys.modules if name.split(".")[0] == "parqb"]:
            del sys.modules[name]
        with patch.object(sys, "path", [os.environ["PYTHONPATH"], *sys.path]):
            model, signals = import_module("parqb.rom.model"), import_module("parqb.signals.input")
    assert SECOND_RELEASE in model.__file__

    def rhs(rom, u, times):
        arrays = {name: getattr(rom, name) for name in ("E", "A", "B", "C", "H", "N", "Buu", "f")}
        return model.ReducedModel(**arrays).rhs(signals.input_on(times, u, rom.inputs))

    return rhs


def scales(rom):
    """The largest amplitude and frequency of the inputs, and the output times."""
    limits = rom.settings.get("range") or {"amplitude": [2], "bandwidth": 3, "duration": 10}
    return min(limits["amplitude"]) / 2, limits["bandwidth"], np.linspace(0, min(limits["duration"], 10), 401)


def models(folder):
    recipes = {
        "order 12": {"order": 12, "tol": 1e-2},
        "order 60": {"order": 60, "tol": 1e-2, "max_iter": 4},
        "checked": {"error": 1e-2, "amplitude": 2, "bandwidth": 3},
    }
    found = {}
    for name, options in recipes.items():
        if not (path := folder / f"{name.replace(' ', '-')}.h5").exists():
            with parqb.cavity(2, 10, 200.0) as system:
                parqb.reduce(system, **options).rom.save(path)
        found[name] = parqb.load_rom(path)
    # Half of the states become up to a million times as fast.
    speeds = np.concatenate([np.ones(6), np.logspace(1, 6, 6)])
    small = found["order 12"]
    return found | {"stiff": replace(small, A=small.A - small.E * (speeds - 1))}


def seconds(work, repeats):
    least = np.inf
    for _ in range(repeats):
        began = time.process_time()
        work()
        least = min(least, time.process_time() - began)
    return least


def against_lsoda(rom, u, rhs, times, tols):
    """For each tolerance: the time, the error, and how many times as long LSODA takes."""
    signal = input_on(times, u, rom.inputs)
    x0 = np.zeros(rom.order) if rom.x0 is None else rom.x0
    size = abs(rom.states(u, times)).max()

    def lsoda(tol):
        return solve_ivp(rhs, times[[0, -1]], x0, "LSODA", times, rtol=tol, atol=tol * size / 10).y.T

    outputs = partial(rom.output, u=signal.values(times))
    exact = outputs(lsoda(1e-13))

    def error(x):
        return abs(outputs(x) - exact).max() / abs(exact - exact[0]).max()

    for tol in tols:
        own = error(rom.states(u, times, tol=tol))
        matching = 10 * tol
        while matching > 1e-12 and error(lsoda(matching)) > own:
            matching /= 10**0.5
        spent = seconds(partial(rom.simulate, u, times, tol=tol), 5)
        yield tol, spent, own, seconds(partial(lsoda, matching), 2) / spent


def in_single_runs(rom, inputs, times):
    """The cost of all inputs at once, over the mean cost of every 16th alone."""
    some = inputs[8::16]
    single = seconds(lambda: [rom.simulate(u, times) for u in some], 2) / len(some)
    return seconds(lambda: rom.simulate_many(inputs, times), 1) / single


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--kernels", choices=["always", "never"], default="always")
    parser.add_argument("--only", nargs="+", help="names of models")
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=list(INPUTS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", parqb.ParqbWarning)
    options.folder.mkdir(parents=True, exist_ok=True)
    chosen = models(options.folder) | {path.stem: parqb.load_rom(path) for path in options.files}
    os.environ["PARQB_KERNELS"] = options.kernels
    rhs = released_rhs(options.folder.resolve())
    shares = np.random.default_rng(0).uniform(0.2, 1, (RUNS, 2))
    for name in options.only or chosen:
        rom = chosen[name]
        amplitude, frequency, times = scales(rom)
        print(f"{name}: {rom}, fastest pole {abs(rom.poles()).max():.2g}")
        for kind in options.inputs:
            u = INPUTS[kind](amplitude, 2 * frequency / 3, times)
            tols = (1e-5, 1e-9) if kind == "formula" else (1e-5,)
            found = [
                f"tol {tol:g}: {1e3 * spent:.1f} ms, error {error:.0e}, {ratio:.1f} times as fast as LSODA"
                for tol, spent, error, ratio in against_lsoda(rom, u, rhs(rom, u, times), times, tols)
            ]
            inputs = [INPUTS[kind](a, w, times) for a, w in (shares * [amplitude, frequency]).round(4)]
            many = in_single_runs(rom, inputs, times)
            print(f"  {kind}: {'; '.join(found)}; {RUNS} inputs cost {many:.0f} runs", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
