"""The systems and test inputs of checked.py. As a script, it simulates the full systems, one input a rank."""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.io import savemat

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.support.lifted_systems import burgers, diode_ladder

LIFTED = {"burgers": lambda: burgers(500), "ladder": lambda: diode_ladder(110)}
STEPS = 200
TEST_INPUTS = (
    "0.05*(1-exp(-3*t))",
    "0.3*sin(2*t)",
    "1.5*sin(0.5*t)*cos(4*t)",
    "-2*(1-exp(-t))",
    "4*exp(-2*(t-2)^2)",
    "2*sin(0.9*t)+2*sin(3.1*t)",
    "5*sin(7*t)",
    "2*t^2*exp(-t/2)*sin(2*pi*t/5)",
    "-2*t^2*exp(-t/2)*sin(2*pi*t/5)",
    "4*(1-exp(-3*t))",
)


def write_lifted(folder):
    for name, make in LIFTED.items():
        savemat(folder / f"{name}.mat", make().arrays)


def test_signals(count, inputs, amplitude, bandwidth, t_end, seed=2026):
    """Formulas within the range, of other shapes than parqb's draws: chirps, beats, rounded squares."""
    random = np.random.default_rng(seed)

    def one(kind):
        a, b = np.sort(random.uniform(0.1, 1, 2)) * bandwidth
        shapes = [
            f"sin({a:.3f}*t+{(b - a) / (2 * t_end):.4f}*t^2)",
            f"sin({a / 2:.3f}*t)*cos({b / 2:.3f}*t)",
            f"tanh(2*sin({b / 3:.3f}*t))",
            f"(1-cos({b:.3f}*t))/2",
            f"{a:.3f}*t*exp(1-{a:.3f}*t)",
            f"(2*sin({a:.3f}*t)+cos({b:.3f}*t))/3",
            f"min({a / 2:.3f}*t,1)",
        ]
        size = amplitude * random.choice([1, 1, 0.7, 0.3, 0.03]) * random.choice([-1, 1])
        return f"{size:.4g}*({shapes[kind % len(shapes)]})"

    return [[one(number + 3 * k) for k in range(inputs)] for number in range(count)]


def main(case, output):
    import parqb
    from parqb.parallel.runtime import MPI
    from parqb.signals.input import as_input

    world, times = MPI.COMM_WORLD, np.linspace(0, case["t_end"], STEPS + 1)
    signals = case["signals"][world.rank :: world.size]
    if case["name"] in LIFTED:
        benchmark, functions = LIFTED[case["name"]](), [as_input(u, 1) for u in signals]
        found = [benchmark.response(lambda t, u=u: u(t)[0], times) for u in functions]
    else:
        with parqb.load_system(case["path"], **case["loading"], comm=MPI.COMM_SELF) as system:
            flow = system.linearise()
            found = [parqb.simulate(flow, u, times) for u in signals]
    parts = world.gather(found)
    if world.rank == 0:
        np.save(output, [parts[k % world.size][k // world.size] for k in range(len(case["signals"]))])


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), sys.argv[2])
