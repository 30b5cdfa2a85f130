"""Times H's products, and prints them as JSON: contractions.py SYSTEM ORDER [REYNOLDS].

`against_release.py` runs it on the first release too.
"""

import json
import sys
import time

import numpy as np
from mpi4py import MPI

import parqb

WORLD = MPI.COMM_WORLD


def seconds(work, budget=1.5):
    """The median of the slowest rank's times, after one run that loads and allocates."""
    times = []
    while len(times) < 3 or sum(times[1:]) < budget:
        WORLD.Barrier()
        began = time.perf_counter()
        work()
        times.append(WORLD.allreduce(time.perf_counter() - began, op=MPI.MAX))
    return float(np.median(times[1:]))


def needed_flops(H, order):
    """Of a sparse H's three contractions, on all ranks. Symmetric halves count once."""
    batches = H._tensor.batches
    entries = sum(batch.entries.nnz for batch in batches)
    pairs = sum(np.count_nonzero(np.diff(batch.entries.indptr)) for batch in batches)
    products = order * (order + 1) + order**2
    return WORLD.allreduce(2 * (3 * entries * order + (pairs + H.layout.local_size * order) * products))


def measured(H, order):
    random = np.random.default_rng(WORLD.rank)
    V, W = random.standard_normal((2, H.layout.local_size, order))
    T, square, v = H.project(W, V), random.random((1500, 1500)), V[:, 0].copy()
    found = {
        "project": seconds(lambda: H.project(W, V)),
        "combine": seconds(lambda: H.combine(V, T)),
        "combine_adjoint": seconds(lambda: H.combine_adjoint(W, V, T)),
    }
    found["contractions"] = sum(found.values())
    if hasattr(H, "combine_both"):  # As a sweep calls them. The first release has no such method.
        found["contractions"] = found["project"] + seconds(lambda: H.combine_both(W, V, T, T))
    if hasattr(H, "_tensor"):
        gemm_rate = WORLD.size * 2 * 1500**3 / seconds(lambda: square @ square)
        found["gemm_share"] = needed_flops(H, order) / found["contractions"] / gemm_rate
    return found | {
        "apply": seconds(lambda: H.apply(v, v), 0.2),
        "jacobian": seconds(lambda: H.jacobian(v), 0.2),
    }


def quadratic_term(system):
    if hasattr(system, "H"):  # The first release.
        return system.H
    from parqb.api.system import distributed

    return distributed(system).H


if __name__ == "__main__":
    loading = {"reynolds": float(sys.argv[3])} if sys.argv[3:] else {}
    with parqb.load_system(sys.argv[1], **loading) as system:
        result = measured(quadratic_term(system), int(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
