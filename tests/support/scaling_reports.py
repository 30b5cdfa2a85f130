"""Reports of runs on an imaginary machine, whose costs are known."""

import json

SWEEPS, ORDER = 3, 16


def write_report(folder, group_sizes, *, exponent=0.7, costs=(1.0,) * 8, slowdown=1.0, **changes):
    """Shifts of these costs are dealt in turn. Contractions take 4/P + 0.1 s, and the rest 0.2 s."""
    ranks, groups = sum(group_sizes), len(group_sizes)
    busy = [slowdown * sum(costs[k::groups]) / size**exponent for k, size in enumerate(group_sizes)]
    by_rank = []
    for seconds, size in zip(busy, group_sizes, strict=True):
        phases = {"solves": seconds, "waiting": max(busy) - seconds, "contractions": 4 / ranks + 0.1}
        sweeps = sum(phases.values()) + 0.2
        by_rank += [phases | {"loading": 5.0, "other": 1.0, "sweeps": sweeps, "total": sweeps + 6}] * size
    report = {
        "n_v": 100_000, "n_p": 5000, "inputs": 1, "outputs": 2, "order": ORDER, "solver": "direct", "seed": 0,
        "input_scale": 1.0, "discount": 0.0, "plain": True, "stopped_by": "the iteration limit",
        "first_objective": 1.5, "full_sweeps": SWEEPS, "full_sweep_seconds": [sweeps / SWEEPS] * SWEEPS,
        "ranks": ranks, "group_sizes": group_sizes, "cores_per_rank": 1.0, "peak_rss_bytes": [2**28] * ranks,
        "seconds": by_rank[0], "seconds_by_rank": by_rank, "versions": {"petsc_scalars": "complex128"},
        "counts": {
            "set_ups": 1 + SWEEPS * len(costs), "solves": 1 + 4 * SWEEPS * len(costs),
            "exchanged_bytes": 8 * 10**8,
        },
    }  # fmt: skip
    path = folder / f"run-{len(list(folder.glob('run-*.json')))}.json"
    path.write_text(json.dumps(report | changes))
    return path
