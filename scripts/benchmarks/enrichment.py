"""Output errors of POD–Galerkin, TQB-IRKA and enriched TQB-IRKA on the cavity, for inputs not trained on.

    scripts/run python scripts/benchmarks/enrichment.py DATA_FOLDER [--cases generated summed 0,3]

Exits with 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from checked_cases import TEST_INPUTS

import parqb
from parqb.api.system import distributed
from parqb.parallel.runtime import MPI

ORDER = 40
TRAINING = {"train": "3*sin(0.3*t+0.12*t^2)", "train_time": 30.0}
TIMES = np.linspace(0, 10, 101)
METHODS = {"POD–Galerkin": {"method": "pod", **TRAINING}, "TQB-IRKA": {}, "enriched": TRAINING}
CASES = ("generated", "summed", "0,3")


def cavity(case: str, data: Path) -> parqb.QBSystem:
    """parqb's own cavity, or the public one with its inputs summed into one, or with two of them."""
    if case == "generated":
        return parqb.cavity(2, 20, 100.0, comm=MPI.COMM_WORLD)
    path = data / "drivencavity__mats_NV3042_Re1.mat"
    system = parqb.load_system(path, reynolds=100, inputs=None if case == "summed" else [0, 3])
    if case == "summed":
        inside = distributed(system)
        inside.B1, inside.B2 = (B.sum(axis=1, keepdims=True) for B in (inside.B1, inside.B2))
        system.inputs = inside.inputs = 1
    return system


def relative_error(model: parqb.ReducedModel, u: str, reference: np.ndarray) -> float:
    try:
        return float(
            np.linalg.norm(model.simulate(u, TIMES) - reference) / np.linalg.norm(reference - reference[0])
        )
    except parqb.SolverError:
        return np.inf


def measure(system: parqb.QBSystem) -> tuple[list[str], bool]:
    """The lines of one table, and whether it meets the targets."""
    models = [parqb.reduce(system, ORDER, **options).rom for options in METHODS.values()]
    references = {u: parqb.simulate(system, u, TIMES) for u in TEST_INPUTS}
    errors = np.array([[relative_error(model, u, y) for model in models] for u, y in references.items()])
    pod, plain, enriched = errors.T
    mean, least = np.exp(np.log(pod / enriched).mean()), (pod / enriched).min()
    worst, chosen = plain.max() / enriched.max(), models[-1].settings
    lines = [f"| input | {' | '.join(METHODS)} |", "| --- " * 4 + "|"]
    lines += [
        f"| `{u}` | {' | '.join(f'{e:.1e}' for e in row)} |"
        for u, row in zip(TEST_INPUTS, errors, strict=True)
    ]
    lines += [
        f"\nchosen: {chosen['pod_modes']} POD modes, input scale {chosen['input_scale']:.2f}",
        f"POD–Galerkin over enriched, geometric mean: {mean:.1f} (target 3)",
        f"POD–Galerkin over enriched, least: {least:.2f} (target 0.5)",
        f"TQB-IRKA's worst over enriched's worst: {worst:.1f} (target 3)",
    ]
    return lines, bool(mean >= 3 and least >= 0.5 and worst >= 3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder with the public benchmark files")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments, all_met = parser.parse_args(), True
    for case in arguments.cases:
        with cavity(case, arguments.data) as system:
            lines, met = measure(system)
        all_met &= met
        if MPI.COMM_WORLD.rank == 0:
            print(f"\n{case}, r = {ORDER}\n", *lines, sep="\n", flush=True)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
