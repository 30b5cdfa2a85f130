"""Each rank's peak memory and exchanged bytes, against the figures of the plan and of the cost model.

    scripts/run python scripts/benchmarks/ranks.py cavity.h5 [--ranks 2 4 8 16] [-r 16] [--solver direct]

Make the system with `parqb generate cavity3d`. Nothing is timed, so there may be more ranks than cores.
"""

import argparse
import json
import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from launching import launch, verdict

TOLERANCE = 0.25


def run(system, order, solver, report):
    """On the ranks: one sweep, counting the bytes that really leave each rank for the groups and back."""
    import parqb
    from parqb.parallel import groups
    from parqb.parallel.runtime import MPI

    exchange, sent_bytes = groups.exchange, []

    def counted(comm, rows, sent, received):
        sent_bytes.append(int(sum(sent) - sent[comm.rank]) * rows.itemsize)
        return exchange(comm, rows, sent, received)

    groups.exchange = counted
    warnings.simplefilter("ignore", parqb.ParqbWarning)
    sweep = {"plain": True, "tol": 0, "max_iter": 1, "stability_check": False, "solver": solver}
    found = parqb.reduce(system, int(order), output=f"{report}.h5", **sweep).report
    found["sent_bytes"] = MPI.COMM_WORLD.allgather(sum(sent_bytes))
    if MPI.COMM_WORLD.rank == 0:
        Path(report).write_text(json.dumps(found))


def judge(what, measured, expected):
    ratios = np.divide(measured, expected)
    found = f"{min(measured) / 2**20:.1f} to {max(measured) / 2**20:.1f} MiB"
    found += f", {ratios.min():.2f} to {ratios.max():.2f} of the expected"
    verdict(what, found, f"within {TOLERANCE:.0%}", met := bool(abs(ratios - 1).max() <= TOLERANCE))
    return met


def main():
    from parqb.scaling.model import CostModel, Network
    from parqb.scaling.reports import read_report

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("system")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--order", "-r", type=int, default=16)
    parser.add_argument("--solver", default="fieldsplit", choices=["direct", "fieldsplit"])
    given, met = parser.parse_args(), []
    with tempfile.TemporaryDirectory(dir=".") as folder:
        for ranks in [1, *given.ranks]:
            path = Path(folder, f"ranks-{ranks}.json")
            launch(ranks, __file__, "--on-ranks", given.system, given.order, given.solver, path)
            if ranks == 1:
                model = CostModel([read_report(path)], Network(0.0, math.inf))
            report = json.loads(path.read_text())
            layout = f"{ranks} rank(s) in {report['groups']} group(s)"
            expected = report["expected_bytes_per_rank"] + report["root_bytes"] * (np.arange(ranks) == 0)
            met.append(judge(f"peak memory, {layout}", report["peak_rss_bytes"], expected))
            if report["groups"] > 1:
                expected = model.exchanged_bytes(report["group_sizes"])
                met.append(judge(f"bytes sent, {layout}", report["sent_bytes"], expected))
    sys.exit(not all(met))


if __name__ == "__main__":
    run(*sys.argv[2:]) if sys.argv[1:2] == ["--on-ranks"] else main()
