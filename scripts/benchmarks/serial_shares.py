"""What more ranks do not lessen, phase by phase: rank 0's serial work, and the exchanges among the ranks.

    scripts/run python scripts/benchmarks/serial_shares.py FOLDER [--cells 10] [--ranks 2 4 8 16]

Serial work is in processor time, so there may be more ranks than cores. Shares are of the run on one rank.
"""

import argparse
from pathlib import Path

from checked import LARGE_RANGE
from commands import compile_kernels, reduce
from large_3d import system

METHODS = {"TQB-IRKA": ("-r", 10, "--tol", 1e-3), "checked": LARGE_RANGE}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cells", type=int, default=10)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    compile_kernels(given.folder)
    source, counts = [system(given.folder, given.cells), "--solver", "fieldsplit"], [1, *given.ranks]
    for method, options in METHODS.items():
        runs = [reduce(given.folder, f"shares{ranks}", source, *options, ranks=ranks) for ranks in counts]
        whole = runs[0]["seconds"]["total"]
        print(f"{method}, {whole:.1f} s on one rank: serial share and exchanges")
        print(f"{'ranks':22}" + "".join(f"{ranks:16}" for ranks in counts))
        for phase in [*runs[0]["overheads"]["exchanges"], "all"]:
            cells = []
            for run in runs:
                serial, exchanges = (
                    sum(amount for name, amount in run["overheads"][what].items() if phase in (name, "all"))
                    for what in ("serial_seconds", "exchanges")
                )
                cells.append(f"{serial / whole:8.1%}{exchanges:8.0f}")
            print(f"{phase:22}" + "".join(cells), flush=True)
